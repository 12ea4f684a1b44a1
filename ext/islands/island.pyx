# An island: a window of the residual, the components in it, and the bookkeeping that keeps the two in step.
#
# Gains jump at a facet's edge, so the window has one view for each facet in it: the residual as imaged with that
# facet's gains. A component is fitted in its own view, and appears in another times the two facets' coupling.

cdef enum:  # the columns of a table of components
    X, Y, XX, XY, YY, FREE, VIEW, FLUX  # FLUX is the first of the apparent fluxes in the bands

COLUMNS = {"x": X, "y": Y, "xx": XX, "xy": XY, "yy": YY, "free": FREE, "view": VIEW, "flux": FLUX}

cdef enum:  # what may be done on a pixel
    FORBIDDEN  # outside the user's mask
    BLANK  # off the image, or with no data
    OTHERS  # it belongs to another island: our Gaussians may reach it, but have no centre there
    OWN
    INVITED  # our own, and in the user's mask

PIXEL_STATES = {"forbidden": FORBIDDEN, "blank": BLANK, "others": OTHERS, "own": OWN, "invited": INVITED}

cdef enum:
    MOST_SCALES = 32
    MOST_TERMS = 16
    DIRECT_PIXELS = 900  # with more lit, an FFT is faster

cdef double FWHM = 2.3548200450309493  # of a Gaussian of unit variance
cdef double WINDOW_ROOM = 2.6  # sigmas of a Gaussian that must lie in the window
cdef double MASK_ROOM = 3.0  # and in the user's mask


@cython.final
cdef class Rules:
    """What islands under one PSF have in common. See `stages/deconvolve/solvers/problem.py`."""

    cdef int bands, scales, terms, most_steps, most_free
    cdef bint polarised, movable, resolves
    cdef double beam_variance, ladder, seed_sigmas, mask_sigmas, keep_sigmas, least_noise
    cdef double share[MOST_BANDS]
    cdef double usual[MOST_BANDS]
    cdef double polynomials[MOST_TERMS][MOST_BANDS]
    cdef double spreads[MOST_TERMS]
    cdef double variances[MOST_SCALES]
    cdef double responses[MOST_SCALES]
    cdef double noise_factors[MOST_SCALES]

    def __init__(self, *, share, usual, polynomials, spreads, variances, responses, noise_factors, polarised,
                 movable, resolves, beam_variance, ladder, seed_sigmas, mask_sigmas, keep_sigmas, least_noise,
                 most_steps, most_free):
        self.bands, self.scales, self.terms = len(share), len(variances), min(len(spreads), MOST_TERMS)
        if self.bands > MOST_BANDS or not 0 < self.scales <= MOST_SCALES:
            raise ValueError(f"there may be at most {MOST_BANDS} bands, and from 1 to {MOST_SCALES} scales")
        for band in range(self.bands):
            self.share[band], self.usual[band] = share[band], usual[band]
        for term in range(self.terms):
            self.spreads[term] = spreads[term]
            for band in range(self.bands):
                self.polynomials[term][band] = polynomials[term][band]
        for scale in range(self.scales):
            self.variances[scale], self.responses[scale] = variances[scale], responses[scale]
            self.noise_factors[scale] = noise_factors[scale]
        self.polarised, self.movable, self.resolves, self.least_noise = polarised, movable, resolves, least_noise
        self.beam_variance, self.ladder, self.most_steps, self.most_free = beam_variance, ladder, most_steps, most_free
        self.seed_sigmas, self.mask_sigmas, self.keep_sigmas = seed_sigmas, mask_sigmas, keep_sigmas


cdef inline Gaussian as_drawn(const double *row) noexcept nogil:
    return Gaussian(row[X], row[Y], row[XX] + SEED, row[XY], row[YY] + SEED)


