/* Eight floats at a time. The compiler maps these to SSE2, AVX2 or NEON. */
#ifndef FACETFLOW_VECTOR_H
#define FACETFLOW_VECTOR_H

#include <stddef.h>
#include <string.h>
#if defined(__x86_64__)
#include <immintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))

typedef float vf __attribute__((vector_size(32)));
typedef int vi __attribute__((vector_size(32)));
typedef struct { vf re, im; } cvf;

#if defined(__clang__)
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (vi){__VA_ARGS__})
#endif

INLINE vf splat(float x) { return (vf){x, x, x, x, x, x, x, x}; }
INLINE vf repeat4(float a, float b, float c, float d) { return (vf){a, b, c, d, a, b, c, d}; }
INLINE float lane(vf v, int i) { return v[i]; }

typedef float unaligned_vf __attribute__((vector_size(32), aligned(4), may_alias));
INLINE vf load(const float *p) { return *(const unaligned_vf *)p; }
INLINE void store(float *p, vf v) { *(unaligned_vf *)p = v; }

#if defined(__AVX2__) /* left to itself, the compiler builds these one lane at a time */
#define BLEND(a, b, mask, ...) (vf) _mm256_blend_ps(_mm256_broadcast_ss(a), _mm256_broadcast_ss(b), mask)
#else
#define BLEND(a, b, mask, ...) SHUFFLE(splat(*(a)), splat(*(b)), __VA_ARGS__)
#endif
INLINE vf halves(const float *a, const float *b) { return BLEND(a, b, 0xf0, 0, 1, 2, 3, 12, 13, 14, 15); }
INLINE vf alternate_pairs(const float *a, const float *b) { return BLEND(a, b, 0xcc, 0, 1, 10, 11, 4, 5, 14, 15); }

/* Or the compiler would load the vector again for each product that it is in. */
INLINE vf in_register(vf v) {
#if defined(__AVX2__)
    __asm__("" : "+x"(v));
#endif
    return v;
}

/* p[0] to p[3], each twice */
INLINE vf load_doubled(const float *p) {
#if defined(__AVX2__)
    return (vf)_mm256_permutevar_ps(_mm256_broadcast_ps((const __m128 *)p), _mm256_setr_epi32(0, 0, 1, 1, 2, 2, 3, 3));
#else
    return (vf){p[0], p[0], p[1], p[1], p[2], p[2], p[3], p[3]};
#endif
}

/* A band's part of a row is too short for the CPU to see the stride by itself. Any address is safe. */
INLINE void prefetch(const float *p, int count) {
    for (int i = 0; i < count; i += 16) __builtin_prefetch(p + i);
}

INLINE vf where(vi mask, vf yes, vf no) { return (vf)((mask & (vi)yes) | (~mask & (vi)no)); }
INLINE vf larger(vf a, vf b) { return where(a > b, a, b); }
INLINE vf one_if_positive(vf a) { return where(a > 0, splat(1), splat(0)); }
INLINE int all_at_most(vf a, vf b) {
#if defined(__AVX2__)
    return _mm256_movemask_ps((__m256)(a <= b)) == 255;
#else
    vi holds = a <= b;
    return holds[0] & holds[1] & holds[2] & holds[3] & holds[4] & holds[5] & holds[6] & holds[7];
#endif
}
/* Bit i is set if p[i + 1] differs from p[i], for i < 8. */
INLINE unsigned changes(const int *p) {
    vi differs = (vi)load((const float *)p) != (vi)load((const float *)p + 1);
#if defined(__AVX2__)
    return _mm256_movemask_ps((__m256)differs);
#else
    unsigned bits = 0;
    for (int i = 0; i < 8; i++) bits |= differs[i] & 1 << i;
    return bits;
#endif
}
INLINE float total(vf v) { return ((v[0] + v[4]) + (v[1] + v[5])) + ((v[2] + v[6]) + (v[3] + v[7])); }

