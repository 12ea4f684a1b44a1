# One Gauss-Newton step on the components of an island, which also decides which of them, and which sizes, are needed.
#
# With r the residual, P the PSF and m the change of the model, chi^2 changes by the sum over bands of
#     share (m P m - 2 m r),
# which is the change of the weighted chi^2 of the visibilities. The product of two components, or of their derivatives,
# is the PSF smoothed by both and read at their separation, so the normal matrix needs no image.
#
# A free component has six variables: its flux as a share of itself, x, y, its variances along two axes, and their
# covariance. Any other has only the first. Fluxes keep their sign, and each step its trust region.

cdef enum:
    AMOUNT, ALONG_X, ALONG_Y, MAJOR, MINOR, TILT, VARIABLES

cdef int[VARIABLES] X_ORDER = [0, 1, 0, 2, 1, 0]
cdef int[VARIABLES] Y_ORDER = [0, 0, 1, 0, 1, 2]

cdef double RIDGE = 2e-4  # on the change, not the model: it keeps close components from fitting errors, with no bias
cdef double CROWDED = 0.9  # the sum of squared correlations with other components from which one is not free
cdef double NEIGHBOURLY = 0.2  # a candidate that correlates more with a new free component waits until that is placed
cdef double SIZE_SHARE = 0.7  # of the level of a new source: the strength that a size must have,
cdef double SIZE_KEPT = 0.5  # and keep

cdef struct Member:
    int first  # its first variable
    bint free, resolved, waits
    double price  # in chi^2: of a candidate to enter, and of any other to stay
    double cos, sin, major, minor  # its axes, and the variances along them
    double gradient[VARIABLES]

cdef struct Step:
    int old, count  # components before the step, and with the candidates
    Member *members
    int *owners  # of each variable
    double *norms  # likewise
    float *overlaps  # (member, member, band)
    double *under  # (member, band): the residual under each
    double *change  # (member, band): of the fluxes
    double *correlations  # (member, member)
    Tableau tableau
    double allowance  # by which chi^2 may rise, for what has been simplified
    bint altered  # whether components or sizes came or went
    bint deferred  # whether a candidate must wait for a later step


cdef void close_step(Step *s) noexcept nogil:
    free(s.members)
    free(s.owners)
    free(s.norms)
    free(s.overlaps)
    free(s.under)
    free(s.correlations)
    free(s.tableau.cells)


cdef void offer(Island island, const Candidate *candidate, double *row) noexcept nogil:
    """A candidate as a row with unit flux: the usual spectrum, or for polarisation that of the residual."""
    cdef double derivatives[DERIVATIVES]
    cdef double variance = island.rules.variances[candidate.scale]
    cdef int band
    cdef Planes view
    row[X], row[Y], row[XX], row[XY], row[YY], row[FREE] = candidate.x, candidate.y, variance, 0, variance, 0
    row[VIEW] = island.views[<int>(candidate.y + 0.5), <int>(candidate.x + 0.5)]
    for band in range(island.bands):
        row[FLUX + band] = candidate.sign * island.rules.usual[band]
    if island.rules.polarised:
        view = island.view(row[VIEW])
        sum_under(&view, as_drawn(row), 0, island.rules.share, row + FLUX, derivatives)


cdef void turn_to_axes(const Member *m, double *values, int stride) noexcept nogil:
    """Second derivatives in x and y become those with respect to the variances along the member's axes."""
    cdef double xx = values[3 * stride], xy = values[4 * stride], yy = values[5 * stride], c = m.cos, s = m.sin
    values[MAJOR * stride] = (c * c * xx + 2 * c * s * xy + s * s * yy) / 2
    values[MINOR * stride] = (s * s * xx - 2 * c * s * xy + c * c * yy) / 2
    values[TILT * stride] = c * s * (yy - xx) + (c * c - s * s) * xy


cdef void measure_members(Island island, Step *s) noexcept nogil:
    """The gradient. A point has no axes, so it takes those along which it would best grow."""
    cdef double mixture[MOST_BANDS]
    cdef double derivatives[DERIVATIVES]
    cdef double angle, half
    cdef const double *row
    cdef Member *m
    cdef Planes view
    cdef int k, band
    for k in range(s.count):
        row, m = island.row(k), &s.members[k]
        for band in range(island.bands):
            mixture[band] = island.rules.share[band] * row[FLUX + band]
        view = island.view(row[VIEW])
        sum_under(&view, as_drawn(row), 2 * m.free, mixture, s.under + k * island.bands, derivatives)
        memcpy(m.gradient, derivatives, (VARIABLES if m.free else 1) * sizeof(double))
        if not m.free:
            continue
        m.resolved, half = row[XX] + row[YY] > 0, sqrt((row[XX] - row[YY]) ** 2 / 4 + row[XY] ** 2)
        angle = (atan2(2 * row[XY], row[XX] - row[YY]) if half > 0
                 else atan2(2 * derivatives[4], derivatives[3] - derivatives[5])) / 2
        m.cos, m.sin = cos(angle), sin(angle)
        m.major, m.minor = (row[XX] + row[YY]) / 2 + half, max((row[XX] + row[YY]) / 2 - half, 0.0)
        turn_to_axes(m, m.gradient, 1)


