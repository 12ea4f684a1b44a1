# Images whose rows have spare floats at their end, so that a vector may run over it, and the filters on them.

cdef enum:
    SPARE = 8
    MOST_BANDS = 256

cdef struct Planes:
    float *data
    int count, height, width
    Py_ssize_t row, plane  # strides, in floats


def planes(int count, int height, int width):
    """Zeros, (count, height, width) float32, laid out as every function here needs its images."""
    return np.zeros((count, height, width + SPARE), np.float32)[:, :, :width]


cdef Planes planes_of(float[:, :, :] array) except *:
    cdef Planes image
    image.count, image.height, image.width = array.shape[0], array.shape[1], array.shape[2]
    image.row, image.plane = array.strides[1] // 4, array.strides[0] // 4
    # Of an array with one row in all, NumPy gives a stride that does not show the spare columns.
    lacks_spare = image.row < image.width + SPARE and image.count * image.height > 1
    if min(image.count, image.height, image.width) < 1 or array.strides[2] != 4 or lacks_spare:
        raise ValueError("images must come from planes(), and not be empty")
    image.data = &array[0, 0, 0]
    return image


cdef void *zeros(size_t count, size_t size) except NULL nogil:
    cdef void *memory = calloc(count + 1, size)
    if memory == NULL:
        with gil:
            raise MemoryError()
    return memory


cdef int allocate(Planes *image, int count, int height, int width) except -1 nogil:
    image.count, image.height, image.width = count, height, width
    image.row = width + SPARE
    image.plane = image.row * height
    image.data = <float *>zeros(image.plane * count, sizeof(float))
    return 0


cdef inline float *row_of(const Planes *image, int plane, int y) noexcept nogil:
    return image.data + plane * image.plane + y * image.row


cdef inline Planes some_planes(const Planes *image, int first, int count) noexcept nogil:
    cdef Planes part = image[0]
    part.data, part.count = row_of(image, first, 0), count
    return part


cdef int filter_planes(const Planes *source, Planes *target, const float *taps, int radius, int step, int x0,
                       int y0) except -1 nogil:
    """target(y, x) = sum over j, i of taps[j] taps[i] source(y0 + step y + j - radius, x0 + step x + i - radius).

    The source is 0 beyond its edges.
    """
    cdef int span = step * (target.width - 1) + 1, plane, y, x, j, first, last, middle
    cdef int left = max(0, x0 - radius), right = min(source.width, x0 + span + radius)
    cdef int length = span + 2 * radius + 2 * SPARE
    cdef float *line = <float *>zeros(2 * length, sizeof(float))
    cdef float *dense = line + length
    cdef float *columns = line + radius - x0
    cdef float *out
    cdef const float *top
    cdef vf gathered
    for plane in range(target.count):
        for y in range(target.height):
            middle = y0 + step * y
            first, last = max(0, radius - middle), min(2 * radius + 1, source.height + radius - middle)
            top = row_of(source, plane, middle - radius)
            for x in range(left, right, 8):
                gathered = splat(0)
                for j in range(first, last):
                    gathered = gathered + splat(taps[j]) * load(top + j * source.row + x)
                store(columns + x, gathered)
            if left < right:
                store(columns + right, splat(0))
            for x in range(0, span, 8):
                gathered = splat(0)
                for j in range(2 * radius + 1):
                    gathered = gathered + splat(taps[j]) * load(line + x + j)
                store(dense + x, gathered)
            out = row_of(target, plane, y)
            if step == 1:
                memcpy(out, dense, span * sizeof(float))
            else:
                for x in range(target.width):
                    out[x] = dense[step * x]
    free(line)
    return 0


cdef int blur_planes(const Planes *source, Planes *target, double variance, int step, int x0, int y0) except -1 nogil:
    """`filter_planes` with a Gaussian of unit sum."""
    cdef int radius = <int>(sqrt(2 * FAR_EXPONENT * variance)), i
    cdef float *taps = <float *>zeros(2 * radius + 1, sizeof(float))
    cdef double whole = 0
    for i in range(2 * radius + 1):
        taps[i] = exp(-(i - radius) * (i - radius) / (2 * variance + 1e-30))
        whole += taps[i]
    for i in range(2 * radius + 1):
        taps[i] /= whole
    filter_planes(source, target, taps, radius, step, x0, y0)
    free(taps)
    return 0


