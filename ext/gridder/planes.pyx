# The image side of the w term: the Chebyshev polynomial that goes with each plane. A lane is a pixel of a row.

def curvature_map(const float[::1] dl not None, const float[::1] dm not None, float l0, float m0, float n0,
                  float depth):
    """(y, x): t = 2 d / d_min - 1 for the pixels at these offsets from (l0, m0), with `depth` = -d_min."""
    result = np.empty((dm.shape[0], dl.shape[0]), np.float32)
    cdef float[:, ::1] t = result
    cdef float scale = 1 / (n0 * depth), one = 1, across, drop, dn
    cdef const float *east = &dl[0]
    cdef float *line
    cdef Py_ssize_t x, y
    with nogil:
        for y in range(dm.shape[0]):
            line, across = &t[y, 0], dm[y]
            for x in range(dl.shape[0]):
                drop = east[x] * (l0 + l0 + east[x]) + across * (m0 + m0 + across)  # n0^2 - n^2
                dn = drop / (n0 + sqrtf(fabsf(n0 * n0 - drop)))
                line[x] = (east[x] * east[x] + across * across + dn * dn) * scale - one
            for x in range(dl.shape[0]):  # pixels that the tile does not own may lie deeper
                line[x] = line[x] if line[x] < one else one
    return result


def add_plane(float[:, :] target not None, const float[:, :] source not None, const float[:, :] t not None, int order):
    """target += T_order(t) source. Each array's rows are contiguous."""
    cdef Py_ssize_t width = target.shape[1], x, y
    cdef float *out
    cdef const float *argument
    cdef const float *values
    cdef vf twice[4]
    cdef vf before[4]
    cdef vf current[4]
    cdef float earlier, now
    cdef int k, j
    require(target.shape[0] == source.shape[0] == t.shape[0] and width == source.shape[1] == t.shape[1], "equal shapes")
    require(width <= 1 or target.strides[1] == source.strides[1] == t.strides[1] == 4, "contiguous rows")
    with nogil:
        for y in range(target.shape[0]):
            out, values, argument = &target[y, 0], &source[y, 0], &t[y, 0]
            for x in range(0, width - 31, 32):  # four vectors, so that no step of the recurrence waits for the last
                for j in range(4):
                    twice[j], current[j] = load(argument + x + j * LANES), load(values + x + j * LANES)
                    before[j], twice[j] = twice[j] * current[j], twice[j] + twice[j]  # T_-1 = T_1
                for k in range(order):
                    for j in range(4):
                        before[j], current[j] = current[j], twice[j] * current[j] - before[j]
                for j in range(4):
                    store(out + x + j * LANES, load(out + x + j * LANES) + current[j])
            for x in range(width - width % 32, width):
                earlier, now = argument[x] * values[x], values[x]
                for k in range(order):
                    earlier, now = now, (argument[x] + argument[x]) * now - earlier
                out[x] += now
