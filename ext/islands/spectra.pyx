# The step on the components' spectra, which follows that on their fluxes and shapes and uses its overlaps.
#
# In Stokes I a spectrum is exp(a polynomial in log frequency). Each term has a Gaussian prior, so a faint source keeps
# the usual spectrum, and a bright one is free. Curvature and higher terms must also be significant, as they would add
# their noise to the flux at the mean frequency.
# In Q, U and V each band is free, and is tied to its neighbours only
# where it has too few data to speak for itself. Each term or band is solved for all components at once.

cdef int MOST_DESCENTS = 40
cdef double LARGEST_SPECTRAL_STEP = 0.6  # in the logarithm of any band's flux
cdef double CURVED_SIGMAS = 3.5
cdef double PINNED = 100  # the stiffness of a term that is not significant, over the weight of its data
cdef double LOOSE_BANDS = 3  # polarised flux may differ from the next band's by this many times its rms


cdef int conjugate_gradients(const double *matrix, const double *right, double *x, int count) except -1 nogil:
    """With Jacobi's preconditioner. It ends early where the matrix is not positive."""
    cdef double *left = <double *>zeros(3 * count, sizeof(double))
    cdef double *direction = left + count
    cdef double *product = left + 2 * count
    cdef double size, previous = 0, first = 0, curvature, summed
    cdef int i, j, descent
    for i in range(count):
        x[i], left[i] = 0, right[i]
    for descent in range(min(MOST_DESCENTS, 2 * count)):
        size = curvature = 0
        for i in range(count):
            size += left[i] * left[i] / matrix[i * count + i]
        first = first or size
        if not size > 1e-8 * first:
            break
        for i in range(count):
            direction[i] = left[i] / matrix[i * count + i] + (size / previous * direction[i] if descent else 0)
        memset(product, 0, count * sizeof(double))
        for j in range(count):
            summed = direction[j]
            for i in range(count):
                product[i] += matrix[j * count + i] * summed
        for i in range(count):
            curvature += direction[i] * product[i]
        if not curvature > 0:
            break
        for i in range(count):
            x[i] += size / curvature * direction[i]
            left[i] -= size / curvature * product[i]
        previous = size
    free(left)
    return 0


cdef double take_from_residual(Island island, Step *s) noexcept nogil:
    """Apply `change` to `under`, and clear it. Returns the fall in chi^2."""
    cdef int i, j, band, bands = island.bands
    cdef const float *overlaps
    cdef double gain = 0
    cdef double taken[MOST_BANDS]
    for i in range(s.count):
        overlaps = s.overlaps + <size_t>i * s.count * bands
        memset(taken, 0, bands * sizeof(double))
        for j in range(s.count):
            for band in range(bands):
                taken[band] += overlaps[j * bands + band] * s.change[j * bands + band]
        for band in range(bands):
            j = i * bands + band
            gain += island.rules.share[band] * s.change[j] * (2 * s.under[j] - taken[band])
            s.under[j] -= taken[band]
    memset(s.change, 0, s.count * bands * sizeof(double))
    return gain


cdef inline double own_weight(Island island, const Step *s, int k, int band) noexcept nogil:
    return island.rules.share[band] * max(<double>s.overlaps[(<size_t>k * s.count + k) * island.bands + band], 1e-30)