@cython.final
cdef class Island:
    """
    residual : (view * band, y, x) from `planes`, sharpened once, in apparent Jy/beam. It is changed in place.
    coupling : (view, view)
    views, states : (y, x) uint8; the view of each pixel's own facet, and one of PIXEL_STATES
    components : (component, FLUX + band), as in COLUMNS; the residual is that of these
    capacity : the most components that there may be at any time
    by_fft : takes images of the window, (band, y, x), to their convolution with the sharpened PSF
    noise : in the wide-band image; floor : no fainter residual is modelled; sign : of new flux, or 0 for either
    """

    cdef Rules rules
    cdef PsfPyramid psf
    cdef Planes residual, change, response
    cdef const double[:, ::1] coupling
    cdef const uint8_t[:, ::1] views, states
    cdef readonly object sharpened
    cdef object by_fft, change_array, response_array
    cdef double *rows  # the components as they are
    cdef double *drawn  # and as the residual has them
    cdef double *first  # and as they came
    cdef float *room  # pixels to the nearest that is forbidden; none if there is no such pixel
    cdef int count, drawn_count, first_count, capacity, columns, bands, width, height, view_count, sign
    cdef double noise, floor

    def __cinit__(self, Rules rules not None, PsfPyramid psf not None, residual, const double[:, ::1] coupling,
                  const uint8_t[:, ::1] views, const uint8_t[:, ::1] states, const double[:, ::1] components,
                  int capacity, by_fft, double noise, double floor, int sign):
        self.rules, self.psf, self.sharpened, self.residual = rules, psf, residual, planes_of(residual)
        self.coupling, self.views, self.states, self.by_fft = coupling, views, states, by_fft
        self.bands, self.view_count, self.columns = rules.bands, coupling.shape[0], FLUX + rules.bands
        self.width, self.height = self.residual.width, self.residual.height
        self.count = self.drawn_count = self.first_count = components.shape[0]
        self.capacity, self.noise, self.floor, self.sign = max(capacity, self.count), noise, floor, sign
        self.change_array = planes(self.bands, self.height, self.width)
        self.response_array = planes(self.bands, self.height, self.width)
        self.change, self.response = planes_of(self.change_array), planes_of(self.response_array)
        if not (
            self.residual.count == self.view_count * self.bands and coupling.shape[1] == self.view_count
            and views.shape[0] == states.shape[0] == self.height and views.shape[1] == states.shape[1] == self.width
            and components.shape[1] == self.columns and holds_lags(&self.change, &psf.levels[0], &self.response, 0, 0)
        ):
            raise ValueError("the arrays of an island do not fit each other")
        self.rows = <double *>zeros(3 * self.capacity * self.columns, sizeof(double))
        self.drawn, self.first = self.rows + self.capacity * self.columns, self.rows + 2 * self.capacity * self.columns
        self.check(components)
        if self.count:
            for table in range(3):
                memcpy(self.row(table * self.capacity), &components[0, 0], self.count * self.columns * sizeof(double))
        self.measure_room()

    def __dealloc__(self):
        free(self.rows)
        free(self.room)

    cdef int check(self, const double[:, ::1] components) except -1:
        cdef int k
        for k in range(components.shape[0]):
            if not (0 <= components[k, VIEW] < self.view_count and self.is_inside(components[k, X], components[k, Y])
                    and 0 <= components[k, XX] + components[k, YY] < 1e12):
                raise ValueError("a component lies outside its island")
        return 0

    cdef int measure_room(self) except -1:
        """Chessboard distances, in two passes. It also checks the views."""
        cdef int x, y, k, step, width = self.width
        cdef bint bounded = False
        cdef float *here
        for y in range(self.height):
            for x in range(width):
                bounded |= self.states[y, x] == FORBIDDEN
                if self.views[y, x] >= self.view_count:
                    raise ValueError("a pixel belongs to no view")
        if not bounded:
            return 0
        self.room = <float *>zeros(width * self.height, sizeof(float))
        for k in range(width * self.height):
            self.room[k] = 0 if self.states[k // width, k % width] == FORBIDDEN else 1e6
        for step in range(1, -2, -2):
            for k in range(width * self.height):
                y, x = (k if step > 0 else width * self.height - 1 - k) // width, k % width
                x = x if step > 0 else width - 1 - x
                here = self.room + y * width + x
                if 0 < x < width - 1 and 0 < y < self.height - 1:
                    here[0] = min(here[0], 1 + min(here[-step], here[-step * width - 1], here[-step * width],
                                                   here[-step * width + 1]))
        return 0

    cdef inline double *row(self, int k) noexcept nogil:
        return self.rows + k * self.columns

    cdef inline Planes view(self, double number) noexcept nogil:
        return some_planes(&self.residual, <int>number * self.bands, self.bands)

    cdef inline bint is_inside(self, double x, double y) noexcept nogil:
        return -0.5 < x < self.width - 0.5 and -0.5 < y < self.height - 0.5

    cdef inline bint owns(self, double x, double y) noexcept nogil:
        return self.is_inside(x, y) and self.states[<int>(y + 0.5), <int>(x + 0.5)] >= OWN

    cdef double widest(self, double x, double y) noexcept nogil:
        """The largest variance for which there is room at a place inside."""
        cdef double sigma = min(x, y, self.width - 1 - x, self.height - 1 - y) / WINDOW_ROOM
        if self.room != NULL:
            sigma = min(sigma, (self.room[<int>(y + 0.5) * self.width + <int>(x + 0.5)] - 1) / MASK_ROOM)
        return max(sigma, 0.0) ** 2

    cdef bint draw_change(self, const double *before, int count_before, int view) noexcept nogil:
        """Into `change`: the components of one view, less the table `before`. Returns whether they differ."""
        cdef int k, y
        cdef bint differs = False, was, stays
        cdef const double *now
        cdef const double *then
        cdef double difference[MOST_BANDS]
        memset(self.change.data, 0, self.change.plane * self.bands * sizeof(float))
        for k in range(max(self.count, count_before)):
            now, then = self.row(k), before + k * self.columns
            was, stays = k < count_before and then[VIEW] == view, k < self.count and now[VIEW] == view
            if was and stays and memcmp(now, then, sizeof(Gaussian)) == 0:
                if memcmp(now + FLUX, then + FLUX, self.bands * sizeof(double)) != 0:
                    for y in range(self.bands):
                        difference[y] = now[FLUX + y] - then[FLUX + y]
                    draw(&self.change, as_drawn(now), difference, 1)
                    differs = True
                continue
            if was:
                draw(&self.change, as_drawn(then), then + FLUX, -1)
            if stays:
                draw(&self.change, as_drawn(now), now + FLUX, 1)
            differs |= was or stays
        return differs

    cdef double redraw(self) except? -1 nogil:
        """Bring the residual up to date with the components. Returns the fall in chi^2."""
        cdef int view, other, band, y, x
        cdef double gain = 0
        cdef float *target
        cdef const float *response
        cdef const float *change
        cdef vf products, factor, before, after
        for view in range(self.view_count):
            if not self.draw_change(self.drawn, self.drawn_count, view):
                continue
            if count_lit(&self.change) <= DIRECT_PIXELS:
                convolve_directly(&self.change, &self.psf.levels[0], &self.response, 0, 0)
            else:
                with gil:
                    self.response_array[...] = self.by_fft(self.change_array)
            for other in range(self.view_count):
                factor = splat(self.coupling[view, other])
                for band in range(self.bands):
                    for y in range(self.height):
                        target, products = row_of(&self.residual, other * self.bands + band, y), splat(0)
                        response, change = row_of(&self.response, band, y), row_of(&self.change, band, y)
                        for x in range(0, self.width, 8):
                            before = load(target + x)
                            after = before - factor * load(response + x)
                            store(target + x, after)
                            products = products + load(change + x) * (before + after)
                        gain += self.rules.share[band] * total(products) * (other == view)
        self.drawn_count = self.count
        memcpy(self.drawn, self.rows, self.count * self.columns * sizeof(double))
        return gain

    cdef bint has_flux(self, const double *row) noexcept nogil:
        cdef int band
        for band in range(self.bands):
            if row[FLUX + band] != 0:
                return True
        return False

    cdef void drop_empty(self) noexcept nogil:
        """Only while the residual is up to date, or will not be used again."""
        cdef int k, kept = 0
        for k in range(self.count):
            if self.has_flux(self.row(k)):
                if kept < k:
                    memcpy(self.row(kept), self.row(k), self.columns * sizeof(double))
                kept += 1
        self.count = kept

    cdef void tidy(self) noexcept nogil:
        """`drop_empty` after `redraw`."""
        self.drop_empty()
        self.drawn_count = self.count
        memcpy(self.drawn, self.rows, self.count * self.columns * sizeof(double))

    def components(self):
        """A copy of the table."""
        table = np.empty((self.count, self.columns))
        cdef double[:, ::1] out = table
        if self.count:
            memcpy(&out[0, 0], self.rows, self.count * self.columns * sizeof(double))
        return table

    def replace(self, const double[:, ::1] components):
        """Take these components in place of the present ones, and bring the residual up to date."""
        if components.shape[1] != self.columns:
            raise ValueError("the table has other bands")
        self.check(components)
        cdef double *old = self.rows
        cdef double *drawn = self.drawn
        cdef double *first = self.first
        cdef int capacity = max(self.capacity, 2 * <int>components.shape[0])
        self.rows = <double *>zeros(3 * capacity * self.columns, sizeof(double))
        self.drawn, self.first = self.rows + capacity * self.columns, self.rows + 2 * capacity * self.columns
        memcpy(self.drawn, drawn, self.drawn_count * self.columns * sizeof(double))
        memcpy(self.first, first, self.first_count * self.columns * sizeof(double))
        free(old)
        self.capacity, self.count = capacity, components.shape[0]
        if self.count:
            memcpy(self.rows, &components[0, 0], self.count * self.columns * sizeof(double))
        with nogil:
            self.redraw()
            self.tidy()

    def update(self):
        """Bring the residual up to date, which `solve` leaves undone after a last small step."""
        with nogil:
            self.redraw()

    def changes(self):
        """For each view, the drawing of all that has changed, (band, y, x) from `planes`, or None."""
        cdef int view
        cdef bint differs
        found = []
        for view in range(self.view_count):
            with nogil:
                differs = self.draw_change(self.first, self.first_count, view)
            found.append(planes(self.bands, self.height, self.width) if differs else None)
            if differs:
                found[view][...] = self.change_array
        return found

    def measure(self):
        """(component, band): the residual under each."""
        cdef double mixture[MOST_BANDS]
        cdef double derivatives[DERIVATIVES]
        cdef Planes view
        result = np.zeros((self.count, self.bands))
        cdef double[:, ::1] out = result
        memset(mixture, 0, sizeof(mixture))
        for k in range(self.count):
            view = self.view(self.row(k)[VIEW])
            sum_under(&view, as_drawn(self.row(k)), 0, mixture, &out[k, 0], derivatives)
        return result
