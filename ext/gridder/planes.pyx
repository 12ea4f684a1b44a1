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


cdef void add_line(float *out, const float *values, const float *t, Py_ssize_t width, int order) noexcept nogil:
    """out += T_order(t) values"""
    cdef vf twice[4]
    cdef vf before[4]
    cdef vf current[4]
    cdef float earlier[32]
    cdef float now[32]
    cdef Py_ssize_t whole = width - width % 32, x
    cdef int k, j
    for x in range(0, whole, 32):  # four vectors, so that no step of the recurrence waits for the last
        for j in range(4):
            twice[j], current[j] = load(t + x + j * LANES), load(values + x + j * LANES)
            before[j], twice[j] = twice[j] * current[j], twice[j] + twice[j]  # T_-1 = T_1
        for k in range(order):
            for j in range(4):
                before[j], current[j] = current[j], twice[j] * current[j] - before[j]
        for j in range(4):
            store(out + x + j * LANES, load(out + x + j * LANES) + current[j])
    out, values, t, width = out + whole, values + whole, t + whole, width - whole
    for x in range(width):
        earlier[x], now[x] = t[x] * values[x], values[x]
    for k in range(order):
        for x in range(width):
            earlier[x], now[x] = now[x], (t[x] + t[x]) * now[x] - earlier[x]
    for x in range(width):
        out[x] += now[x]


def add_plane(float[:, ::1] image not None, Py_ssize_t first, const float[:, ::1] t not None, int order,
              float[:, ::1] strip not None, bint to_strip):
    """Adds T_order(t) times `strip` to the image's rows from `first` on, or the other way round.

    The strip is a part of a transform: the image's middle column is its first, and those before wrap round to its end.
    """
    cdef Py_ssize_t width = image.shape[1], before = width // 2, y, count
    cdef float *own
    cdef float *wrapped
    cdef int side
    require(image.shape[0] == t.shape[0] and 0 < width == t.shape[1] <= strip.shape[1]
            and 0 <= first <= image.shape[0] - strip.shape[0], "a strip that lies in the image, and is as wide")
    with nogil:
        for y in range(strip.shape[0]):
            for side in range(2):
                own, count = &image[first + y, side * before], width - before if side else before
                wrapped = &strip[y, 0] + (0 if side else strip.shape[1] - before)
                add_line(wrapped if to_strip else own, own if to_strip else wrapped, &t[first + y, side * before],
                         count, order)
