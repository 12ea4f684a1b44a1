/* The vectorised part of ingest: samples that need no flagging, in the usual layout of a Measurement Set. */

#include <stddef.h>
#include <stdint.h>
#include <string.h>

typedef float floats __attribute__((vector_size(16), aligned(4), may_alias));
typedef int32_t masks __attribute__((vector_size(16), aligned(1), may_alias));

/* Takes four adjacent channels of the correlations 00, 01, 10, 11, and writes them at `channel` of the outputs.
 * Returns 0 if anything in them is flagged, not finite or of extreme weight; the outputs are then to be overwritten. */
static inline int convert_if_clean(const float *data, const uint8_t *flag, const float *weight, ptrdiff_t weight_step,
                                   float *const *planes, float *stokes_weight, ptrdiff_t channel) {
    const floats *d = (const floats *) data;
    floats w[4];
    for (int k = 0; k < 4; k++) w[k] = *(const floats *) (weight + k * weight_step);
    masks bad = *(const masks *) flag;
    if (bad[0]) return 0;
    floats zero_if_finite = {0};
    for (int pair = 0; pair < 2; pair++, d += 4) {
        floats v00 = {d[0][0], d[0][1], d[2][0], d[2][1]}, v01 = {d[0][2], d[0][3], d[2][2], d[2][3]};
        floats v10 = {d[1][0], d[1][1], d[3][0], d[3][1]}, v11 = {d[1][2], d[1][3], d[3][2], d[3][3]};
        floats parallel = 0.5f * (v00 + v11), cross = 0.5f * (v01 + v10), twisted = 0.5f * (v01 - v10);
        floats difference = 0.5f * (v00 - v11), probe = (parallel + difference) + (cross + twisted);
        ptrdiff_t at = 2 * channel + 4 * pair;
        *(floats *) (planes[0] + at) = parallel;
        *(floats *) (planes[1] + at) = difference;
        *(floats *) (planes[2] + at) = cross;
        floats swapped = {twisted[1], twisted[0], twisted[3], twisted[2]};
        *(floats *) (planes[3] + at) = swapped * (floats) {1, -1, 1, -1};
        zero_if_finite += probe - probe;
    }
    masks good = zero_if_finite == 0;
    for (int k = 0; k < 4; k++) good &= (w[k] > 1e-18f) & (w[k] < 1e18f);
    floats w00 = {w[0][0], w[1][0], w[2][0], w[3][0]}, w11 = {w[0][3], w[1][3], w[2][3], w[3][3]};
    *(floats *) (stokes_weight + channel) = 4 * w00 * w11 / (w00 + w11);
    bad |= ~good;
    uint64_t halves[2];
    memcpy(halves, &bad, sizeof bad);
    return !(halves[0] | halves[1]);
}

/* The largest magnitude among `count` finite floats, whose bits order as integers do. Adds to `*alike` the number of
 * those that have the same magnitude in `others`. */
static inline float largest_part(const float *values, const float *others, ptrdiff_t count, int32_t *alike) {
    int32_t largest = 0, found = 0;
    for (ptrdiff_t k = 0; k < count; k++) {
        int32_t value, other;
        memcpy(&value, values + k, 4);
        memcpy(&other, others + k, 4);
        value &= INT32_MAX;
        found += value == (other & INT32_MAX);
        largest = value > largest ? value : largest;
    }
    *alike += found;
    float result;
    memcpy(&result, &largest, 4);
    return result;
}

/* The largest of `count` weights. Makes `seen` non-zero wherever a weight is. */
static inline float largest_weight(const float *weights, int32_t *seen, ptrdiff_t count) {
    int32_t largest = 0;
    for (ptrdiff_t k = 0; k < count; k++) {
        int32_t weight;
        memcpy(&weight, weights + k, 4);
        seen[k] |= weight;
        largest = weight > largest ? weight : largest;
    }
    float result;
    memcpy(&result, &largest, 4);
    return result;
}
