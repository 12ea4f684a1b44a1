# What a baseline's Jones matrices do to one Stokes parameter.
#
# Visibilities are held as coefficients of the Pauli matrices (see `stokes.PAULI_ORDER`), so a column of the
# Mueller matrix is the expansion of J_p sigma J_q^H. Scalar gains give one term, diagonal two and full Jones four.
# A lane is one tile of the group, with the gains of its facet.

@cython.final
cdef class _Mueller:
    """The column for the current row, in each frequency cell of a GainTable."""

    cdef const float[:, :, :, :, :, ::1] values  # (slot, antenna, cell, entry, re or im, lane)
    cdef const int32_t[::1] slot, antenna1, antenna2, cell
    cdef int cells, entries, pauli, terms
    cdef int current[3]

    def __init__(self, table, int pauli, int terms, Py_ssize_t rows, int channels):
        self.values, self.slot, self.cell = table.values, table.slot, table.cell
        self.antenna1, self.antenna2 = table.antenna1, table.antenna2
        self.cells, self.entries = self.values.shape[2], self.values.shape[3]
        self.pauli, self.terms = pauli, terms
        self.current[0] = -1
        require(self.entries in (1, 2, 4) and self.values.shape[4] == 2 and self.values.shape[5] == LANES
                and self.cells <= MAX_CHANNELS, "scalar, diagonal or full gains for each lane")
        require(0 <= pauli < MAX_STOKES and 1 <= terms <= self.entries, "no more Stokes terms than the gains couple")
        require(self.slot.shape[0] == self.antenna1.shape[0] == self.antenna2.shape[0] == rows
                and self.cell.shape[0] == channels <= MAX_CHANNELS, "gains for each row and channel")
        require(all_below(self.slot, self.values.shape[0]) and all_below(self.antenna1, self.values.shape[1])
                and all_below(self.antenna2, self.values.shape[1]) and all_below(self.cell, self.cells),
                "indices that lie inside the table of gains")

    cdef inline bint holds(self, Py_ssize_t row) noexcept nogil:
        return (self.slot[row] == self.current[0] and self.antenna1[row] == self.current[1]
                and self.antenna2[row] == self.current[2])

    cdef inline bint holds_all(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        while first < stop and self.holds(first):
            first += 1
        return first == stop

    cdef void update(self, Py_ssize_t row, cvf *column) noexcept nogil:
        """Fills `column`, (term, MAX_CHANNELS), for every cell."""
        cdef const float *p = &self.values[self.slot[row], self.antenna1[row], 0, 0, 0, 0]
        cdef const float *q = &self.values[self.slot[row], self.antenna2[row], 0, 0, 0, 0]
        cdef int cell
        self.current[0], self.current[1], self.current[2] = self.slot[row], self.antenna1[row], self.antenna2[row]
        if self.entries == 1:
            for cell in range(self.cells):
                column[cell] = times_conj(entry(p, cell), entry(q, cell))
        elif self.entries == 2:
            for cell in range(self.cells):
                diagonal_column(p + 4 * LANES * cell, q + 4 * LANES * cell, self.pauli, column + cell)
        else:
            for cell in range(self.cells):
                full_column(p + 8 * LANES * cell, q + 8 * LANES * cell, self.pauli, column + cell)

    cdef void update_power(self, Py_ssize_t row, vf *power) noexcept nogil:
        """|M|^2 in every cell."""
        cdef cvf column[4 * MAX_CHANNELS]
        cdef int cell, term
        self.update(row, column)
        for cell in range(self.cells):
            power[cell] = norm(column[cell])
        for term in range(1, self.terms):
            for cell in range(self.cells):
                power[cell] = power[cell] + norm(column[term * MAX_CHANNELS + cell])


cdef inline cvf entry(const float *matrix, int index) noexcept nogil:
    return complex_of(load(matrix + 2 * LANES * index), load(matrix + 2 * LANES * index + LANES))


cdef inline void diagonal_column(const float *p, const float *q, int pauli, cvf *column) noexcept nogil:
    cdef int crossed = pauli // 2
    cdef cvf a = times_conj(entry(p, 0), entry(q, crossed)), b = times_conj(entry(p, 1), entry(q, 1 - crossed))
    cdef cvf leak = scaled(subtract(a, b), splat(-0.5 if pauli == 2 else 0.5))
    column[(pauli % 2) * MAX_CHANNELS] = scaled(add(a, b), splat(0.5))
    column[(1 - pauli % 2) * MAX_CHANNELS] = times_i(leak) if crossed else leak


cdef inline void full_column(const float *p, const float *q, int pauli, cvf *column) noexcept nogil:
    cdef cvf x[4]
    cdef cvf left, right
    cdef int crossed = pauli // 2, i, j
    for i in range(2):
        left, right = entry(p, 2 * i + crossed), entry(p, 2 * i + 1 - crossed)
        if pauli == 1:
            right = scaled(right, splat(-1))
        elif pauli == 3:
            left, right = scaled(times_i(left), splat(-1)), times_i(right)
        for j in range(2):
            x[2 * i + j] = scaled(add(times_conj(left, entry(q, 2 * j)), times_conj(right, entry(q, 2 * j + 1))),
                                  splat(0.5))
    column[0] = add(x[0], x[3])
    column[<int>MAX_CHANNELS] = subtract(x[0], x[3])
    column[2 * MAX_CHANNELS] = add(x[1], x[2])
    column[3 * MAX_CHANNELS] = times_i(subtract(x[2], x[1]))


cdef Py_ssize_t sum_rows(_Mueller mueller, const float[:, :] weight, float scale, Py_ssize_t row, Py_ssize_t end,
                         vf sums[2][MAX_CHANNELS]) noexcept nogil:
    """sum(w) where there is a solution, and sum(w |M|^2), over the next few rows. Returns where the rest start."""
    cdef Py_ssize_t stop = min(row + 256, end), channels = weight.shape[1], c  # single precision will do for so few
    cdef const int32_t *cell = &mueller.cell[0]
    cdef const float *source
    cdef float alike[MAX_CHANNELS]  # summed over rows that have the same gains
    cdef vf power[MAX_CHANNELS]
    for c in range(channels):
        sums[0][c] = sums[1][c] = splat(0)
    while row < stop:
        mueller.update_power(row, power)
        source, row = &weight[row, 0], row + 1
        for c in range(channels):
            alike[c] = scale * source[c]
        while row < stop and mueller.holds(row):
            source, row = &weight[row, 0], row + 1
            for c in range(channels):
                alike[c] += scale * source[c]
        for c in range(channels):
            sums[0][c] = sums[0][c] + splat(alike[c]) * one_if_positive(power[cell[c]])
            sums[1][c] = sums[1][c] + splat(alike[c]) * power[cell[c]]
    return stop


def sum_response(const float[:, :] weight not None, float scale, table, int terms):
    """(2, chan, lane): sum(w) over the samples that have a solution, and sum(w |M|^2)."""
    cdef _Mueller mueller = _Mueller(table, 0, terms, weight.shape[0], weight.shape[1])
    require(weight.strides[1] == 4 or weight.shape[1] == 1, "weights whose channels are contiguous")
    cdef Py_ssize_t rows = weight.shape[0], channels = weight.shape[1], row = 0, c, k
    cdef vf partial[2][MAX_CHANNELS]
    result = np.zeros((2, channels, LANES))
    cdef double[:, :, ::1] sums = result
    with nogil:
        while row < rows:
            row = sum_rows(mueller, weight, scale, row, rows, partial)
            for c in range(channels):
                for k in range(LANES):
                    sums[0, c, k] += (<float *>&partial[0][c])[k]
                    sums[1, c, k] += (<float *>&partial[1][c])[k]
    return result


def sum_response_by_run(const float[:, :] weight not None, float scale, table, int terms,
                        const int64_t[::1] edges not None):
    """(2, lane, run, chan) float32: the sums of `sum_response` for each run of rows between two `edges`."""
    cdef _Mueller mueller = _Mueller(table, 0, terms, weight.shape[0], weight.shape[1])
    require(weight.strides[1] == 4 or weight.shape[1] == 1, "weights whose channels are contiguous")
    require(edges.shape[0] > 0 and 0 <= np.min(edges) and np.max(edges) <= weight.shape[0], "edges among the rows")
    cdef Py_ssize_t channels = weight.shape[1], run, row, c, k, part
    cdef vf partial[2][MAX_CHANNELS]
    result = np.zeros((2, LANES, edges.shape[0] - 1, channels), np.float32)
    cdef float[:, :, :, ::1] sums = result
    cdef float *target
    with nogil:
        for run in range(edges.shape[0] - 1):
            row = edges[run]
            while row < edges[run + 1]:
                row = sum_rows(mueller, weight, scale, row, edges[run + 1], partial)
                for part in range(2):
                    for k in range(LANES):
                        target = &sums[part, k, run, 0]
                        for c in range(channels):
                            target[c] += (<float *>&partial[part][c])[k]
    return result
