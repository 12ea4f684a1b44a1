# The sizes of the gridder's fixed arrays. Python imports the `cpdef` ones from the built module.

cpdef enum:
    MAX_NODES = 16  # along time, and in one piece of the frequency axis
    MAX_CHANNELS = 128  # in one chunk
    TAPS = 6  # the kernel's width in grid cells
    TAP_TERMS = 4  # of a tap's power series: so many even powers, and so many odd
    MAX_PLANES = 16  # of the w term's series
    BESSEL_TERMS = 14  # of the power series of each plane's Bessel function
    MAX_SPECTRA = 8  # basis spectra that one grid holds
    FILTER_CELLS = 16  # the width, less one, of the filter that undoes the kernel's taper on a component grid

cdef enum:
    HALF_TAPS = TAPS // 2
    MAX_PAIRS = MAX_PLANES // 2  # planes are interleaved two by two, so that a row of the kernel is three whole vectors
    MAX_SPAN_ROWS = 256
    MAX_STOKES = 4


cdef int require(bint holds, str what) except -1:
    """The loops run with no bounds checks, so every entry point first checks the shapes that it is given."""
    if not holds:
        raise ValueError(f"the gridder needs {what}")
    return 0


cdef bint all_below(const int32_t[::1] indices, Py_ssize_t end) noexcept nogil:
    cdef Py_ssize_t i
    cdef uint32_t largest = 0
    for i in range(indices.shape[0]):
        largest = max(largest, <uint32_t>indices[i])  # a negative index becomes a huge one
    return indices.shape[0] == 0 or largest < end


cdef int require_rows(array, Py_ssize_t rows, Py_ssize_t channels, dtype) except -1:
    if (array.shape == (rows, channels) and array.dtype == dtype
            and (array.strides[1] == array.itemsize or channels == 1)):
        return 0
    return require(False, f"a ({rows}, {channels}) {np.dtype(dtype)} array whose channels are contiguous")
