# Gaussians on pixels: drawing one, and the sum of an image under one and under its derivatives.
#
# A point between pixels cannot be sampled, so every component is drawn wider, with SEED_VARIANCE added to its own,
# and images and PSFs are sharpened beforehand by as much (Gaussian gridding; Greengard & Lee 2004).
#
# With d the offset from the centre and u = covariance^-1 d, a derivative with respect to the centre is the Gaussian
# times a Hermite polynomial in u. They are listed 1, x, y, xx, xy, yy, xxx and so on. By the heat equation, the second
# ones are also the derivatives with respect to the covariance.

cdef enum:
    DERIVATIVES = 15  # up to the fourth
    MOST_LEVELS = 12
    MOST_TAPS = 64

cdef double SEED = 0.85 * 0.85  # narrower aliases; wider needs more sharpening
cdef double DRAWN_EXPONENT = 10  # a drawn Gaussian ends at exp(-10) of its peak
cdef double FAR_EXPONENT = 13  # the normal matrix needs more, to stay positive
cdef double LEVEL_VARIANCE = 1.1  # in squared pixels of a level: aliasing is under 1e-4 from here on
cdef double TWO_PI = 6.283185307179586
cdef float[8] COUNTING = [0, 1, 2, 3, 4, 5, 6, 7]

SEED_VARIANCE = SEED

cdef struct Gaussian:
    double x, y, xx, xy, yy

cdef struct Footprint:
    int x0, x1, y0, y1
    float xx, xy, yy  # the inverse of the covariance
    float height  # that gives a sum of 1


cdef inline Footprint footprint(const Planes *image, Gaussian g, double exponent) noexcept nogil:
    cdef Footprint f
    cdef double determinant = g.xx * g.yy - g.xy * g.xy
    cdef double across = sqrt(2 * exponent * g.xx), up = sqrt(2 * exponent * g.yy)
    f.x0, f.x1 = <int>max(0.0, ceil(g.x - across)), <int>min(<double>image.width, floor(g.x + across) + 1)
    f.y0, f.y1 = <int>max(0.0, ceil(g.y - up)), <int>min(<double>image.height, floor(g.y + up) + 1)
    f.xx, f.xy, f.yy = g.yy / determinant, -g.xy / determinant, g.xx / determinant
    f.height = 1 / (TWO_PI * sqrt(determinant))
    return f


cdef inline vf heights(const Footprint *f, vf dx, vf dy, int x, float lowered, vf *ux, vf *uy) noexcept nogil:
    """Lowered so that it ends at 0, or a small move could change the drawing by a step."""
    ux[0], uy[0] = splat(f.xx) * dx + splat(f.xy) * dy, splat(f.xy) * dx + splat(f.yy) * dy
    cdef vf shape = larger(decay(splat(0.5) * (ux[0] * dx + uy[0] * dy)) - splat(lowered), splat(0))
    return shape * splat(f.height) * one_if_positive(splat(f.x1 - x) - load(COUNTING))


cdef void draw(Planes *image, Gaussian g, const double *flux, double factor) noexcept nogil:
    """Add the Gaussian to each plane, with a sum of `factor` times that plane's `flux`."""
    cdef Footprint f = footprint(image, g, DRAWN_EXPONENT)
    cdef float lowered = exp(-DRAWN_EXPONENT)
    cdef float amounts[MOST_BANDS]
    cdef int x, y, band
    cdef float *pixels
    cdef vf shape, ux, uy
    for band in range(image.count):
        amounts[band] = factor * flux[band]
    for y in range(f.y0, f.y1):
        for x in range(f.x0, f.x1, 8):
            shape = heights(&f, splat(x - g.x) + load(COUNTING), splat(y - g.y), x, lowered, &ux, &uy)
            for band in range(image.count):
                pixels = row_of(image, band, y) + x
                store(pixels, load(pixels) + splat(amounts[band]) * shape)


