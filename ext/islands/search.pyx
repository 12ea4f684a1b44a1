# Where new components might go: the peaks of the residual, smoothed to each scale in turn.
#
# The brightness b of the residual under a Gaussian whose own response is R would lower chi^2 by b^2 / R, so b / sqrt(R)
# is its strength. For a point that is simply the peak.

cdef double MASK_BEAMS = 1.5  # the automatic mask reaches this far round a significant component,
cdef double MASK_WIDTHS = 0.75  # and this share of its FWHM further
cdef double MASKED_GROWTH = 2.6  # and holds Gaussians up to this many times as wide
cdef double OFFERED = 0.6  # of a level; beside other components a peak may be worth more than it seems alone
cdef double RIM_BEAMS = 30  # of pixels round an island, for the noise to be measured there
cdef double RIM_MARGIN = 1.3  # for the error of that, and for what a fit takes from the noise beside it
cdef double LATTICE_SIGMAS = 1.15  # a smoothed image is kept on pixels no wider than its own sigma over this

MASK_REACH = MASK_BEAMS, MASK_WIDTHS

cdef struct Candidate:
    double x, y, strength, price
    int scale, sign


cpdef int lattice_step(double variance, double beam_variance) noexcept nogil:
    """The spacing, a power of two, at which the image smoothed by this variance is searched."""
    cdef int step = 1
    while variance > 0 and 2 * step * LATTICE_SIGMAS <= sqrt(variance + beam_variance):
        step *= 2
    return step


cdef inline double vertex(double before, double peak, double after) noexcept nogil:
    """Of the parabola through three values."""
    cdef double bend = 2 * peak - before - after
    return 0.5 * (after - before) / bend if bend > 0 else 0


cdef inline bint is_peak(const float *pixel, Py_ssize_t row, float sign) noexcept nogil:
    cdef float value = sign * pixel[0]
    return (value > sign * (pixel - 1)[0] and value >= sign * pixel[1] and value > sign * pixel[-row - 1]
            and value > sign * pixel[-row] and value > sign * pixel[-row + 1] and value >= sign * pixel[row - 1]
            and value >= sign * pixel[row] and value >= sign * pixel[row + 1])


cdef int stronger_first(const void *one, const void *other) noexcept nogil:
    cdef const Candidate *a = <const Candidate *>one
    cdef const Candidate *b = <const Candidate *>other
    if a.strength != b.strength:
        return -1 if a.strength > b.strength else 1
    return (a.scale > b.scale) - (a.scale < b.scale) or (a.y > b.y) - (a.y < b.y) or (a.x > b.x) - (a.x < b.x)


cdef inline double band_penalty(Island island) noexcept nogil:
    """Sigmas that noise alone adds to the strength of a spectrum that is free in every band."""
    cdef double live = 0
    cdef int band
    for band in range(island.bands if island.rules.polarised else 0):
        live += island.rules.share[band] > 0
    return sqrt(max(live, 1.0)) - 1


cdef int scale_of(Island island, const double *row) noexcept nogil:
    """The widest scale that is not much wider than a component."""
    cdef int scale = 0
    while scale + 1 < island.rules.scales and island.rules.variances[scale + 1] <= row[XX] + row[YY]:
        scale += 1
    return scale


cdef bint is_masked(Island island, const uint8_t *significant, double x, double y, int scale) noexcept nogil:
    cdef int k
    cdef const double *row
    cdef double variance, radius, beam = island.rules.beam_variance
    if island.states[<int>(y + 0.5), <int>(x + 0.5)] == INVITED:
        return True
    for k in range(island.count):
        row = island.row(k)
        variance = (row[XX] + row[YY]) / 2
        if significant[k] and island.rules.variances[scale] <= MASKED_GROWTH ** 2 * max(variance, beam / 4):
            radius = FWHM * (MASK_BEAMS * sqrt(beam) + MASK_WIDTHS * sqrt(variance))
            if (x - row[X]) ** 2 + (y - row[Y]) ** 2 <= radius * radius:
                return True
    return False


