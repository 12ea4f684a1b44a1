"""Runs of pixels painted on a box of an image, which starts at (x0, y0). A run is a row (y, x0, x1, facet)."""

from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memset


def paint_values(const int32_t[:, ::1] runs not None, const int32_t[::1] values not None, Py_ssize_t x0, Py_ssize_t y0,
                 int32_t[:, ::1] image not None):
    """Each pixel gets its facet's value, or the last one if it is in no run. The runs are sorted and disjoint."""
    cdef Py_ssize_t width = image.shape[1], last = values.shape[0] - 1, run = 0, row, x, start, end
    cdef int32_t *line
    cdef int32_t value, background
    if runs.shape[1] != 4 or last < 0:
        raise ValueError("a run is four numbers, and there is at least one value")
    background = values[last]
    with nogil:
        for row in range(image.shape[0] if width else 0):
            line, end = &image[row, 0], 0
            while run < runs.shape[0] and runs[run, 0] <= y0 + row:
                if runs[run, 0] == y0 + row and 0 <= runs[run, 3] < last:
                    start, value = min(max(runs[run, 1] - x0, end), width), values[runs[run, 3]]
                    for x in range(end, start):
                        line[x] = background
                    end = min(max(runs[run, 2] - x0, start), width)
                    for x in range(start, end):
                        line[x] = value
                run += 1
            for x in range(end, width):
                line[x] = background


def paint_grown(const int32_t[:, ::1] runs not None, Py_ssize_t reach, uint8_t value, Py_ssize_t x0, Py_ssize_t y0,
                uint8_t[:, ::1] image not None):
    """Sets the pixels that lie within `reach` of a run, in x and in y, to `value`."""
    cdef Py_ssize_t run, row, start, end, y
    if runs.shape[1] != 4:
        raise ValueError("a run is four numbers")
    with nogil:
        for run in range(runs.shape[0]):
            start, end = max(runs[run, 1] - x0 - reach, 0), min(runs[run, 2] - x0 + reach, image.shape[1])
            y = runs[run, 0] - y0
            if start < end:
                for row in range(max(y - reach, 0), min(y + reach + 1, image.shape[0])):
                    memset(&image[row, start], value, end - start)
