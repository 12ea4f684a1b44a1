"""The per-sample loops of ingest."""

from libc.float cimport FLT_MAX, FLT_MIN
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

cdef extern from *:
    """
    #include <stdint.h>
    static inline uint64_t folded_product(uint64_t a, uint64_t b) {
        __uint128_t product = (__uint128_t) a * b;
        return (uint64_t) product ^ (uint64_t) (product >> 64);
    }
    #define STEP_A 0x9E3779B97F4A7C15ULL
    #define STEP_B 0xB7E151628AED2A6BULL
    """
    uint64_t folded_product(uint64_t a, uint64_t b) noexcept nogil
    const uint64_t STEP_A, STEP_B

cdef extern from "clean_samples.h":
    bint convert_if_clean(
        const float*, const uint8_t*, const float*, Py_ssize_t, float**, float*, Py_ssize_t
    ) noexcept nogil
    float largest_part(const float*, const float*, Py_ssize_t, int32_t*) noexcept nogil
    float largest_weight(const float*, int32_t*, Py_ssize_t) noexcept nogil


def hash_rows(const uint8_t[:, ::1] cells, const int64_t[::1] rows, uint64_t salt):
    """A sum of one hash per row, so that it is the same however the rows are ordered or split. Not cryptographic."""
    cdef Py_ssize_t row, at, length = cells.shape[1], whole = length - length % 16
    cdef uint64_t total = 0, state, key_a, key_b
    cdef uint64_t words[2]
    cdef const uint8_t* cell
    with nogil:
        for row in range(cells.shape[0]):
            cell, state, key_a, key_b = &cells[row, 0], salt, STEP_A, STEP_B
            for at in range(0, whole, 16):
                memcpy(words, cell + at, 16)
                state += folded_product(words[0] ^ key_a, words[1] ^ key_b)
                key_a += STEP_A
                key_b += STEP_B
            if whole < length:
                words[0] = words[1] = 0
                memcpy(words, cell + whole, length - whole)
                state += folded_product(words[0] ^ key_a, words[1] ^ key_b)
            total += folded_product(state ^ STEP_A, STEP_B * (<uint64_t> rows[row] + 1))
    return total


cdef inline bint positive(float value) noexcept nogil:
    return FLT_MIN <= value <= FLT_MAX


cdef inline bint half_sum_and_difference(const float* a, const float* b, float* result) noexcept nogil:
    """Fills four floats, and says whether they are finite."""
    cdef float half = 0.5
    result[0], result[1] = half * a[0] + half * b[0], half * a[1] + half * b[1]
    result[2], result[3] = half * a[0] - half * b[0], half * a[1] - half * b[1]
    return (result[0] - result[0]) + (result[1] - result[1]) == 0