cdef void fill_pair(Island island, Step *s, int i, int j) noexcept nogil:
    cdef const double *a = island.row(i)
    cdef const double *b = island.row(j)
    cdef const Member *one = &s.members[i]
    cdef const Member *other = &s.members[j]
    cdef double mixture[MOST_BANDS]
    cdef double in_bands[MOST_BANDS]
    cdef double derivatives[DERIVATIVES]
    cdef double block[VARIABLES * VARIABLES]
    cdef double coupling = island.coupling[<int>a[VIEW], <int>b[VIEW]]
    cdef int rows = VARIABLES if one.free else 1, columns = VARIABLES if other.free else 1, p, q, order
    for p in range(island.bands):
        mixture[p] = coupling * island.rules.share[p] * a[FLUX + p] * b[FLUX + p]
    island.psf.overlap(Gaussian(a[X] - b[X], a[Y] - b[Y], a[XX] + b[XX], a[XY] + b[XY], a[YY] + b[YY]),
                       2 * (one.free + other.free), mixture, in_bands, derivatives)
    for p in range(island.bands):
        s.overlaps[(<size_t>i * s.count + j) * island.bands + p] = coupling * in_bands[p]
        s.overlaps[(<size_t>j * s.count + i) * island.bands + p] = coupling * in_bands[p]
    for p in range(rows):
        for q in range(columns):
            order = X_ORDER[p] + Y_ORDER[p] + X_ORDER[q] + Y_ORDER[q]
            block[p * VARIABLES + q] = derivatives[order * (order + 1) // 2 + Y_ORDER[p] + Y_ORDER[q]]
            if X_ORDER[q] + Y_ORDER[q] == 1:  # the separation falls as the second component moves
                block[p * VARIABLES + q] *= -1
    for q in range(columns if one.free else 0):
        turn_to_axes(one, block + q, VARIABLES)
    for p in range(rows):
        if other.free:
            turn_to_axes(other, block + p * VARIABLES, 1)
        for q in range(columns):
            cell(&s.tableau, one.first + p, other.first + q)[0] = block[p * VARIABLES + q]


cdef void set_bounds(Island island, Step *s, int k, double trust) noexcept nogil:
    cdef const Member *m = &s.members[k]
    cdef const double *row = island.row(k)
    cdef double *lowest = s.tableau.lowest + m.first
    cdef double *highest = s.tableau.highest + m.first
    cdef double beam = island.rules.beam_variance, widest
    cdef int v
    lowest[AMOUNT], highest[AMOUNT] = -1 if k < s.old else 0, INFINITY
    if m.free:
        widest = min(island.widest(row[X], row[Y]), 2 * island.rules.variances[island.rules.scales - 1] + beam)
        highest[ALONG_X], highest[ALONG_Y] = trust * sqrt(row[XX] + beam), trust * sqrt(row[YY] + beam)
        highest[TILT] = 0.7 * trust * sqrt((m.major + beam) * (m.minor + beam))
        for v in range(1, VARIABLES):
            lowest[v] = -highest[v]
        lowest[MAJOR], lowest[MINOR] = -min(m.major, trust * (m.major + beam)), -min(m.minor, trust * (m.minor + beam))
        highest[MAJOR] = max(min(1.5 * trust * (m.major + beam), widest - m.major), 0.0)
        highest[MINOR] = max(min(1.5 * trust * (m.minor + beam), widest - m.minor), 0.0)
    for v in range(VARIABLES if m.free else 1):
        lowest[v] *= s.norms[m.first + v]
        highest[v] *= s.norms[m.first + v]


cdef int open_step(Island island, Step *s, const Candidate *candidates, int offered, double trust) except -1 nogil:
    """Append the candidates to the table, and set up the normal equations, scaled to a unit diagonal."""
    cdef int i, j, variables = 0, free_count = 0
    cdef Member *m
    cdef Tableau *t = &s.tableau
    memset(s, 0, sizeof(Step))
    s.old, s.count = island.count, island.count + offered
    s.members = <Member *>zeros(s.count, sizeof(Member))
    for i in range(s.count):
        m = &s.members[i]
        if i >= s.old:
            offer(island, &candidates[i - s.old], island.row(i))
            m.price = candidates[i - s.old].price
        else:
            m.price = ((island.rules.keep_sigmas + band_penalty(island)) * island.noise
                       * island.rules.noise_factors[scale_of(island, island.row(i))]) ** 2
        m.free = island.row(i)[FREE] != 0 and island.rules.movable and free_count < island.rules.most_free
        m.first, variables, free_count = variables, variables + (VARIABLES if m.free else 1), free_count + m.free
    island.count = s.count
    s.owners, s.norms = <int *>zeros(variables, sizeof(int)), <double *>zeros(variables, sizeof(double))
    s.overlaps = <float *>zeros(<size_t>s.count * s.count * island.bands, sizeof(float))
    s.under = <double *>zeros(2 * s.count * island.bands, sizeof(double))
    s.change, s.correlations = s.under + s.count * island.bands, <double *>zeros(s.count * s.count, sizeof(double))
    open_tableau(t, variables)
    measure_members(island, s)
    for i in range(s.count):
        for j in range(i + 1):
            fill_pair(island, s, i, j)
        for j in range(VARIABLES if s.members[i].free else 1):
            s.owners[s.members[i].first + j], t.right[s.members[i].first + j] = i, s.members[i].gradient[j]
    for i in range(variables):
        s.norms[i] = sqrt(cell(t, i, i)[0]) if cell(t, i, i)[0] > 0 else 1e150
        t.right[i] /= s.norms[i]
        for j in range(i + 1):
            cell(t, i, j)[0] /= s.norms[i] * s.norms[j]
        cell(t, i, i)[0] *= 1 + (RIDGE if i == s.members[s.owners[i]].first else RIDGE / (trust * trust * trust))
    for i in range(s.count):
        set_bounds(island, s, i, trust)
        for j in range(s.count):
            s.correlations[i * s.count + j] = cell(t, s.members[i].first, s.members[j].first)[0]
    return 0


cdef inline bint is_live(const Step *s, int k) noexcept nogil:
    return value_of(&s.tableau, s.members[k].first) > s.tableau.lowest[s.members[k].first]


cdef void remove(Step *s, int k) noexcept nogil:
    cdef const Member *m = &s.members[k]
    cdef int v
    for v in range(1, VARIABLES if m.free else 1):
        hold(&s.tableau, m.first + v, 0)
    hold(&s.tableau, m.first, s.tableau.lowest[m.first])


cdef void keep_in_bounds(Step *s) noexcept nogil:
    cdef double bound = 0
    cdef int v
    while True:
        v = most_out_of_bounds(&s.tableau, &bound)
        if v < 0:
            return
        if v == s.members[s.owners[v]].first:
            remove(s, s.owners[v])
        else:
            hold(&s.tableau, v, bound)


cdef double crowding(const Step *s, int k) noexcept nogil:
    cdef double squares = 0
    cdef int j
    for j in range(s.count):
        if j != k and is_live(s, j):
            squares += s.correlations[k * s.count + j] ** 2
    return squares


cdef inline double size_level(Island island, int k) noexcept nogil:
    cdef double noise = island.noise * island.rules.noise_factors[scale_of(island, island.row(k))]
    return max(max(island.rules.seed_sigmas, 5.0) * noise, island.floor / SIZE_SHARE)


cdef void add_freedom(Island island, Step *s, double least) noexcept nogil:
    """Forward selection (orthogonal least squares) of components and of sizes, while each gains more than its price
    and than `least`."""
    cdef Tableau *t = &s.tableau
    cdef Member *m
    cdef int k, best
    cdef double gain, price, top
    for _ in range(3 * s.count):
        best, top = -1, 0
        for k in range(s.count):
            m, gain, price = &s.members[k], 0, s.members[k].price
            if not t.solved[m.first]:
                gain = gain_of_raising(t, m.first)
            elif m.free and not m.resolved and island.rules.resolves and t.highest[m.first + MAJOR] > 0:
                gain = gain_of_raising_two(t, m.first + MAJOR, m.first + MINOR)
                price = (SIZE_SHARE * size_level(island, k)) ** 2
            if gain > price and k >= s.old and (m.waits or gain < least):
                s.deferred = True
            elif gain > price and gain > top:
                best, top = k, gain
        if best < 0:
            return
        m = &s.members[best]
        if t.solved[m.first]:
            m.resolved, s.altered = True, True
            solve_for(t, m.first + MAJOR)
            solve_for(t, m.first + MINOR)
        else:
            if best >= s.old and island.rules.movable and crowding(s, best) < CROWDED:
                island.row(best)[FREE] = 1
                for k in range(s.old, s.count):
                    if k != best and not t.solved[s.members[k].first]:
                        s.members[k].waits |= fabs(s.correlations[best * s.count + k]) > NEIGHBOURLY
            solve_for(t, m.first)
        keep_in_bounds(s)


cdef void remove_freedom(Island island, Step *s) noexcept nogil:
    """Backward elimination, the cheapest first."""
    cdef Tableau *t = &s.tableau
    cdef Member *m
    cdef int k, best, first
    cdef bint whole = False
    cdef double cost, cheapest, before = t.gain
    while True:
        best, cheapest = -1, 1
        for k in range(s.count):
            m, first = &s.members[k], s.members[k].first
            if not t.solved[first]:
                continue
            cost = cost_of_holding(t, first, t.lowest[first]) / (m.price * (1 if k < s.old else 0.5) + 1e-300)
            if cost < cheapest:
                best, cheapest, whole = k, cost, True
            if m.free and m.resolved:
                cost = cost_of_holding_two(t, first + MAJOR, -m.major * s.norms[first + MAJOR],
                                           first + MINOR, -m.minor * s.norms[first + MINOR])
                cost /= (SIZE_KEPT * size_level(island, k)) ** 2 + 1e-300
                if cost < cheapest and m.major < 2 * island.rules.beam_variance:
                    best, cheapest, whole = k, cost, False
        if best < 0:
            break
        m = &s.members[best]
        if whole:
            remove(s, best)
        else:
            s.altered |= m.major > 0
            m.resolved = False
            hold(t, m.first + TILT, 0)
            hold(t, m.first + MAJOR, -m.major * s.norms[m.first + MAJOR])
            hold(t, m.first + MINOR, -m.minor * s.norms[m.first + MINOR])
        keep_in_bounds(s)
    s.allowance += max(before - t.gain, 0.0)


cdef void move(Island island, const Member *m, double *row, const double *values) noexcept nogil:
    """The linear step changes the flux's first and second moments; those of the new Gaussian are made to match."""
    cdef double per_flux = min(1 / (1 + values[AMOUNT]), 1.5), c = m.cos, s = m.sin
    cdef double dx = per_flux * values[ALONG_X], dy = per_flux * values[ALONG_Y]
    cdef double major = m.major + per_flux * values[MAJOR], minor = m.minor + per_flux * values[MINOR]
    cdef double tilt = per_flux * values[TILT], half, angle
    cdef int x, y, corner
    if island.owns(row[X] + dx, row[Y] + dy):
        row[X], row[Y] = row[X] + dx, row[Y] + dy
        for corner in range(4):
            x, y = <int>floor(row[X]) + corner % 2, <int>floor(row[Y]) + corner // 2
            if island.is_inside(x, y) and island.views[y, x] == row[VIEW]:
                break
        else:
            row[VIEW] = island.views[<int>(row[Y] + 0.5), <int>(row[X] + 0.5)]
    if m.minor + values[MINOR] <= 1e-9 * m.minor:
        minor = 0
    half, angle = sqrt((major - minor) ** 2 / 4 + tilt * tilt), atan2(s, c) + atan2(2 * tilt, major - minor) / 2
    major, minor = max((major + minor) / 2 + half, 0.0) * m.resolved, max((major + minor) / 2 - half, 0.0) * m.resolved
    c, s = cos(angle), sin(angle)
    row[XX], row[XY], row[YY] = major * c * c + minor * s * s, (major - minor) * c * s, major * s * s + minor * c * c


cdef void apply_step(Island island, Step *s) noexcept nogil:
    cdef double values[VARIABLES]
    cdef double *row
    cdef const Member *m
    cdef double after
    cdef int k, v, band
    for k in range(s.count):
        row, m = island.row(k), &s.members[k]
        for v in range(VARIABLES if m.free else 1):
            values[v] = value_of(&s.tableau, m.first + v) / s.norms[m.first + v]
        s.altered |= is_live(s, k) != (k < s.old)
        for band in range(island.bands):
            after = row[FLUX + band] * (values[AMOUNT] + (k < s.old)) if is_live(s, k) else 0
            s.change[k * island.bands + band], row[FLUX + band] = after - row[FLUX + band] * (k < s.old), after
        if m.free and is_live(s, k):
            move(island, m, row, values)
        elif not row[FREE] and island.rules.movable and is_live(s, k) and crowding(s, k) < CROWDED / 2:
            row[FREE] = 1


cdef void take_step(Island island, Step *s, bint may_remove) noexcept nogil:
    cdef Tableau *t = &s.tableau
    cdef const Member *m
    cdef double top = 0
    cdef int k, v
    for v in range(t.count):
        top = max(top, t.right[v] ** 2)
    for k in range(s.old):
        m = &s.members[k]
        for v in range(1 if not m.free else VARIABLES if m.resolved else MAJOR):
            solve_for(t, m.first + v)
    keep_in_bounds(s)
    add_freedom(island, s, island.rules.ladder * top)
    if may_remove:
        remove_freedom(island, s)
    apply_step(island, s)
