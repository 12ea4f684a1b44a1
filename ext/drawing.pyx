"""Elliptical Gaussians sampled at the centres of pixels.

A Gaussian is a row (x, y, xx, xy, yy): its centre in pixels and its covariance C in square pixels. At an offset d
its value is exp(-q / 2), with q = d^T C^-1 d, and it is cut off where q passes `sigmas` squared.

Along a row of pixels it is a Gaussian in x alone, so the ratio of neighbouring values changes by a constant factor,
and each value costs two products instead of an exponential.
"""

from cython cimport floating
from libc.math cimport ceil, exp, floor, fmax, fmin, sqrt

import numpy as np


cdef inline Py_ssize_t sample_row(const double* gaussian, double sigmas, double y, double x0, double x1,
                                  double* values, double* first) noexcept nogil:
    """Fills `values` from column `first` on, within x0 <= x < x1, and returns how many there are."""
    cdef double dy = y - gaussian[1], slope = gaussian[3] / gaussian[4]
    cdef double middle = gaussian[0] + slope * dy, variance = gaussian[2] - slope * gaussian[3]
    cdef double q = dy * dy / gaussian[4], half_width = sqrt(fmax(sigmas * sigmas - q, 0) * variance)
    first[0] = fmax(ceil(middle - half_width), x0)
    cdef double columns = fmin(floor(middle + half_width) + 1, x1) - first[0], dx = first[0] - middle
    if not (columns > 0 and variance > 0):
        return 0
    cdef double value = exp(-(q + dx * dx / variance) / 2)
    cdef double ratio = exp(-(dx + 0.5) / variance), factor = exp(-1 / variance)
    cdef Py_ssize_t column
    for column in range(<Py_ssize_t>columns):
        values[column] = value
        value *= ratio
        ratio *= factor
    return <Py_ssize_t>columns


def add_gaussians(const double[:, ::1] gaussians, const double[:, ::1] peaks, double sigmas,
                  Py_ssize_t x0, Py_ssize_t y0, floating[:, :, ::1] image):
    """Adds `gaussians`, (n, 5), times `peaks`, (n, plane), to `image`, (plane, y, x), which starts at (x0, y0)."""
    if gaussians.shape[1] != 5 or peaks.shape[0] != gaussians.shape[0] or peaks.shape[1] != image.shape[0]:
        raise ValueError("the shapes of the Gaussians, their peaks and the image do not agree")
    cdef double[::1] buffer = np.empty(image.shape[2] + 1)
    cdef double* values = &buffer[0]
    cdef double first = 0, half_height, low, high, peak
    cdef floating* target
    cdef Py_ssize_t index, row, plane, column, count
    with nogil:
        for index in range(gaussians.shape[0]):
            half_height = sigmas * sqrt(gaussians[index, 4])
            low = fmax(ceil(gaussians[index, 1] - half_height) - y0, 0)
            high = fmin(floor(gaussians[index, 1] + half_height) + 1 - y0, image.shape[1])
            if not low < high:
                continue
            for row in range(<Py_ssize_t>low, <Py_ssize_t>high):
                count = sample_row(&gaussians[index, 0], sigmas, y0 + row, x0, x0 + image.shape[2], values, &first)
                for plane in range(image.shape[0] if count else 0):
                    peak = peaks[index, plane]
                    if peak != 0:
                        target = &image[plane, row, <Py_ssize_t>first - x0]
                        for column in range(count):
                            target[column] += <floating>(peak * values[column])


def pixel_sums(const double[:, ::1] gaussians, double sigmas):
    """(n,): the sum of each of `gaussians`, (n, 5), over the pixels of an image without edges."""
    if gaussians.shape[1] != 5:
        raise ValueError("a Gaussian is five numbers")
    cdef Py_ssize_t index, row, column
    cdef Py_ssize_t width = <Py_ssize_t>(2 * sigmas * sqrt(np.max(np.asarray(gaussians)[:, 2], initial=0))) + 3
    cdef double[::1] values = np.empty(width), sums = np.zeros(gaussians.shape[0])
    cdef double first = 0, half_height, x0, y
    with nogil:
        for index in range(gaussians.shape[0]):
            half_height, y = sigmas * sqrt(gaussians[index, 4]), gaussians[index, 1]
            x0 = floor(gaussians[index, 0] - sigmas * sqrt(gaussians[index, 2]))
            for row in range(<Py_ssize_t>ceil(y - half_height), <Py_ssize_t>floor(y + half_height) + 1):
                for column in range(sample_row(&gaussians[index, 0], sigmas, row, x0, x0 + width, &values[0], &first)):
                    sums[index] += values[column]
    return np.asarray(sums)