cdef void sum_upright(const Planes *image, Gaussian g, double *in_bands) noexcept nogil:
    """The sum of each plane under a Gaussian with no tilt, which is a product of a row and a column."""
    cdef Footprint f = footprint(image, g, FAR_EXPONENT)
    cdef float column[MOST_TAPS + 8]
    cdef float *rows = &column[0]
    cdef int x, y, band
    cdef const float *pixels
    cdef vf offset, across, even, odd
    if f.y1 - f.y0 > MOST_TAPS:
        rows = <float *>calloc(f.y1 - f.y0 + 8, sizeof(float))
    for y in range(f.y0, f.y1, 8):
        offset = splat(y - g.y) + load(COUNTING)
        store(rows + y - f.y0, decay(splat(0.5 * f.yy) * offset * offset))
    for band in range(image.count):
        in_bands[band] = 0
    for x in range(f.x0, f.x1, 8):
        offset = splat(x - g.x) + load(COUNTING)
        across = decay(splat(0.5 * f.xx) * offset * offset) * one_if_positive(splat(f.x1 - x) - load(COUNTING))
        for band in range(image.count):
            even, odd, pixels = splat(0), splat(0), row_of(image, band, f.y0) + x
            for y in range(0, f.y1 - f.y0 - 1, 2):
                even = even + splat(rows[y]) * load(pixels + y * image.row)
                odd = odd + splat(rows[y + 1]) * load(pixels + (y + 1) * image.row)
            if f.y1 > f.y0 and (f.y1 - f.y0) % 2:
                even = even + splat(rows[f.y1 - f.y0 - 1]) * load(pixels + (f.y1 - f.y0 - 1) * image.row)
            in_bands[band] += f.height * total((even + odd) * across)
    if rows != column:
        free(rows)


cdef void sum_under(const Planes *image, Gaussian g, int order, const double *mixture, double *in_bands,
                    double *derivatives) noexcept nogil:
    """The sum of each plane under the Gaussian, and that of their `mixture` under its derivatives up to `order`."""
    cdef int x, y, band, k
    derivatives[0] = 0
    if order == 0 and g.xy == 0:
        sum_upright(image, g, in_bands)
        for band in range(image.count):
            derivatives[0] += mixture[band] * in_bands[band]
        return
    cdef Footprint f = footprint(image, g, FAR_EXPONENT)
    cdef float band_sums[8 * MOST_BANDS]
    cdef float weights[MOST_BANDS]
    cdef vf sums[DERIVATIVES]
    cdef vf shape, ux, uy, value, mixed, hx, hy, hxx, hxy, hyy, hxxx, hxxy, hxyy, hyyy
    cdef vf a = splat(f.xx), b = splat(f.xy), c = splat(f.yy), two = splat(2), three = splat(3)
    cdef double largest = 1e-300  # fluxes squared may be too small for single precision
    for band in range(image.count):
        largest = max(largest, fabs(mixture[band]))
    for band in range(image.count):
        weights[band] = mixture[band] / largest
        store(band_sums + 8 * band, splat(0))
    for k in range(DERIVATIVES):
        sums[k] = splat(0)
    for y in range(f.y0, f.y1):
        for x in range(f.x0, f.x1, 8):
            shape = heights(&f, splat(x - g.x) + load(COUNTING), splat(y - g.y), x, 0, &ux, &uy)
            mixed = splat(0)
            for band in range(image.count):
                value = shape * load(row_of(image, band, y) + x)
                store(band_sums + 8 * band, load(band_sums + 8 * band) + value)
                mixed = mixed + splat(weights[band]) * value
            sums[0] = sums[0] + mixed
            if order == 0:
                continue
            hx, hy = ux * mixed, uy * mixed
            hxx, hxy, hyy = ux * hx - a * mixed, ux * hy - b * mixed, uy * hy - c * mixed
            sums[1], sums[2] = sums[1] + hx, sums[2] + hy
            sums[3], sums[4], sums[5] = sums[3] + hxx, sums[4] + hxy, sums[5] + hyy
            if order <= 2:
                continue
            hxxx, hxxy = ux * hxx - two * a * hx, uy * hxx - two * b * hx
            hxyy, hyyy = ux * hyy - two * b * hy, uy * hyy - two * c * hy
            sums[6], sums[7], sums[8], sums[9] = sums[6] + hxxx, sums[7] + hxxy, sums[8] + hxyy, sums[9] + hyyy
            sums[10], sums[11] = sums[10] + ux * hxxx - three * a * hxx, sums[11] + uy * hxxx - three * b * hxx
            sums[12] = sums[12] + uy * hxxy - two * b * hxy - c * hxx
            sums[13], sums[14] = sums[13] + ux * hyyy - three * b * hyy, sums[14] + uy * hyyy - three * c * hyy
    for band in range(image.count):
        in_bands[band] = total(load(band_sums + 8 * band))
    for k in range(DERIVATIVES):
        derivatives[k] = largest * total(sums[k])


