# What averaging and its adjoint share as they walk a span's rows: node weights and the rotation to the tiles.
#
# A lane is one tile of the group.

cdef enum:
    RUN = 8  # channels over which a phasor is carried by a recurrence
    MAX_RUNS = MAX_CHANNELS // RUN
    AHEAD = 6  # rows that are prefetched
    TURNED = 16  # rows whose phasors are worked out together, so that none waits for another

cdef enum:  # how much work a sample's gains are
    GAINS_PER_RUN, GAINS_REAL, GAINS_COMPLEX, GAINS_MATRIX


cdef struct Layout:
    int size, pieces, channels
    int edges[MAX_CHANNELS + 1]  # the first channel of each piece
    bint identity
    const float *weights  # (channel, MAX_NODES): of the nodes of that channel's piece
    const float *folded  # NULL, or if each piece is symmetric, the even and the odd part of its first half's weights


cdef struct Phasors:
    cvf starts[MAX_RUNS]
    cvf step
    cvf each[MAX_CHANNELS]  # in their place, if the channels are not evenly spaced
    cvf coming[TURNED][3]  # of the rows before `end`: at the first channel, for a channel's step, and for a run's
    Py_ssize_t end  # at first 0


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

    cdef inline void layout(self, Py_ssize_t span, Layout *layout) noexcept nogil:
        cdef Py_ssize_t index = self.nodes.spans[span, LAYOUT]
        cdef int piece
        layout.size, layout.pieces = self.nodes.layouts[index, 1], self.nodes.layouts[index, 2]
        layout.channels, layout.identity = self.channels, index == self.nodes.layouts.shape[0] - 1
        layout.weights = &self.weights[index, 0, 0]
        layout.folded = &self.folded[index, 0, 0] if self.folded.shape[0] else NULL
        for piece in range(layout.pieces + 1):
            layout.edges[piece] = self.channels * piece // layout.pieces

    cdef inline void time_weights(self, Py_ssize_t span, Py_ssize_t row, float *weights) noexcept nogil:
        """Of the nodes of a span that is averaged in time."""
        cdef Py_ssize_t first = self.nodes.spans[span, FIRST_ROW], rows = self.nodes.spans[span, ROWS]
        cdef int n = self.nodes.spans[span, TIME_NODES]
        self.nodes.time_weights(
            n, (self.time[row] - self.time[first]) / (self.time[first + rows - 1] - self.time[first]), weights)

    cdef inline void delays(self, Py_ssize_t row, double *out) noexcept nogil:
        cdef double u = self.uvw[row, 0], v = self.uvw[row, 1], w = self.uvw[row, 2]
        cdef const double *centres = &self.centres[0, 0]
        cdef int k
        for k in range(LANES):
            out[k] = u * centres[k] + v * centres[LANES + k] + w * centres[2 * LANES + k]

    cdef void turn_rows(self, Py_ssize_t first, Phasors *phasors) noexcept nogil:
        cdef double delay[TURNED][LANES]
        cdef double[3] wavenumbers = [self.wavenumbers[0], self.spacing, RUN * self.spacing]
        cdef int count = min(<Py_ssize_t>TURNED, self.uvw.shape[0] - first), kind, r
        for r in range(count):
            self.delays(first + r, delay[r])
        for kind in range(3 if self.channels > RUN else 2):
            for r in range(count):
                phasors.coming[r][kind].re = part_turns(delay[r], wavenumbers[kind])
            for r in range(count):
                phasors.coming[r][kind] = phasor(phasors.coming[r][kind].re)
        phasors.end = first + TURNED

    cdef inline void rotation(self, Py_ssize_t row, Phasors *phasors) noexcept nogil:
        """exp(+2 pi i b . s nu / c) in each channel, for s at the tiles' centres. Rows must come in order."""
        cdef double delay[LANES]
        cdef const cvf *own
        cdef int k
        if not self.even:
            self.delays(row, delay)
            for k in range(self.channels):
                phasors.each[k] = phasor_of_doubles(delay, self.wavenumbers[k])
            return
        if row >= phasors.end:
            self.turn_rows(row, phasors)
        own = phasors.coming[row + TURNED - phasors.end]
        phasors.starts[0], phasors.step = own[0], own[1]
        for k in range(1, (self.channels + RUN - 1) // RUN):
            phasors.starts[k] = times(phasors.starts[k - 1], own[2])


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