cdef void mark_significant(Island island, uint8_t *significant) noexcept nogil:
    """Only these carry a mask, which would otherwise creep across the noise."""
    cdef int k, band, scale
    cdef double power, level
    for k in range(island.count):
        power, scale = 0, scale_of(island, island.row(k))
        for band in range(island.bands):
            power += island.rules.share[band] * island.row(k)[FLUX + band] ** 2
        level = (0.8 * island.rules.seed_sigmas + band_penalty(island)) * island.rules.noise_factors[scale]
        significant[k] = power * island.rules.responses[scale] > (level * island.noise) ** 2


cdef void stitch(Island island, Planes *image) noexcept nogil:
    """Each pixel from its own view: the wide-band image, or for polarisation every band times its root share."""
    cdef int band, y, x
    cdef float weight
    cdef float *out
    cdef const float *pixels
    cdef bint polarised = island.rules.polarised
    for band in range(island.bands):
        weight = sqrt(island.rules.share[band]) if polarised else island.rules.share[band]
        for y in range(island.height):
            out, pixels = row_of(image, band * polarised, y), row_of(&island.residual, band, y)
            if island.view_count == 1:
                for x in range(island.width):
                    out[x] += weight * pixels[x]
            else:
                for x in range(island.width):
                    out[x] += weight * pixels[x + island.views[y, x] * island.bands * island.residual.plane]


cdef int blur_views(Island island, Planes *target) except -1 nogil:
    """`stitch` of the plain residual. Sharpened views ring where they meet, so each is smoothed before they do."""
    cdef Planes sharp = island.residual, plain
    if island.view_count == 1:
        allocate(&plain, target.count, island.height, island.width)
        stitch(island, &plain)
        blur_planes(&plain, target, SEED, 1, 0, 0)
    else:
        allocate(&plain, sharp.count, island.height, island.width)
        blur_planes(&sharp, &plain, SEED, 1, 0, 0)
        island.residual = plain
        stitch(island, target)
        island.residual = sharp
    free(plain.data)
    return 0


cdef void add_in_quadrature(const Planes *bands, Planes *size) noexcept nogil:
    cdef int band, y, x
    cdef float *out
    for y in range(size.height):
        out = row_of(size, 0, y)
        for band in range(bands.count):
            for x in range(size.width):
                out[x] += row_of(bands, band, y)[x] ** 2
        for x in range(size.width):
            out[x] = sqrt(out[x])


cdef void follow_noise(Island island, const Planes *image) noexcept nogil:
    """With few baselines the noise is mostly the island's own sidelobes, so it falls as the island is fitted."""
    cdef int layer, x, y, count = 0
    cdef double squares = 0
    if not island.noise > island.rules.least_noise * RIM_MARGIN:
        return
    for layer in range(image.count):
        for y in range(3, image.height - 3):
            for x in range(3, image.width - 3):
                if island.states[y, x] == OTHERS or island.states[y, x] == FORBIDDEN:
                    squares, count = squares + row_of(image, layer, y)[x] ** 2, count + 1
    if count > RIM_BEAMS * TWO_PI * island.rules.beam_variance * image.count:
        island.noise = min(island.noise, max(RIM_MARGIN * sqrt(squares / count), island.rules.least_noise))


cdef int peaks_at_scale(Island island, const Planes *image, int scale, int step, const uint8_t *significant,
                        Candidate *found) noexcept nogil:
    cdef double root = sqrt(island.rules.responses[scale]), noise = island.noise * island.rules.noise_factors[scale]
    cdef double penalty = band_penalty(island), at_x, at_y, strength, level
    cdef double masked = (island.rules.mask_sigmas + penalty) * noise
    cdef double unmasked = (island.rules.seed_sigmas + penalty) * noise
    cdef float least = max(root * (masked - (1 - OFFERED) * island.rules.mask_sigmas * noise), OFFERED * island.floor)
    cdef float sign
    cdef const float *pixel
    cdef int x, y, count = 0
    for y in range(1, image.height - 1):
        for x in range(1, image.width - 1):
            pixel = row_of(image, 0, y) + x
            sign = island.sign if island.sign and not island.rules.polarised else 1 if pixel[0] > 0 else -1
            if sign * pixel[0] <= least or not is_peak(pixel, image.row, sign):
                continue
            at_x, at_y, strength = step * x, step * y, sign * pixel[0] / root
            if island.rules.movable:
                at_x += step * vertex(sign * (pixel - 1)[0], sign * pixel[0], sign * pixel[1])
                at_y += step * vertex(sign * pixel[-image.row], sign * pixel[0], sign * pixel[image.row])
            if not island.owns(at_x, at_y):
                at_x, at_y = step * x, step * y
            if not island.owns(at_x, at_y) or island.rules.variances[scale] > island.widest(at_x, at_y):
                continue
            level = masked if is_masked(island, significant, at_x, at_y, scale) else unmasked
            if strength > level - (1 - OFFERED) * island.rules.mask_sigmas * noise:
                found[count] = Candidate(at_x, at_y, strength, max(level, island.floor) ** 2, scale, <int>sign)
                count += 1
    return count


