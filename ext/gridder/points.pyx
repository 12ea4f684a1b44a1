# Where points in uvw fall on a tile's grid, and their kernel there, for a batch of points at a time.
#
# With d the part of n - 1 that the shear leaves, and t = 2 d / d_min - 1 in [-1, 1], the w term is
#     exp(-2 pi i w d) = exp(i z) (J_0(z) + 2 sum over k of i^k J_k(z) T_k(t)),    z = -pi w d_min.
# Term k has a grid plane of its own, and a point takes only as many as its w needs.
#
# In this file a lane is one of eight points.

cdef enum:
    BATCH = 64  # a bit for each fits in one word


cdef struct Batch:
    int length
    # Given: the position in grid cells, z, the node and its frequency; and for a smeared point, an amplitude and a
    # phase in turns.
    double x[BATCH + OVERRUN]
    double y[BATCH + OVERRUN]
    float z[BATCH + OVERRUN]
    int32_t node[BATCH + OVERRUN]
    int32_t frequency[BATCH + OVERRUN]
    float amplitude[BATCH]
    float turns[BATCH]
    # Derived.
    int32_t column[BATCH + 1]  # one more is read, and ignored
    int32_t row[BATCH + 1]
    int32_t pairs[MAX_SPECTRA][BATCH]
    float flip[BATCH]  # -1 for a point moved to the other half of the plane
    float offset[2][BATCH]
    float taps[2][TAPS][BATCH]
    float bessel[2 * MAX_PAIRS][BATCH]


cdef struct Cursor:  # the next node to be listed
    Py_ssize_t position  # in the order of the spans on the grid
    int time_node, frequency
    const float *values  # of the nodes, to be prefetched; or NULL


cdef extern from *:
    """
    /* out[k] = scale in[k] and out[k] = first + k, for k < 4 */
    typedef double four_doubles __attribute__((vector_size(32), aligned(8), may_alias));
    typedef float four_floats __attribute__((vector_size(16), aligned(4), may_alias));
    typedef int four_ints __attribute__((vector_size(16), aligned(4), may_alias));
    INLINE void scale_four(double *out, const double *in, double scale) {
        *(four_doubles *)out = *(const four_doubles *)in * scale;
    }
    INLINE void scale_four_to_floats(float *out, const double *in, double scale) {
        *(four_floats *)out = __builtin_convertvector(*(const four_doubles *)in * scale, four_floats);
    }
    INLINE void count_four(int *out, int first) { *(four_ints *)out = (four_ints){0, 1, 2, 3} + first; }

    /* The empty asm hides the sum from the compiler, which would keep all of a kernel's offsets in memory. */
    INLINE float *next_row(const float *cells, Py_ssize_t pitch) {
        cells += pitch;
        __asm__ volatile("" : "+r"(cells));
        return (float *)cells;
    }
    """
    void scale_four(double *, const double *, double) noexcept nogil
    void scale_four_to_floats(float *, const double *, double) noexcept nogil
    void count_four(int32_t *, int) noexcept nogil
    float *next_row(const float *, Py_ssize_t) noexcept nogil


