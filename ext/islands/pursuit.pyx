# Matching pursuit: fit a few functions at the highest peak, subtract a share of the fit, and repeat.
# It is Algorithm 1 of Tasse et al. (2018), and with points alone Hogbom's (1974) CLEAN.

cdef double SPECTRAL_GAIN = 1e-7  # share of the fit for which another spectrum of a scale in use is taken
cdef double SCALE_GAIN = 0.05  # the same for another scale
cdef double SCALE_SIGMAS = 4  # and how significant that scale must be
cdef double POINT_BIAS = 1.1  # a point is preferred to a Gaussian that fits less than this much better
cdef double BESIDE = 2  # beams
cdef double FAR_BRIGHTER = 3
cdef double PROGRESS = 0.8  # of the peak: it must fall to this within the pursuit's patience
cdef double RUNAWAY = 2  # a peak that grows by this much shows that the PSF does not describe what is left


@cython.final
cdef class Dictionary:
    """The functions of the local fit: every scale times every spectrum.

    responses : for each scale, (band, side, side), its image; wide enough for any lag in the island
    probes : for each scale, (band, side, side); the fit matches the residual's sums under these
    spectra : (kind, band)
    gram : (scale * kind, scale * kind), the same sums for the functions themselves
    """

    cdef Planes responses[MOST_SCALES]
    cdef Planes probes[MOST_SCALES]
    cdef const double[:, ::1] spectra, gram
    cdef int scales, kinds
    cdef bint any_sign
    cdef object arrays

    def __init__(self, responses, probes, const double[:, ::1] spectra, const double[:, ::1] gram, bint any_sign):
        self.scales, self.kinds, self.any_sign = len(responses), spectra.shape[0], any_sign
        self.spectra, self.gram, self.arrays = spectra, gram, (list(responses), list(probes))
        if not len(probes) == self.scales <= MOST_SCALES or not gram.shape[0] == gram.shape[1] == self.scales * self.kinds:
            raise ValueError("the parts of a dictionary do not fit each other")
        for scale in range(self.scales):
            self.responses[scale], self.probes[scale] = planes_of(responses[scale]), planes_of(probes[scale])
            if not self.responses[scale].count == self.probes[scale].count == spectra.shape[1]:
                raise ValueError("the parts of a dictionary differ in their bands")


cdef double probe(const Planes *residual, const Planes *weights, int band, int x, int y) noexcept nogil:
    cdef int radius = weights.width // 2, row, column
    cdef double summed = 0
    for row in range(max(0, y - radius), min(residual.height, y + radius + 1)):
        for column in range(max(0, x - radius), min(residual.width, x + radius + 1)):
            summed += row_of(residual, band, row)[column] * row_of(weights, band, row - y + radius)[column - x + radius]
    return summed


