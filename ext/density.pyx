"""The per-sample and per-cell loops of weigh.

A sample's cell on the uv plane is (floor(u scale_u), floor(v scale_v)), with u and v in metres and the scales given per
channel, after folding to v >= 0. It is within the Nyquist limit if max(|u|, |v|) is at most that channel's `limits`.
Channels ascend in frequency. A density is (plane, v, u), with u = 0 in its middle column; each channel has its plane.
"""

import numpy as np

from libc.float cimport FLT_MIN
from libc.math cimport INFINITY, M_PI, cos, exp, fabs, sqrt
from libc.stdint cimport int64_t

cdef enum:
    RUN_ROWS = 64  # adjacent rows lie on one track, so most runs of them miss a strip of the density altogether


cdef inline void fold(const double* uvw, double* u, double* v) noexcept nogil:
    cdef double sign = -1 if uvw[1] < 0 or (uvw[1] == 0 and uvw[0] < 0) else 1
    u[0], v[0] = sign * uvw[0], sign * uvw[1]


cdef inline Py_ssize_t round_down(double value) noexcept nogil:
    cdef Py_ssize_t truncated = <Py_ssize_t> value
    return truncated - (value < truncated)


def uv_bounds(const double[:, ::1] uvw):
    """The greatest |u|, and (run, 2): the least and the greatest |v| of each run of rows."""
    result = np.empty(((uvw.shape[0] + RUN_ROWS - 1) // RUN_ROWS, 2))
    cdef double[:, ::1] ranges = result
    cdef Py_ssize_t run, row
    cdef double largest_u = 0, low, high
    with nogil:
        for run in range(ranges.shape[0]):
            low, high = INFINITY, 0
            for row in range(run * RUN_ROWS, min((run + 1) * RUN_ROWS, uvw.shape[0])):
                largest_u = max(largest_u, fabs(uvw[row, 0]))
                low, high = min(low, fabs(uvw[row, 1])), max(high, fabs(uvw[row, 1]))
            ranges[run, 0], ranges[run, 1] = low, high
    return largest_u, result


cdef inline Py_ssize_t first_reaching(const double* scales, Py_ssize_t count, double v, double line) noexcept nogil:
    cdef Py_ssize_t low = 0, high = count, middle
    if v * scales[0] >= line:
        return 0
    while low < high:
        middle = (low + high) // 2
        if v * scales[middle] < line:
            low = middle + 1
        else:
            high = middle
    return low


def add_density(
    const double[:, ::1] uvw,
    const double[:, ::1] v_ranges,
    const float[:, :] weight,
    const int64_t[::1] planes,
    const double[::1] scale_u,
    const double[::1] scale_v,
    const double[::1] limits,
    double[:, :, ::1] strip,
    Py_ssize_t first_line,
):
    """Add weights to `strip`, the lines of a density from `first_line` on. `v_ranges` is from `uv_bounds`."""
    cdef Py_ssize_t run, row, channel, line, channels = weight.shape[1], middle = strip.shape[2] // 2
    cdef Py_ssize_t lines = strip.shape[1]
    cdef double u, v, reach, lowest = scale_v[0], highest = scale_v[channels - 1]
    with nogil:
        for run in range(v_ranges.shape[0]):
            if v_ranges[run, 1] * highest < first_line or v_ranges[run, 0] * lowest >= first_line + lines:
                continue
            for row in range(run * RUN_ROWS, min((run + 1) * RUN_ROWS, uvw.shape[0])):
                fold(&uvw[row, 0], &u, &v)
                reach = max(fabs(u), v)
                for channel in range(first_reaching(&scale_v[0], channels, v, first_line), channels):
                    if reach > limits[channel]:
                        break
                    line = <Py_ssize_t> (v * scale_v[channel]) - first_line
                    if line >= lines:
                        break
                    strip[planes[channel], line, middle + round_down(u * scale_u[channel])] += weight[row, channel]


def cap_lines(
    const float[:, ::1] root_density, double offset, double slope, double cap, Py_ssize_t half, Py_ssize_t first_line,
    float[:, ::1] result,
):
    """Lines of one plane from `first_line` on, with each density raised until its factor is at most cap times the mean.

    A filled cell's factor is 1 / (offset + slope density). The mean is over the filled cells from `half` before it to
    `half` - 1 after it, on both axes. Each sum is taken afresh: a running one would lose small factors beside large.
    """
    cdef Py_ssize_t height = root_density.shape[0], width = root_density.shape[1], line, slot, column, other
    cdef double[:, ::1] factors = np.zeros((2 * half, width))  # the window's lines, in a ring
    cdef double[::1] sums = np.zeros(width + 2 * half), counts = np.zeros(width + 2 * half)
    cdef double root, factor, total, count
    cdef double* column_sums = &sums[half]
    cdef const double* own
    with nogil:
        for other in range(first_line - half, first_line + result.shape[0] + half - 1):
            slot = (other + 2 * half) % (2 * half)
            for column in range(width):
                root = root_density[other, column] if 0 <= other < height else 0
                factor = 1 / (offset + slope * root * root) if root > 0 else 0
                counts[half + column] += <int> (factor > 0) - <int> (factors[slot, column] > 0)
                factors[slot, column] = factor
            line = other - half + 1
            if line < first_line:
                continue
            for column in range(width):
                column_sums[column] = 0
            for slot in range(2 * half):
                own = &factors[slot, 0]
                for column in range(width):
                    column_sums[column] += own[column]
            own = &factors[line % (2 * half), 0]
            for column in range(width):
                result[line - first_line, column] = root_density[line, column]
                if own[column] > 0:
                    total = count = 0
                    for slot in range(column, column + 2 * half):
                        total += sums[slot]
                        count += counts[slot]
                    if own[column] * count > cap * total:
                        result[line - first_line, column] = sqrt(max(count / (cap * total) - offset, 0) / slope)


cdef inline double tukey(double inside, double width) noexcept nogil:
    """For a sample so far inside the edge at which the taper is zero."""
    if inside >= width:
        return 1
    return 0.5 - 0.5 * cos(M_PI * inside / width) if inside > 0 else 0


def apply_weighting(
    const double[:, ::1] uvw,
    const float[:, :] weight,
    const int64_t[::1] planes,
    const double[::1] scale_u,
    const double[::1] scale_v,
    const double[::1] limits,
    const float[:, :, ::1] root_density,
    double offset,
    const double[::1] slopes,
    const double[:, ::1] tapers,
    float[:, ::1] result,
    double[::1] sums,
):
    """result = weight taper / (offset + slope density), or 0 beyond the Nyquist limit. Adds each channel's to `sums`.

    `slopes` is by plane; where it is 0 the density is not read. `tapers` is (chan, 5), or has no rows: the factor a of
    exp(-a (u^2 + v^2)), then the edge and the width of the inner Tukey taper, and of the outer one, in metres.
    Returns the number of samples that have lost their weight to the Nyquist limit alone.
    """
    cdef Py_ssize_t row, channel, line, plane, beyond = 0, middle = root_density.shape[2] // 2
    cdef double u, v, reach, value, root, distance = 0
    cdef bint tapered = tapers.shape[0] > 0
    cdef float rounded
    with nogil:
        for row in range(uvw.shape[0]):
            fold(&uvw[row, 0], &u, &v)
            reach = max(fabs(u), v)
            if tapered:
                distance = sqrt(u * u + v * v)
            for channel in range(weight.shape[1]):
                value, plane = weight[row, channel], planes[channel]
                if tapered:
                    value *= tukey(distance - tapers[channel, 1], tapers[channel, 2])
                    value *= tukey(tapers[channel, 3] - distance, tapers[channel, 4])
                if value > 0 and reach > limits[channel]:
                    value = 0
                    beyond += 1
                elif value > 0:
                    if slopes[plane]:
                        line = <Py_ssize_t> (v * scale_v[channel])
                        root = root_density[plane, line, middle + round_down(u * scale_u[channel])]
                        value /= offset + slopes[plane] * root * root
                    if tapered and tapers[channel, 0]:
                        value *= exp(-tapers[channel, 0] * distance * distance)
                rounded = <float> value if value >= FLT_MIN else 0
                result[row, channel] = rounded
                sums[channel] += rounded
    return beyond