@cython.final
cdef class _Placer:
    cdef float[:, :, ::1] grid  # (pair, row, 4 column)
    cdef const float[:, :, ::1] tap_series  # (tap, even or odd, power), for half of the taps: the rest mirror them
    cdef const float[:, ::1] bessel_series  # (plane, power of z^2 / 4)
    cdef const int32_t[::1] first_pairs  # (basis spectrum + 1,) where the planes of each start
    cdef const float[:, ::1] pair_z_limits  # (basis spectrum, pair): the largest |z| that 1, 2, ... pairs can take
    cdef int spectra
    cdef double width, height, scale_x, scale_y, scale_z, shear_l, shear_m

    def __init__(self, plane):
        self.width, self.height = plane.v_cells, plane.u_cells
        self.tap_series, self.bessel_series = plane.kernel.tap_series, plane.kernel.bessel_series
        self.scale_y, self.scale_x, self.scale_z = plane.scales
        self.shear_l, self.shear_m = plane.shear
        require(self.width > 0 and self.height > 0 and self.width % 2 == self.height % 2 == 0, "an even grid")
        require(np.isfinite([*plane.scales, *plane.shear]).all(), "finite scales and shears")
        require(plane.kernel.tap_series.shape == (HALF_TAPS, 2, TAP_TERMS)
                and plane.kernel.bessel_series.shape == (MAX_PLANES, BESSEL_TERMS), "a kernel of its own sizes")

    cdef int attach(self, plane) except -1:
        """Takes the grid's cells too."""
        self.grid, self.first_pairs, self.pair_z_limits = plane.floats, plane.first_pairs, plane.pair_z_limits
        self.spectra, pairs = self.pair_z_limits.shape[0], np.diff(plane.first_pairs)
        require(self.grid.shape[1] >= self.height / 2 + TAPS and self.grid.shape[2] >= 4 * (self.width + TAPS),
                "a grid with margins for the kernel")
        require(1 <= self.spectra <= MAX_SPECTRA and len(pairs) == self.spectra and self.first_pairs[0] == 0
                and self.first_pairs[self.spectra] == self.grid.shape[0] and self.pair_z_limits.shape[1] == MAX_PAIRS
                and ((pairs >= 1) & (pairs <= MAX_PAIRS)).all(), "1 to MAX_PAIRS pairs of planes for each spectrum")
        return 0

    cdef inline void scale(self, const double *uvw, double *out) noexcept nogil:
        """x runs along the grid's rows, which is v, and y across them."""
        out[0] = (uvw[1] - uvw[2] * self.shear_m) * self.scale_x
        out[1] = (uvw[0] - uvw[2] * self.shear_l) * self.scale_y
        out[2] = uvw[2] * self.scale_z

    cdef bint list_nodes(self, Nodes nodes, Cursor *cursor, Batch *batch) noexcept nogil:
        """Fills the batch with the next nodes. False if there are none left."""
        cdef Py_ssize_t length = 0, j = cursor.time_node, done = cursor.frequency, span, size, first, node, now, k
        cdef const int64_t *entry
        cdef const double *wavenumbers = &nodes.wavenumbers[0]
        cdef double at[3]
        while cursor.position < nodes.n_spans and length < BATCH:
            span = nodes.grid_order[cursor.position]
            if j == done == 0:
                nodes.prefetch(cursor.position, cursor.values)
            entry, size, first = &nodes.spans[span, 0], nodes.size(span), nodes.first_frequency(span)
            while j < entry[<int>TIME_NODES] and length < BATCH:
                self.scale(&nodes.uvw[entry[<int>FIRST_TIME_NODE] + j, 0], at)
                now, node = min(size - done, BATCH - length), entry[<int>FIRST_NODE] + j * size + done
                for k in range(0, now, 4):
                    scale_four(&batch.x[length + k], wavenumbers + first + done + k, at[0])
                    scale_four(&batch.y[length + k], wavenumbers + first + done + k, at[1])
                    scale_four_to_floats(&batch.z[length + k], wavenumbers + first + done + k, at[2])
                    count_four(&batch.node[length + k], node + k)
                    count_four(&batch.frequency[length + k], first + done + k)
                length, done = length + now, done + now
                if done == size:
                    j, done = j + 1, 0
            if j == entry[<int>TIME_NODES]:
                cursor.position, j = cursor.position + 1, 0
        batch.length, cursor.time_node, cursor.frequency = length, j, done
        return length > 0

    cdef void locate(self, Batch *batch) noexcept nogil:
        """The first cell that each point touches, and its offset in that."""
        cdef double width = self.width, height = self.height, per_x = 1 / width, per_y = 1 / height, x, y, flip
        cdef int padded = (batch.length + LANES - 1) // LANES * LANES, i
        for i in range(batch.length, padded):
            batch.x[i] = batch.y[i] = batch.z[i] = 0
        for i in range(padded):  # the grid is periodic, and only its half with y >= 0 is kept
            y = batch.y[i] - height * nearest(batch.y[i] * per_y)
            flip = copysign(1, y)
            x = flip * (batch.x[i] - width * nearest(batch.x[i] * per_x)) + width / 2
            y = flip * y
            batch.column[i], batch.row[i] = <int32_t>x, <int32_t>y
            batch.offset[0][i], batch.offset[1][i] = x - batch.column[i] - 0.5, y - batch.row[i] - 0.5
            batch.flip[i] = flip
            batch.z[i] *= <float>flip

    cdef void find_taps(self, Batch *batch) noexcept nogil:
        """The kernel's taps for each located point."""
        cdef const float *series = &self.tap_series[0, 0, 0]
        cdef vf at, square, even, odd
        cdef int i, k, axis, power
        for i in range(0, batch.length, 8):
            for axis in range(2):
                at = load(&batch.offset[axis][i])
                square = at * at
                for k in range(HALF_TAPS):
                    even, odd = splat(series[(2 * k + 1) * TAP_TERMS - 1]), splat(series[(2 * k + 2) * TAP_TERMS - 1])
                    for power in range(TAP_TERMS - 2, -1, -1):
                        even = even * square + splat(series[2 * k * TAP_TERMS + power])
                        odd = odd * square + splat(series[(2 * k + 1) * TAP_TERMS + power])
                    store(&batch.taps[axis][k][i], even + at * odd)
                    store(&batch.taps[axis][TAPS - 1 - k][i], even - at * odd)

    cdef void weigh(self, Batch *batch) noexcept nogil:
        """For each located point: its taps, the planes that it takes, and their Bessel functions."""
        cdef int padded = (batch.length + LANES - 1) // LANES * LANES, i, k, term, power, most, terms
        cdef int32_t most_pairs[BATCH]
        cdef float limit
        cdef vf at, square, even, odd, lead
        memset(most_pairs, 0, sizeof(most_pairs))
        for term in range(self.spectra):
            for i in range(padded):
                batch.pairs[term][i] = 1
            for k in range(self.first_pairs[term + 1] - self.first_pairs[term] - 1):
                limit = self.pair_z_limits[term, k]
                for i in range(padded):
                    batch.pairs[term][i] += fabsf(batch.z[i]) > limit
            for i in range(padded):
                most_pairs[i] = max(most_pairs[i], batch.pairs[term][i])
        self.find_taps(batch)
        for i in range(0, padded, 8):
            most = 1
            for k in range(LANES):
                most = max(most, most_pairs[i + k])
            at = load(&batch.z[i]) * splat(0.5)
            square, lead = at * at, splat(1)
            for k in range(most):
                terms = min(2 * most - k, BESSEL_TERMS)  # later ones are smaller than the planes left out
                even = odd = splat(0)
                for power in range(terms - 1, -1, -1):
                    even = even * square + splat(self.bessel_series[2 * k, power])
                    odd = odd * square + splat(self.bessel_series[2 * k + 1, power])
                store(&batch.bessel[2 * k][i], even * lead)
                store(&batch.bessel[2 * k + 1][i], odd * lead * at)
                lead = lead * square