cdef Candidate *search(Island island, int *count) except NULL nogil:
    """The candidates, strongest first. The caller frees them."""
    cdef int layers = island.bands if island.rules.polarised else 1, scale, step = 1, wider
    cdef Candidate *found = <Candidate *>zeros(
        island.rules.scales * (island.width + 2) * (island.height + 2) // 2, sizeof(Candidate))
    cdef uint8_t *significant = <uint8_t *>zeros(island.count, 1)
    cdef double variance, largest = island.widest((island.width - 1) / 2.0, (island.height - 1) / 2.0)
    cdef Planes image, coarser, size
    if island.room != NULL:
        largest = (min(island.width, island.height) / (2 * WINDOW_ROOM)) ** 2
    allocate(&image, layers, island.height, island.width)
    blur_views(island, &image)
    follow_noise(island, &image)
    mark_significant(island, significant)
    count[0] = 0
    for scale in range(island.rules.scales):
        variance = island.rules.variances[scale]
        if variance > largest:
            break
        if scale:
            wider = lattice_step(variance, island.rules.beam_variance) // step
            allocate(&coarser, layers, (image.height - 1) // wider + 1, (image.width - 1) // wider + 1)
            blur_planes(&image, &coarser, (variance - island.rules.variances[scale - 1]) / step ** 2, wider, 0, 0)
            free(image.data)
            image, step = coarser, step * wider
        size = image
        if island.rules.polarised:
            allocate(&size, 1, image.height, image.width)
            add_in_quadrature(&image, &size)
        count[0] += peaks_at_scale(island, &size, scale, step, significant, found + count[0])
        if island.rules.polarised:
            free(size.data)
    free(image.data)
    free(significant)
    qsort(found, count[0], sizeof(Candidate), stronger_first)
    return found


def image_peaks(image, const float[:, ::1] levels, int block, int step, int y0, int y1):
    """x and y of the peaks of either sign, in rows y0 to y1 of a plane whose pixels are `step` wide, that exceed
    `levels`, a map of blocks of `block` pixels. The plane needs a border of one pixel, which x and y count."""
    cdef Planes plane = planes_of(image)
    cdef int x, y, count = 0
    cdef const float *pixel
    cdef const float *row_levels
    y0, y1 = max(y0, 1), min(y1, plane.height - 1)
    if (plane.height - 3) * step // block >= levels.shape[0] or (plane.width - 3) * step // block >= levels.shape[1]:
        raise ValueError("the levels do not cover the image")
    places = np.empty((max(y1 - y0 + 2, 0) * (plane.width + 2) // 2, 2), np.int32)
    cdef int32_t[:, ::1] out = places
    cdef float least
    with nogil:
        for y in range(y0, y1):
            row_levels, pixel, least = &levels[(y - 1) * step // block, 0], row_of(&plane, 0, y), INFINITY
            for x in range(levels.shape[1]):
                least = min(least, row_levels[x])
            for x in range(1, plane.width - 1):
                if fabs(pixel[x]) > least and fabs(pixel[x]) > row_levels[(x - 1) * step // block]:
                    if is_peak(pixel + x, plane.row, 1 if pixel[x] > 0 else -1):
                        out[count, 0], out[count, 1] = x, y
                        count += 1
    return places[:count].T.copy()