def filter_images(source, target, const float[::1] taps, int x0, int y0):
    """Filter along both axes. Pixel (0, 0) of `target` lies on pixel (x0, y0) of `source`."""
    cdef Planes given = planes_of(source), wanted = planes_of(target)
    if given.count != wanted.count or taps.shape[0] % 2 == 0:
        raise ValueError("the planes must be as many, and the taps odd in number")
    with nogil:
        filter_planes(&given, &wanted, &taps[0], taps.shape[0] // 2, 1, x0, y0)


def blur_images(source, target, double variance, int step, int x0, int y0):
    """Smooth by a Gaussian, and keep every `step`th pixel from (x0, y0) on."""
    cdef Planes given = planes_of(source), wanted = planes_of(target)
    if given.count != wanted.count or step < 1 or not variance >= 0:
        raise ValueError("the planes must be as many, the step positive and the variance not negative")
    with nogil:
        blur_planes(&given, &wanted, variance, step, x0, y0)


cdef Py_ssize_t count_lit(const Planes *image) noexcept nogil:
    """The pixels of the fullest plane that are not 0."""
    cdef Py_ssize_t most = 0, count
    cdef int plane, y, x
    cdef const float *pixels
    for plane in range(image.count):
        count = 0
        for y in range(image.height):
            pixels = row_of(image, plane, y)
            for x in range(image.width):
                count += pixels[x] != 0
        most = max(most, count)
    return most


cdef int convolve_directly(const Planes *source, const Planes *psf, Planes *target, int x0, int y0) except -1 nogil:
    """target = source convolved with the PSF, for a source with few pixels lit. It starts at (x0, y0) of the target."""
    cdef Py_ssize_t pixels = count_lit(source), lit, k
    cdef Py_ssize_t *places = <Py_ssize_t *>zeros(pixels, sizeof(Py_ssize_t))
    cdef float *values = <float *>zeros(pixels, sizeof(float))
    cdef int middle = psf.width // 2, plane, y, x, j, rows
    cdef const float *corner
    cdef vf sums[4]
    cdef vf value
    for plane in range(source.count):
        lit = 0
        for y in range(source.height):
            corner = row_of(source, plane, y)
            for x in range(source.width):
                if corner[x] != 0:
                    places[lit], values[lit] = -(y + y0) * psf.row - (x + x0), corner[x]
                    lit += 1
        for y in range(0, target.height, 4):
            rows = min(4, target.height - y)
            for x in range(0, target.width, 8):
                corner = row_of(psf, plane, middle + y) + middle + x
                for j in range(4):
                    sums[j] = splat(0)
                for k in range(lit):
                    value = splat(values[k])
                    for j in range(4):
                        sums[j] = sums[j] + value * load(corner + places[k] + j * psf.row)
                for j in range(rows):
                    store(row_of(target, plane, y + j) + x, sums[j])
    free(places)
    free(values)
    return 0


cdef bint holds_lags(const Planes *source, const Planes *psf, const Planes *target, int x0, int y0) noexcept nogil:
    """Whether `convolve_directly` stays inside the PSF's array; it reads three rows more than it writes."""
    cdef int longest = max(x0 + source.width, y0 + source.height, target.width - x0, target.height + 3 - y0)
    return psf.width == psf.height and psf.count == source.count == target.count and longest <= psf.width // 2


def convolve(source, psf, target, int x0, int y0):
    """See `convolve_directly`. The PSF must be wide enough for every lag, and three pixels more."""
    cdef Planes given = planes_of(source), kernel = planes_of(psf), wanted = planes_of(target)
    if not holds_lags(&given, &kernel, &wanted, x0, y0):
        raise ValueError("the PSF is too small, or has other bands")
    with nogil:
        convolve_directly(&given, &kernel, &wanted, x0, y0)