cdef double fit_term(Island island, Step *s, int term, const int *live, int count, double *work) except? -1 nogil:
    cdef int bands = island.bands, i, j, k, band, used = 0
    cdef const double *polynomial = island.rules.polynomials[term]
    cdef const double *share = island.rules.share
    cdef double prior = (island.noise / island.rules.spreads[term]) ** 2, weight, mean, step, summed, largest = 0
    cdef double *right = work
    cdef double *steps = work + count
    cdef double *offsets = work + 2 * count  # of the term from its prior
    cdef double *stiffness = work + 3 * count
    cdef double *slopes = work + 4 * count  # (component, band): the change of the fluxes for a unit step
    cdef double *matrix = slopes + count * bands
    cdef int *chosen = <int *>zeros(count, sizeof(int))
    cdef double *flux
    cdef const float *overlaps
    for i in range(count):
        k, flux = live[i], island.row(live[i]) + FLUX
        weight = mean = offsets[used] = 0
        for band in range(bands):
            if share[band] > 0 and flux[band] != 0:
                weight += own_weight(island, s, k, band) * flux[band] ** 2
                mean += own_weight(island, s, k, band) * flux[band] ** 2 * polynomial[band]
                offsets[used] += share[band] * polynomial[band] * log(fabs(flux[band] / island.rules.usual[band]))
                largest = max(largest, fabs(polynomial[band]))
        if weight < 0.1 * prior and fabs(offsets[used]) < 0.1 * island.rules.spreads[term] or not weight > 0:
            continue
        right[used] = summed = 0
        for band in range(bands):
            slopes[used * bands + band] = flux[band] * (polynomial[band] - mean / weight)
            right[used] += share[band] * slopes[used * bands + band] * s.under[k * bands + band]
            summed += own_weight(island, s, k, band) * slopes[used * bands + band] ** 2
        stiffness[used] = prior
        if term and (right[used] + summed * offsets[used]) ** 2 < summed * (CURVED_SIGMAS * island.noise) ** 2:
            stiffness[used] += PINNED * summed
        right[used] -= stiffness[used] * offsets[used]
        chosen[used] = k
        used += 1
    for i in range(used):
        for j in range(i + 1):
            summed, overlaps = 0, s.overlaps + (<size_t>chosen[i] * s.count + chosen[j]) * bands
            for band in range(bands):
                summed += share[band] * slopes[i * bands + band] * slopes[j * bands + band] * overlaps[band]
            matrix[i * used + j] = matrix[j * used + i] = summed
        matrix[i * used + i] = max(matrix[i * used + i], 0.0) * (1 + 10 * RIDGE) + stiffness[i] + 1e-300
    conjugate_gradients(matrix, right, steps, used)
    for i in range(used):
        k, flux = chosen[i], island.row(chosen[i]) + FLUX
        step = min(max(steps[i], -LARGEST_SPECTRAL_STEP / largest), LARGEST_SPECTRAL_STEP / largest)
        s.allowance += min(stiffness[i] * max(offsets[i] ** 2 - (offsets[i] + step) ** 2, 0.0),
                           prior * offsets[i] ** 2 + (CURVED_SIGMAS * island.noise) ** 2)
        weight = summed = 0
        for band in range(bands):
            weight += own_weight(island, s, k, band) * flux[band] ** 2
            summed += own_weight(island, s, k, band) * flux[band] ** 2 * exp(step * polynomial[band])
        for band in range(bands):
            s.change[k * bands + band] = flux[band] * (exp(step * polynomial[band]) * weight / summed - 1)
            flux[band] += s.change[k * bands + band]
    free(chosen)
    return take_from_residual(island, s) if used else 0


cdef double fit_bands(Island island, Step *s, const int *live, int count, double *work) except? -1 nogil:
    cdef int bands = island.bands, i, j, band, other
    cdef const double *share = island.rules.share
    cdef double *right = work
    cdef double *steps = work + count
    cdef double *matrix = work + 2 * count
    cdef double power, weight, expected, stiffness
    cdef const double *flux
    for band in range(bands):
        if not share[band] > 0:
            continue
        for i in range(count):
            flux = island.row(live[i]) + FLUX
            power = weight = expected = 0
            for other in range(bands):
                power += share[other] * flux[other] ** 2
                if share[other] > 0 and (other == band - 1 or other == band + 1):
                    weight, expected = weight + share[other], expected + share[other] * flux[other]
            expected = expected / weight if weight else 0
            stiffness = island.noise ** 2 / (share[band] * LOOSE_BANDS ** 2 * power + 1e-300)
            right[i] = s.under[live[i] * bands + band] + stiffness * (expected - flux[band])
            s.allowance += share[band] * stiffness * (expected - flux[band]) ** 2
            for j in range(count):
                matrix[i * count + j] = s.overlaps[(<size_t>live[i] * s.count + live[j]) * bands + band]
            matrix[i * count + i] = max(matrix[i * count + i], 0.0) * (1 + 10 * RIDGE) + stiffness + 1e-300
        conjugate_gradients(matrix, right, steps, count)
        for i in range(count):
            s.change[live[i] * bands + band] = steps[i]
    for i in range(count):
        for band in range(bands):
            island.row(live[i])[FLUX + band] += s.change[live[i] * bands + band]
    return take_from_residual(island, s)


cdef double fit_spectra(Island island, Step *s) except? -1 nogil:
    """Returns the fall in chi^2."""
    cdef int k, term, count = 0
    cdef double gain = 0
    if island.bands == 1 or (island.rules.terms == 0 and not island.rules.polarised):
        return 0
    cdef int *live = <int *>zeros(s.count, sizeof(int))
    for k in range(s.count):
        if is_live(s, k):
            live[count] = k
            count += 1
    cdef double *work = <double *>zeros(count * (count + island.bands + 4), sizeof(double))
    take_from_residual(island, s)
    if island.rules.polarised:
        gain = fit_bands(island, s, live, count, work)
    else:
        for term in range(island.rules.terms):
            gain += fit_term(island, s, term, live, count, work)
    free(work)
    free(live)
    return gain
