# Stepwise least squares with bounds, by the symmetric sweep operator (Goodnight 1979).
#
# For chi^2(d) = d H d - 2 d g, the tableau starts as the lower triangle of H. A variable is either solved for or held.
# `right` then has, for one that is solved for, its best value less `held`; for one that is held, what is left of g.
# So the worth of freeing or holding any variable can be read off, and doing so costs one pass over the tableau.

cdef double DEPENDENT = 1e-6  # a variable with less than this left of its unit norm is a sum of the others

cdef struct Tableau:
    int count
    double *cells
    double *right
    double *held  # the value of a variable while it is held
    double *lowest
    double *highest
    double *column
    uint8_t *solved
    double gain  # the fall in chi^2


cdef int open_tableau(Tableau *t, int count) except -1 nogil:
    t.count, t.gain = count, 0
    t.cells = <double *>zeros(<size_t>count * (count + 1) // 2 + 6 * count, sizeof(double))
    t.right = t.cells + <size_t>count * (count + 1) // 2
    t.held, t.lowest, t.highest = t.right + count, t.right + 2 * count, t.right + 3 * count
    t.column, t.solved = t.right + 4 * count, <uint8_t *>(t.right + 5 * count)
    return 0


cdef inline double *cell(const Tableau *t, int i, int j) noexcept nogil:
    return t.cells + (<size_t>i * (i + 1) // 2 + j if i >= j else <size_t>j * (j + 1) // 2 + i)


cdef inline double value_of(const Tableau *t, int k) noexcept nogil:
    return t.held[k] + (t.right[k] if t.solved[k] else 0)


cdef void toggle(Tableau *t, int k) noexcept nogil:
    """Solve for a held variable, or hold one that is solved for at `held`."""
    cdef int i, j
    cdef double inverse = 1 / cell(t, k, k)[0], own = t.right[k], sign = -1 if t.solved[k] else 1, factor
    cdef double *row = t.cells
    cdef double *column = t.column
    for i in range(t.count):
        column[i] = cell(t, i, k)[0]
    for i in range(t.count):
        factor = column[i] * inverse
        for j in range(i + 1):
            row[j] -= factor * column[j]
        t.right[i] -= factor * own
        row += i + 1
    for i in range(t.count):
        cell(t, i, k)[0] = sign * column[i] * inverse
    cell(t, k, k)[0], t.right[k] = -inverse, sign * own * inverse
    t.gain += own * own * inverse
    t.solved[k] = not t.solved[k]


cdef bint solve_for(Tableau *t, int k) noexcept nogil:
    if not t.solved[k] and cell(t, k, k)[0] > DEPENDENT:
        toggle(t, k)
    return t.solved[k]


cdef void hold(Tableau *t, int k, double value) noexcept nogil:
    cdef double change = value - t.held[k]
    cdef int i
    if t.solved[k]:
        toggle(t, k)
    if change != 0:
        t.gain += change * (2 * t.right[k] - change * cell(t, k, k)[0])
        for i in range(t.count):
            t.right[i] -= cell(t, i, k)[0] * change
        t.held[k] = value


cdef inline double gain_of_raising(const Tableau *t, int k) noexcept nogil:
    """Of a held variable; 0 if it would fall."""
    cdef double pivot = cell(t, k, k)[0]
    return t.right[k] * t.right[k] / pivot if t.right[k] > 0 and pivot > DEPENDENT else 0


cdef inline double cost_of_holding(const Tableau *t, int k, double value) noexcept nogil:
    """Of one that is solved for."""
    cdef double change = value - value_of(t, k)
    return change * change / max(-cell(t, k, k)[0], 1e-300)


cdef double gain_of_raising_two(const Tableau *t, int i, int j) noexcept nogil:
    cdef double a = cell(t, i, i)[0], b = cell(t, i, j)[0], c = cell(t, j, j)[0], determinant = a * c - b * b
    cdef double first = c * t.right[i] - b * t.right[j], second = a * t.right[j] - b * t.right[i]
    if min(a, c) > DEPENDENT and determinant > DEPENDENT * a * c and first > 0 and second > 0:
        return (first * t.right[i] + second * t.right[j]) / determinant
    return max(gain_of_raising(t, i), gain_of_raising(t, j))


cdef double cost_of_holding_two(const Tableau *t, int i, double at_i, int j, double at_j) noexcept nogil:
    """Infinite if one is held elsewhere."""
    if (not t.solved[i] and t.held[i] != at_i) or (not t.solved[j] and t.held[j] != at_j):
        return INFINITY
    if not (t.solved[i] and t.solved[j]):
        return cost_of_holding(t, i, at_i) if t.solved[i] else cost_of_holding(t, j, at_j) if t.solved[j] else 0
    cdef double a = -cell(t, i, i)[0], b = -cell(t, i, j)[0], c = -cell(t, j, j)[0]
    cdef double first = at_i - value_of(t, i), second = at_j - value_of(t, j)
    return (c * first * first - 2 * b * first * second + a * second * second) / max(a * c - b * b, 1e-300)


cdef int most_out_of_bounds(const Tableau *t, double *bound) noexcept nogil:
    """The variable whose bound costs most, or -1."""
    cdef int k, worst = -1
    cdef double value, nearest, cost, highest = -1
    for k in range(t.count):
        if t.solved[k]:
            value = value_of(t, k)
            nearest = min(max(value, t.lowest[k]), t.highest[k])
            cost = cost_of_holding(t, k, nearest)
            if nearest != value and cost > highest:
                worst, highest, bound[0] = k, cost, nearest
    return worst