def to_stokes(
    const float[:, :, ::1] data,
    const uint8_t[:, :, :] flag,
    const float[:, :, :] weight,
    const int32_t[::1] hands,
    const int32_t[::1] channels,
    const int64_t[::1] places,
    const int64_t[:, ::1] spans,
    float[:, :, ::1] values,
    float[:, ::1] stokes_weight,
    uint8_t[:, ::1] cross_flags,
    int32_t[:, ::1] counts,
    float[:, ::1] peaks,
    int32_t[::1] seen,
):
    """Turn rows as a Measurement Set holds them into Stokes visibilities. Complex numbers are pairs of floats.

    `data` is (row, stored chan, 2 corr), and `flag` and `weight` are (row, stored chan, corr). `hands` are the
    positions of the matrix elements 00, 11, 01 and 10, or of the first two or one. Row r goes to row `places[r]` of the
    outputs, whose channels are `channels`; only those from `spans[place, 0]` up to `spans[place, 1]` are used.

    Fills `values`, (hand, place, 2 chan) in the order of PAULI_ORDER; `stokes_weight` and `cross_flags`, (place, chan);
    and `counts`, (place, 5): the samples that are unflagged, also finite, also of positive weight, of those the ones
    with bad cross hands, and at least as many as have a parallel hand of exactly zero. `peaks`, (place, 2), gets the
    largest real or imaginary part of Stokes I and the largest weight. `seen`, (chan,), becomes non-zero where any
    sample is usable.
    """
    cdef Py_ssize_t row, place, channel, stored, plane, n_hands = hands.shape[0], n_channels = channels.shape[0]
    cdef Py_ssize_t first = hands[0], second = hands[min(1, n_hands - 1)], third = 0, fourth = 0
    cdef Py_ssize_t flag_step = flag.strides[1], flag_hand = flag.strides[2], data_step = data.shape[2]
    cdef Py_ssize_t weight_step = weight.strides[1] // 4, weight_hand = weight.strides[2] // 4, begin, end
    cdef double scale = 4 if n_hands > 1 else 2
    cdef int32_t clean, unflagged, finite, usable, bad_cross, alike
    cdef const float[::1] zeros = memoryview(bytes(8 * n_channels)).cast("f")
    cdef const float *row_data
    cdef const float *row_weight
    cdef const uint8_t *row_flag
    cdef const float *sample
    cdef const float *weights
    cdef const uint8_t *flags
    cdef float* planes[4]
    cdef float* weight_out
    cdef uint8_t* cross_out
    cdef float parallel[4]
    cdef float cross[4]
    cdef float combined, w1, w2
    if n_hands == 4:
        third, fourth = hands[2], hands[3]
    cdef bint usual_layout = (
        (first, third, fourth, second, data_step, flag_step, flag_hand, weight_hand) == (0, 1, 2, 3, 8, 4, 1, 1)
        and all([channels[channel] == channels[0] + channel for channel in range(n_channels)])
    )
    with nogil:
        for row in range(data.shape[0]):
            place = places[row]
            begin, end = spans[place, 0], spans[place, 1]
            row_data, row_flag, row_weight = &data[row, 0, 0], &flag[row, 0, 0], &weight[row, 0, 0]
            weight_out, cross_out = &stokes_weight[place, 0], &cross_flags[place, 0]
            for plane in range(n_hands):
                planes[plane] = &values[plane, place, 0]
            clean = unflagged = finite = usable = bad_cross = 0
            memset(cross_out, 0, n_channels)
            channel = 0
            while channel < n_channels:
                stored = channels[channel]
                sample = row_data + stored * data_step
                flags = row_flag + stored * flag_step
                weights = row_weight + stored * weight_step
                if (
                    usual_layout and channel % 4 == 0 and begin <= channel <= end - 4
                    and convert_if_clean(sample, flags, weights, weight_step, planes, weight_out, channel)
                ):
                    clean += 4
                    channel += 4
                    continue
                combined = 0
                if begin <= channel < end and not (flags[first * flag_hand] | flags[second * flag_hand]):
                    unflagged += 1
                    if half_sum_and_difference(sample + 2 * first, sample + 2 * second, parallel):
                        finite += 1
                        w1, w2 = weights[first * weight_hand], weights[second * weight_hand]
                        if positive(w1) and positive(w2):
                            combined = <float> min(scale * w1 * w2 / (<double> w1 + w2), FLT_MAX)
                if combined == 0:
                    memset(parallel, 0, 16)
                    memset(cross, 0, 16)
                else:
                    usable += 1
                    if n_hands == 4 and (
                        (flags[third * flag_hand] | flags[fourth * flag_hand])
                        or not (positive(weights[third * weight_hand]) and positive(weights[fourth * weight_hand]))
                        or not half_sum_and_difference(sample + 2 * third, sample + 2 * fourth, cross)
                    ):
                        memset(cross, 0, 16)
                        cross_out[channel] = True
                        bad_cross += 1
                weight_out[channel] = combined
                planes[0][2 * channel], planes[0][2 * channel + 1] = parallel[0], parallel[1]
                if n_hands > 1:
                    planes[1][2 * channel], planes[1][2 * channel + 1] = parallel[2], parallel[3]
                if n_hands == 4:
                    planes[2][2 * channel], planes[2][2 * channel + 1] = cross[0], cross[1]
                    planes[3][2 * channel], planes[3][2 * channel + 1] = cross[3], -cross[2]  # divided by i
                channel += 1
            counts[place, 0], counts[place, 1] = clean + unflagged, clean + finite
            counts[place, 2], counts[place, 3] = clean + usable, bad_cross
            # The row is still in the cache. A hand is zero where the sum and the difference of the two are alike.
            alike = -2 * (n_channels - clean - usable)
            peaks[place, 0] = largest_part(planes[0], planes[1] if n_hands > 1 else &zeros[0], 2 * n_channels, &alike)
            peaks[place, 1] = largest_weight(weight_out, &seen[0], n_channels)
            counts[place, 4] = alike // 2


def keep_rows(uint8_t[:, ::1] cells, const int64_t[::1] kept):
    """Move the rows `kept`, in ascending order, to the front."""
    cdef Py_ssize_t row
    with nogil:
        for row in range(kept.shape[0]):
            if kept[row] != row:
                memcpy(&cells[row, 0], &cells[kept[row], 0], cells.shape[1])