INLINE cvf complex_of(vf re, vf im) { return (cvf){re, im}; }
INLINE cvf add(cvf a, cvf b) { return (cvf){a.re + b.re, a.im + b.im}; }
INLINE cvf subtract(cvf a, cvf b) { return (cvf){a.re - b.re, a.im - b.im}; }
INLINE cvf scaled(cvf a, vf s) { return (cvf){a.re * s, a.im * s}; }
INLINE cvf times_i(cvf a) { return (cvf){-a.im, a.re}; }
INLINE cvf times(cvf a, cvf b) { return (cvf){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE cvf times_conj(cvf a, cvf b) { return (cvf){a.re * b.re + a.im * b.im, a.im * b.re - a.re * b.im}; }
INLINE cvf add_times_conj(cvf sum, cvf a, cvf b) {
    return (cvf){sum.re + a.re * b.re + a.im * b.im, sum.im + a.im * b.re - a.re * b.im};
}
INLINE vf norm(cvf a) { return a.re * a.re + a.im * a.im; }

INLINE vf pair_sums(vf a, vf b) {
    return SHUFFLE(a, b, 0, 2, 8, 10, 4, 6, 12, 14) + SHUFFLE(a, b, 1, 3, 9, 11, 5, 7, 13, 15);
}

/* The sums over the lanes of z[0] to z[3], as four interleaved complex numbers. */
INLINE vf totals_of_four(const cvf *z) {
    vf a = pair_sums(pair_sums(z[0].re, z[0].im), pair_sums(z[1].re, z[1].im));
    vf b = pair_sums(pair_sums(z[2].re, z[2].im), pair_sums(z[3].re, z[3].im));
    return SHUFFLE(a, b, 0, 1, 2, 3, 8, 9, 10, 11) + SHUFFLE(a, b, 4, 5, 6, 7, 12, 13, 14, 15);
}

/* Row i of `out`, `stride` floats after the last, gets lane i of in[0] to in[7]; for i < rows. */
INLINE void transpose_to_rows(const vf *in, float *out, ptrdiff_t stride, int rows) {
    vf a[8], b[8];
    for (int i = 0; i < 8; i += 2) {
        a[i] = SHUFFLE(in[i], in[i + 1], 0, 8, 1, 9, 4, 12, 5, 13);
        a[i + 1] = SHUFFLE(in[i], in[i + 1], 2, 10, 3, 11, 6, 14, 7, 15);
    }
    for (int i = 0; i < 4; i++) {
        int from = i / 2 * 4 + i % 2;
        b[2 * i] = SHUFFLE(a[from], a[from + 2], 0, 1, 8, 9, 4, 5, 12, 13);
        b[2 * i + 1] = SHUFFLE(a[from], a[from + 2], 2, 3, 10, 11, 6, 7, 14, 15);
    }
    for (int i = 0; i < 4; i++) {
        if (i < rows) store(out + i * stride, SHUFFLE(b[i], b[i + 4], 0, 1, 2, 3, 8, 9, 10, 11));
        if (i + 4 < rows) store(out + (i + 4) * stride, SHUFFLE(b[i], b[i + 4], 4, 5, 6, 7, 12, 13, 14, 15));
    }
}

/* Adding and then subtracting these rounds to the nearest integer, which is left in the sum's low bits. */
#define ROUNDER_FLOAT 12582912.0f
#define ROUNDER_DOUBLE 6755399441055744.0

INLINE double nearest(double x) { return (x + ROUNDER_DOUBLE) - ROUNDER_DOUBLE; }

/* exp(2 pi i turns), by Taylor series about the nearest quarter turn. */
INLINE cvf phasor(vf turns) {
    vf shifted = turns * 4.0f + ROUNDER_FLOAT;
    vi quarter = (vi)shifted;
    vf x = (turns - (shifted - ROUNDER_FLOAT) * 0.25f) * 6.283185307f, x2 = x * x;
    vf s = x + x * x2 * (-1.0f / 6 + x2 * (1.0f / 120 + x2 * (-1.0f / 5040 + x2 * (1.0f / 362880))));
    vf c = 1.0f + x2 * (-0.5f + x2 * (1.0f / 24 + x2 * (-1.0f / 720 + x2 * (1.0f / 40320))));
    vi swap = ((vi)s ^ (vi)c) & -(quarter & 1);
    return (cvf){(vf)((vi)c ^ swap ^ (((quarter + 1) & 2) << 30)), (vf)((vi)s ^ swap ^ ((quarter & 2) << 30))};
}

/* scale x for eight doubles, less the whole turns, which are taken off before precision drops. */
INLINE vf part_turns(const double *x, double scale) {
    typedef double vd __attribute__((vector_size(32)));
    typedef float half_vf __attribute__((vector_size(16)));
    vd low, high;
    memcpy(&low, x, sizeof low);
    memcpy(&high, x + 4, sizeof high);
    low *= scale;
    high *= scale;
    half_vf a = __builtin_convertvector(low - ((low + ROUNDER_DOUBLE) - ROUNDER_DOUBLE), half_vf);
    half_vf b = __builtin_convertvector(high - ((high + ROUNDER_DOUBLE) - ROUNDER_DOUBLE), half_vf);
    return (vf){a[0], a[1], a[2], a[3], b[0], b[1], b[2], b[3]};
}

/* exp(2 pi i scale x) */
INLINE cvf phasor_of_doubles(const double *x, double scale) { return phasor(part_turns(x, scale)); }

/* sin(2 pi turns) / (2 pi turns) */
INLINE vf sinc(vf turns) {
    vf safe = where(turns * turns > 1e-12f, turns, splat(1e-6f));
    return phasor(safe).im / (safe * 6.283185307f);
}

/* exp(-x) for x >= 0 */
INLINE vf decay(vf x) {
    vf octaves = larger(x * -1.442695041f, splat(-100)), shifted = octaves + ROUNDER_FLOAT;
    vf y = (octaves - (shifted - ROUNDER_FLOAT)) * 0.6931471806f;
    vf series = 1.0f + y * (1.0f + y * (0.5f + y * (1.0f / 6 + y * (1.0f / 24 + y * (1.0f / 120 + y * (1.0f / 720))))));
    return (vf)((vi)series + (((vi)shifted - (vi)splat(ROUNDER_FLOAT)) << 23));
}

#if defined(__x86_64__)
/* Denormals take a hundred cycles on some CPUs. Returns the state to restore. */
INLINE unsigned flush_denormals(void) { unsigned state = _mm_getcsr(); _mm_setcsr(state | 0x8040); return state; }
INLINE void restore_denormals(unsigned state) { _mm_setcsr(state); }
INLINE int has_avx2(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
#else
INLINE unsigned flush_denormals(void) { return 0; }
INLINE void restore_denormals(unsigned state) { (void)state; }
INLINE int has_avx2(void) { return 0; }
#endif

/* Loops over a constant count must unroll, so that their vectors stay in registers. */
#undef CYTHON_INLINE
#define CYTHON_INLINE inline __attribute__((always_inline))

#endif