@cython.final
cdef class PsfPyramid:
    """A PSF, sharpened twice, and ever smoother and coarser copies, so that two wide Gaussians cost no more than two
    points. `sharpened` is (band, side, side) from `planes`, with its peak in the middle."""

    cdef readonly object sharpened
    cdef Planes levels[MOST_LEVELS]
    cdef double variances[MOST_LEVELS]  # by which each is smoother than the PSF
    cdef int count

    def __cinit__(self, sharpened):
        cdef int half, k
        self.sharpened, self.levels[0], self.variances[0] = sharpened, planes_of(sharpened), -2 * SEED
        if self.levels[0].width != self.levels[0].height or self.levels[0].count > MOST_BANDS:
            raise ValueError(f"a PSF must be square, and have at most {MOST_BANDS} bands")
        self.count = 1
        with nogil:
            while self.count < MOST_LEVELS and self.levels[self.count - 1].width > 16:
                k, half = self.count, self.levels[self.count - 1].width // 2
                allocate(&self.levels[k], self.levels[0].count, half // 2 * 2 + 1, half // 2 * 2 + 1)
                self.variances[k] = LEVEL_VARIANCE * (1 << 2 * k)
                self.count += 1
                blur_planes(&self.levels[k - 1], &self.levels[k],
                            (self.variances[k] - self.variances[k - 1]) / (1 << 2 * k - 2), 2, half % 2, half % 2)

    def __dealloc__(self):
        for k in range(1, self.count):
            free(self.levels[k].data)

    cdef void overlap(self, Gaussian g, int order, const double *mixture, double *in_bands,
                      double *derivatives) noexcept nogil:
        """`sum_under` for the PSF itself: g has the separation of two components, and the sum of their covariances."""
        cdef double narrowest = (g.xx + g.yy) / 2 - sqrt((g.xx - g.yy) * (g.xx - g.yy) / 4 + g.xy * g.xy), factor = 1
        cdef int k = 0, n, q
        while k + 1 < self.count and narrowest >= 2 * self.variances[k + 1]:
            k += 1
        cdef double shrink = 1.0 / (1 << k), area = shrink * shrink, middle = self.levels[k].width // 2
        g = Gaussian(middle + g.x * shrink, middle + g.y * shrink, (g.xx - self.variances[k]) * area, g.xy * area,
                     (g.yy - self.variances[k]) * area)
        sum_under(&self.levels[k], g, order, mixture, in_bands, derivatives)
        for n in range(1, order + 1):
            factor *= shrink
            for q in range(n + 1):
                derivatives[n * (n + 1) // 2 + q] *= factor

    def overlaps(self, const double[:, ::1] gaussians):
        """(gaussian, band): the PSF smoothed by each covariance, at each offset. Rows are x, y, xx, xy, yy."""
        cdef double mixture[MOST_BANDS]
        cdef double derivatives[DERIVATIVES]
        if gaussians.shape[1] != 5:
            raise ValueError("a Gaussian is x, y, xx, xy and yy")
        result = np.zeros((gaussians.shape[0], self.levels[0].count))
        cdef double[:, ::1] out = result
        memset(mixture, 0, sizeof(mixture))
        for k in range(gaussians.shape[0]):
            self.overlap((<const Gaussian *>&gaussians[k, 0])[0], 0, mixture, &out[k, 0], derivatives)
        return result
