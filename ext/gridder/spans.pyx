# What averaging and its adjoint share as they walk a span's rows: node weights and the rotation to the tiles.
#
# A lane is one tile of the group.

cdef enum:
    RUN = 8  # channels over which a phasor is carried by a recurrence
    MAX_RUNS = MAX_CHANNELS // RUN
    AHEAD = 3  # rows that are prefetched

cdef enum:  # how much work a sample's gains are
    GAINS_PER_RUN, GAINS_REAL, GAINS_COMPLEX, GAINS_MATRIX


cdef struct Layout:
    int size, pieces, channels
    bint identity
    const float *weights  # (channel, MAX_NODES): of the nodes of that channel's piece
    const float *folded  # NULL, or if each piece is symmetric, the even and the odd part of its first half's weights


cdef struct Phasors:
    cvf starts[MAX_RUNS]
    cvf step
    cvf each[MAX_CHANNELS]  # in their place, if the channels are not evenly spaced


@cython.final
cdef class _Averager:
    """One chunk's rows, as one group of tiles sees them."""

    cdef Nodes nodes
    cdef _Mueller mueller
    cdef const double[:, ::1] uvw
    cdef const double[::1] time
    cdef const double[::1] wavenumbers
    cdef const double[:, ::1] centres  # (l, m, n - 1) by lane
    cdef const float[:, :, ::1] weights
    cdef const float[:, :, ::1] folded
    cdef int channels, gains
    cdef double spacing
    cdef bint even

    def __init__(self, Nodes nodes not None, chunk, table, int pauli, int terms, centres,
                 const float[:, ::1] values not None):
        self.nodes, self.uvw, self.time = nodes, chunk.uvw, chunk.time
        self.wavenumbers, self.weights, self.centres = nodes.channels.wavenumbers, nodes.channels.weights, centres
        self.channels, self.spacing = self.wavenumbers.shape[0], nodes.channels.spacing
        require(chunk.uvw.shape == (nodes.n_rows, 3) and self.time.shape[0] == nodes.n_rows,
                "the chunk for which the nodes were planned")
        require(centres.shape == (3, LANES), "a centre for each lane")
        require(values.shape[0] <= LANES and values.shape[1] == 2 * nodes.count, "a value for each tile and node")
        self.mueller = _Mueller(table, pauli, terms, nodes.n_rows, self.channels)
        cdef double farthest = 0
        cdef int k, changes = 0
        for k in range(LANES):
            farthest = max(farthest, self.centres[0, k] ** 2 + self.centres[1, k] ** 2 + self.centres[2, k] ** 2)
        for k in range(self.channels):
            changes += self.mueller.cell[k] != self.mueller.cell[k - k % RUN]
        self.even = nodes.channels.evenly_spaced(chunk.longest_baseline * sqrt(farthest))
        self.folded = nodes.channels.folded_weights
        if terms > 1:
            self.gains = GAINS_MATRIX
        elif not changes:
            self.gains = GAINS_PER_RUN
        else:  # g conj(g) is real if all antennas share g
            self.gains = GAINS_REAL if table.values.shape[1] == table.values.shape[3] == 1 else GAINS_COMPLEX

    cdef inline Layout layout(self, Py_ssize_t span) noexcept nogil:
        cdef Py_ssize_t index = self.nodes.spans[span, LAYOUT]
        cdef const float *folded = &self.folded[index, 0, 0] if self.folded.shape[0] else NULL
        return Layout(self.nodes.layouts[index, 1], self.nodes.layouts[index, 2], self.channels,
                      index == self.nodes.layouts.shape[0] - 1, &self.weights[index, 0, 0], folded)

    cdef inline int time_weights(self, Py_ssize_t span, Py_ssize_t row, float *weights, int *first_node) noexcept nogil:
        """The weights of the time nodes that this row touches, the first of those nodes, and their number."""
        cdef Py_ssize_t first = self.nodes.spans[span, FIRST_ROW], rows = self.nodes.spans[span, ROWS]
        cdef int n = self.nodes.spans[span, TIME_NODES]
        if n == rows:
            weights[0], first_node[0] = 1, row - first
            return 1
        first_node[0] = 0
        self.nodes.time_weights(
            n, (self.time[row] - self.time[first]) / (self.time[first + rows - 1] - self.time[first]), weights)
        return n

    cdef inline void rotation(self, Py_ssize_t row, Phasors *phasors) noexcept nogil:
        """exp(+2 pi i b . s nu / c) in each channel, for s at the tiles' centres."""
        cdef double delay[LANES]
        cdef double u = self.uvw[row, 0], v = self.uvw[row, 1], w = self.uvw[row, 2]
        cdef const double *centres = &self.centres[0, 0]
        cdef cvf stride
        cdef int k
        for k in range(LANES):
            delay[k] = u * centres[k] + v * centres[LANES + k] + w * centres[2 * LANES + k]
        if not self.even:
            for k in range(self.channels):
                phasors.each[k] = phasor_of_doubles(delay, self.wavenumbers[k])
            return
        phasors.starts[0] = phasor_of_doubles(delay, self.wavenumbers[0])
        phasors.step = phasor_of_doubles(delay, self.spacing)
        if self.channels > RUN:
            stride = phasor_of_doubles(delay, RUN * self.spacing)
            for k in range(1, (self.channels + RUN - 1) // RUN):
                phasors.starts[k] = times(phasors.starts[k - 1], stride)


cdef inline void run_phasors(const Phasors *phasors, int run, bint even, const cvf *factor, cvf *out) noexcept nogil:
    """The phasors of one run, times `factor` if there is one. cos and sin obey the same three-term recurrence."""
    cdef vf twice_cos = phasors.step.re + phasors.step.re
    cdef int k
    if not even:
        for k in range(RUN):
            out[k] = phasors.each[RUN * run + k]
        return
    out[0] = times(phasors.starts[run], factor[0]) if factor else phasors.starts[run]
    out[1] = times(out[0], phasors.step)
    for k in range(2, RUN):
        out[k] = subtract(scaled(out[k - 1], twice_cos), out[k - 2])


@cython.final
cdef class _Rows:
    """Up to four (row, chan) complex64 arrays, whose channels are contiguous."""

    cdef object arrays
    cdef char *first[MAX_STOKES]
    cdef Py_ssize_t stride[MAX_STOKES]

    def __init__(self, arrays, Py_ssize_t rows, Py_ssize_t channels, bint written):
        self.arrays = arrays
        require(len(arrays) <= MAX_STOKES, "at most four Stokes terms")
        for term, array in enumerate(arrays):
            require_rows(array, rows, channels, np.complex64)
            require(array.flags.writeable or not written, "arrays that it may write to")
            self.first[term], self.stride[term] = <char *><size_t>array.ctypes.data, array.strides[0]

    cdef inline float *row(self, int term, Py_ssize_t row) noexcept nogil:
        return <float *>(self.first[term] + row * self.stride[term])
