/* The few operations that the compilers' vector extensions lack or compile poorly.
 *
 * As on x86, min and max return their second argument if either is NaN. The kernels rely on it.
 * load_pairs reads two adjacent doubles at each lane's offset. */
#ifndef SM_INSTRUCTIONS_H
#define SM_INSTRUCTIONS_H

#include "../kernels.h"

#define INLINE static inline __attribute__((always_inline))

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef int64_t vec_bits __attribute__((vector_size(8 * LANES)));
typedef float vec_singles __attribute__((vector_size(8 * LANES)));
typedef float half_singles __attribute__((vector_size(4 * LANES)));

/* `a` where the mask is set, else `b`. */
INLINE vec vec_select(vec_bits mask, vec a, vec b) {
    return (vec)((mask & (vec_bits)a) | (~mask & (vec_bits)b));
}

#if LANES >= 4
INLINE __m256d two_pairs(const double *low, const double *high) {
    return _mm256_insertf128_pd(_mm256_castpd128_pd256(_mm_load_pd(low)), _mm_load_pd(high), 1);
}
#endif

#if LANES == 8

INLINE vec vec_min(vec a, vec b) { return _mm512_min_pd(a, b); }
INLINE vec vec_max(vec a, vec b) { return _mm512_max_pd(a, b); }
INLINE vec_singles singles_min(vec_singles a, vec_singles b) { return _mm512_min_ps(a, b); }
INLINE vec_singles singles_max(vec_singles a, vec_singles b) { return _mm512_max_ps(a, b); }
INLINE vec vec_fma(vec a, vec b, vec c) { return _mm512_fmadd_pd(a, b, c); }
INLINE vec vec_sqrt(vec a) { return _mm512_sqrt_pd(a); }
INLINE bool any(vec_bits mask) { return _mm512_movepi64_mask((__m512i)mask) != 0; }
#ifdef SM_EMULATE_AVX512 /* SIMDe lacks this conversion */
INLINE vec widen(half_singles a) { return __builtin_convertvector(a, vec); }
#else
INLINE vec widen(half_singles a) { return _mm512_cvtps_pd(a); }
#endif

INLINE __m512d four_pairs(const double *base, const int64_t *at) {
    return _mm512_insertf64x4(_mm512_castpd256_pd512(two_pairs(base + at[0], base + at[2])),
                              two_pairs(base + at[4], base + at[6]), 1);
}

INLINE void load_pairs(const double *base, const int64_t *at, vec *first, vec *second) {
    __m512d even = four_pairs(base, at), odd = four_pairs(base, at + 1);
    *first = _mm512_unpacklo_pd(even, odd);
    *second = _mm512_unpackhi_pd(even, odd);
}

#elif LANES == 4

INLINE vec vec_min(vec a, vec b) { return _mm256_min_pd(a, b); }
INLINE vec vec_max(vec a, vec b) { return _mm256_max_pd(a, b); }
INLINE vec_singles singles_min(vec_singles a, vec_singles b) { return _mm256_min_ps(a, b); }
INLINE vec_singles singles_max(vec_singles a, vec_singles b) { return _mm256_max_ps(a, b); }
INLINE vec vec_fma(vec a, vec b, vec c) { return _mm256_fmadd_pd(a, b, c); }
INLINE vec vec_sqrt(vec a) { return _mm256_sqrt_pd(a); }
INLINE bool any(vec_bits mask) { return _mm256_movemask_pd((vec)mask) != 0; }
INLINE vec widen(half_singles a) { return _mm256_cvtps_pd(a); }

INLINE void load_pairs(const double *base, const int64_t *at, vec *first, vec *second) {
    __m256d even = two_pairs(base + at[0], base + at[2]);
    __m256d odd = two_pairs(base + at[1], base + at[3]);
    *first = _mm256_unpacklo_pd(even, odd);
    *second = _mm256_unpackhi_pd(even, odd);
}

#else

#ifdef __SSE2__
#include <emmintrin.h>
INLINE vec vec_min(vec a, vec b) { return _mm_min_pd(a, b); }
INLINE vec vec_max(vec a, vec b) { return _mm_max_pd(a, b); }
INLINE vec_singles singles_min(vec_singles a, vec_singles b) { return _mm_min_ps(a, b); }
INLINE vec_singles singles_max(vec_singles a, vec_singles b) { return _mm_max_ps(a, b); }
INLINE bool any(vec_bits mask) { return _mm_movemask_pd((vec)mask) != 0; }
INLINE vec widen(half_singles a) {
    double both;
    memcpy(&both, &a, sizeof both);
    return _mm_cvtps_pd(_mm_castpd_ps(_mm_set_sd(both)));
}
#else
INLINE vec vec_min(vec a, vec b) { return vec_select((vec_bits)(a < b), a, b); }
INLINE vec vec_max(vec a, vec b) { return vec_select((vec_bits)(a > b), a, b); }
INLINE vec_singles singles_min(vec_singles a, vec_singles b) {
    return (vec_singles)vec_select((vec_bits)(a < b), (vec)a, (vec)b);
}
INLINE vec_singles singles_max(vec_singles a, vec_singles b) {
    return (vec_singles)vec_select((vec_bits)(a > b), (vec)a, (vec)b);
}
INLINE bool any(vec_bits mask) { return (mask[0] | mask[1]) != 0; }
INLINE vec widen(half_singles a) { return __builtin_convertvector(a, vec); }
#endif

INLINE vec vec_fma(vec a, vec b, vec c) { return a * b + c; }
INLINE vec vec_sqrt(vec a) { return (vec){sqrt(a[0]), sqrt(a[1])}; }

INLINE void load_pairs(const double *base, const int64_t *at, vec *first, vec *second) {
    *first = (vec){base[at[0]], base[at[1]]};
    *second = (vec){base[at[0] + 1], base[at[1] + 1]};
}

#endif
#endif