cdef int next_function(Dictionary f, const Tableau *t, double least_gain, bint any_sign) noexcept nogil:
    cdef int scale, k, best = -1
    cdef double gain, needed, top = 0
    for scale in range(t.count // f.kinds):
        needed = max(SCALE_GAIN * t.gain, least_gain) if scale else SPECTRAL_GAIN * t.gain
        for k in range(scale * f.kinds, (scale + 1) * f.kinds):
            if t.solved[k]:
                needed = SPECTRAL_GAIN * t.gain
        for k in range(scale * f.kinds, (scale + 1) * f.kinds):
            if not t.solved[k] and cell(t, k, k)[0] > DEPENDENT and (any_sign or t.right[k] > 0):
                gain = t.right[k] * t.right[k] / cell(t, k, k)[0]
                if gain > needed and gain * (1 if scale else POINT_BIAS) > top:
                    best, top = k, gain * (1 if scale else POINT_BIAS)
    return best


cdef bint is_beside_point(Island island, const double *rows, long count, int x, int y, double peak) noexcept nogil:
    """What a far brighter point leaves is an error in its position or its PSF, not extended emission."""
    cdef const double *row
    cdef double flux
    cdef long k
    cdef int band
    for k in range(count):
        row, flux = rows + k * island.columns, 0
        if row[XX] == 0 and (row[X] - x) ** 2 + (row[Y] - y) ** 2 < (BESIDE * FWHM) ** 2 * island.rules.beam_variance:
            for band in range(island.bands):
                flux += island.rules.share[band] * fabs(row[FLUX + band])
            if flux > FAR_BRIGHTER * peak:
                return True
    return False


cdef int fit_locally(Island island, Dictionary f, const Planes *residual, int x, int y, bint is_correction,
                     double *amounts) except -1 nogil:
    """Fills `amounts`, (scale, band). Forward selection never meets a singular matrix, however many spectra there are.

    A correction of a brighter point is a point, and may have any sign: a sum of power laws of one sign always curves
    the same way, so it could never take back a curvature that sidelobes have lent the model.
    """
    cdef int scales = 1, bands = island.bands, scale, kind, band, i, j
    cdef bint any_sign = f.any_sign or is_correction
    cdef double sign = 0, bound = 0, summed
    cdef Tableau t
    for band in range(bands):
        sign += island.rules.share[band] * row_of(residual, band, y)[x]
    sign = -1 if sign < 0 else 1
    while not is_correction and scales < f.scales and island.rules.variances[scales] <= island.widest(x, y):
        scales += 1
    open_tableau(&t, scales * f.kinds)
    for scale in range(scales):
        for band in range(bands):
            summed = sign * island.rules.share[band] * probe(residual, &f.probes[scale], band, x, y)
            for kind in range(f.kinds):
                t.right[scale * f.kinds + kind] += summed * f.spectra[kind, band]
    for i in range(t.count):
        t.right[i] /= sqrt(f.gram[i, i])
        t.lowest[i], t.highest[i] = -INFINITY if any_sign else 0, INFINITY
        for j in range(i + 1):
            cell(&t, i, j)[0] = f.gram[i, j] / sqrt(f.gram[i, i] * f.gram[j, j])
    for _ in range(3 * t.count):
        i = next_function(f, &t, (SCALE_SIGMAS * island.noise) ** 2, any_sign)
        if i < 0:
            break
        solve_for(&t, i)
        while most_out_of_bounds(&t, &bound) >= 0:
            hold(&t, most_out_of_bounds(&t, &bound), 0)
    memset(amounts, 0, f.scales * bands * sizeof(double))
    for band in range(bands):
        for i in range(t.count):
            amounts[i // f.kinds * bands + band] += (
                sign * value_of(&t, i) / sqrt(f.gram[i, i]) * f.spectra[i % f.kinds, band])
        if not t.gain > 0:  # a plain point always lowers the peak
            amounts[band] = row_of(residual, band, y)[x]
    free(t.cells)
    return 0


cdef double highest_peak(Island island, const Planes *residual, float *line, int *at_x, int *at_y) noexcept nogil:
    """Of the wide-band image, or for polarisation of the rms across bands, on the island's own pixels."""
    cdef int x, y, band
    cdef float top = 0, share
    cdef const float *pixels
    for y in range(island.height):
        memset(line, 0, island.width * sizeof(float))
        for band in range(island.bands):
            share, pixels = island.rules.share[band], row_of(residual, band, y)
            for x in range(island.width):
                line[x] += share * pixels[x] * (pixels[x] if island.rules.polarised else 1)
        for x in range(island.width):
            if fabs(line[x]) > top and island.states[y, x] >= OWN:
                top, at_x[0], at_y[0] = fabs(line[x]), x, y
    return sqrt(top) if island.rules.polarised else top


cdef void take_away(Island island, Planes *residual, const Planes *response, int x, int y,
                    const double *flux) noexcept nogil:
    cdef int band, row, column, middle = response.width // 2
    cdef const double *coupling = &island.coupling[island.views[y, x], 0]
    cdef float amount
    cdef float *target
    cdef const float *source
    for band in range(island.bands):
        amount = flux[band]
        for row in range(island.height):
            target, source = row_of(residual, band, row), row_of(response, band, middle + row - y) + middle - x
            if island.view_count == 1:
                for column in range(island.width):
                    target[column] -= amount * source[column]
            else:
                for column in range(island.width):
                    target[column] -= amount * source[column] * coupling[island.views[row, column]]


def pursue(Island island not None, Dictionary f not None, double gain, long most):
    """The components found, as a table with a row for each that is subtracted, and whether `most` ended the search.
    The island itself is not changed."""
    cdef int bands = island.bands, x = 0, y = 0, scale, band, row, column
    cdef Planes sharp = island.residual, views, residual
    cdef bint is_correction
    cdef long done = 0, waited = 0, found = 0
    cdef double peak, mark = INFINITY, patience = (8 + island.width * island.height / island.rules.beam_variance / 200) / gain
    cdef double level = max((island.rules.mask_sigmas + band_penalty(island)) * island.noise, island.floor)
    for scale in range(f.scales):
        if (scale >= island.rules.scales or f.spectra.shape[1] != bands
                or min(f.responses[scale].width, f.responses[scale].height) // 2 < max(island.width, island.height)):
            raise ValueError("the dictionary does not fit the island")
    table = np.zeros((64 + f.scales, island.columns))
    cdef double[:, ::1] rows = table, amounts = np.zeros((f.scales, bands))
    cdef float[::1] line = np.zeros(island.width, np.float32)
    arrays = planes(sharp.count, sharp.height, sharp.width), planes(bands, sharp.height, sharp.width)
    views, residual = planes_of(arrays[0]), planes_of(arrays[1])
    with nogil:
        blur_planes(&sharp, &views, SEED, 1, 0, 0)
        for band in range(bands):
            for row in range(island.height):
                for column in range(island.width):
                    row_of(&residual, band, row)[column] = row_of(
                        &views, island.views[row, column] * bands + band, row)[column]
        while done < most:
            peak = highest_peak(island, &residual, &line[0], &x, &y)
            if peak < PROGRESS * mark:
                mark, waited = peak, 0
            if not level < peak < RUNAWAY * mark or waited > patience:
                break
            is_correction = not f.any_sign or f.scales > 1  # else it would change nothing
            is_correction = is_correction and (is_beside_point(island, island.rows, island.count, x, y, peak)
                                               or is_beside_point(island, &rows[0, 0], found, x, y, peak))
            fit_locally(island, f, &residual, x, y, is_correction, &amounts[0, 0])
            if found + f.scales > rows.shape[0]:
                with gil:
                    rows = table = np.concatenate([table, np.zeros_like(table)])
            for scale in range(f.scales):
                rows[found, X], rows[found, Y], rows[found, VIEW] = x, y, island.views[y, x]
                rows[found, XX] = rows[found, YY] = island.rules.variances[scale]
                for band in range(bands):
                    rows[found, FLUX + band] = gain * amounts[scale, band]
                if island.has_flux(&rows[found, 0]):
                    take_away(island, &residual, &f.responses[scale], x, y, &rows[found, FLUX])
                    found += 1
            done, waited = done + 1, waited + 1
    return table[:found], done == most
