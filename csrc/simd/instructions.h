/* The few operations that the compilers' vector extensions lack or compile poorly.
 *
 * As on x86, min and max return their second argument if either is NaN. The kernels rely on it.
 *
 * chosen_first reorders lanes so that the chosen ones lead, in their order. Unless it
 * `keeps_others`, the lanes after them may hold anything.
 *
 * swap_lanes gives lane i the value of lane i XOR distance.
 *
 * The last four see a vector as pairs of lanes. load_pairs fills pair i from base + at[2i].
 * load_lines does that four times, for the four pairs of a cache line at each of those places.
 * firsts and seconds fill each pair from the same pair of a and of b. */
#ifndef SM_INSTRUCTIONS_H
#define SM_INSTRUCTIONS_H

#include "simd/kernels.h"

/* Inlining is what turns the kernels' constant arguments into specialized code. With sanitizers,
 * all those copies would take minutes to compile. */
#ifdef __SANITIZE_ADDRESS__
#define INLINE static inline
#else
#define INLINE static inline __attribute__((always_inline))
#endif

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef int64_t vec_bits __attribute__((vector_size(8 * LANES)));
typedef float vec_floats __attribute__((vector_size(8 * LANES)));
typedef float half_floats __attribute__((vector_size(4 * LANES)));

/* `a` where the mask is set, else `b`. */
INLINE vec vec_select(vec_bits mask, vec a, vec b) {
    return (vec)((mask & (vec_bits)a) | (~mask & (vec_bits)b));
}

/* Makes the compiler form x here and now. Otherwise it may read x from memory again for each use,
 * or put off a chain of sums until their terms no longer fit in registers. */
INLINE vec in_register(vec x) {
#if defined(__x86_64__) && !defined(SM_EMULATE_AVX512)
    __asm__("" : "+v"(x));
#endif
    return x;
}

#if LANES >= 4
INLINE __m256d two_pairs(const double *low, const double *high) {
    return _mm256_insertf128_pd(_mm256_castpd128_pd256(_mm_loadu_pd(low)), _mm_loadu_pd(high), 1);
}
#endif

#if LANES == 8

INLINE vec swap_lanes(vec x, int d) {
    return (vec){x[d], x[1 ^ d], x[2 ^ d], x[3 ^ d], x[4 ^ d], x[5 ^ d], x[6 ^ d], x[7 ^ d]};
}
INLINE vec vec_min(vec a, vec b) { return _mm512_min_pd(a, b); }
INLINE vec vec_max(vec a, vec b) { return _mm512_max_pd(a, b); }
INLINE vec_floats floats_min(vec_floats a, vec_floats b) { return _mm512_min_ps(a, b); }
INLINE vec_floats floats_max(vec_floats a, vec_floats b) { return _mm512_max_ps(a, b); }
INLINE vec vec_fma(vec a, vec b, vec c) { return _mm512_fmadd_pd(a, b, c); }
INLINE vec vec_fnma(vec a, vec b, vec c) { return _mm512_fnmadd_pd(a, b, c); }
INLINE vec vec_sqrt(vec a) { return _mm512_sqrt_pd(a); }
INLINE vec_floats floats_sqrt(vec_floats a) { return _mm512_sqrt_ps(a); }
INLINE vec_floats floats_fma(vec_floats a, vec_floats b, vec_floats c) {
    return _mm512_fmadd_ps(a, b, c);
}
INLINE bool any(vec_bits mask) { return _mm512_movepi64_mask((__m512i)mask) != 0; }
#ifdef SM_EMULATE_AVX512 /* SIMDe lacks this conversion */
INLINE vec widen(half_floats a) { return __builtin_convertvector(a, vec); }
#else
INLINE vec widen(half_floats a) { return _mm512_cvtps_pd(a); }
#endif

INLINE size_t count_chosen(vec_bits chosen) {
    return __builtin_popcount(_mm512_movepi64_mask((__m512i)chosen));
}

INLINE vec chosen_first(vec_bits chosen, vec x, bool keeps_others) {
    const unsigned mask = _mm512_movepi64_mask((__m512i)chosen);
    const vec others = swap_lanes(_mm512_maskz_compress_pd(mask ^ 0xff, x), LANES - 1);
    const vec first = _mm512_maskz_compress_pd(mask, x);
    return keeps_others ? (vec)((vec_bits)first | (vec_bits)others) : first;
}

INLINE vec load_pairs(const double *base, const int64_t *at) {
    return _mm512_insertf64x4(_mm512_castpd256_pd512(two_pairs(base + at[0], base + at[2])),
                              two_pairs(base + at[4], base + at[6]), 1);
}
INLINE void load_lines(const double *base, const int64_t *at, vec *pairs) {
    for (int half = 0; half < 2; half++, base += 4) {
        __m512i quads[2]; /* as integers, since SIMDe has the shuffle below for those alone */
        for (int j = 0; j < 2; j++)
            quads[j] = (__m512i)_mm512_insertf64x4(
                _mm512_castpd256_pd512(_mm256_loadu_pd(base + at[4 * j])),
                _mm256_loadu_pd(base + at[4 * j + 2]), 1);
        pairs[2 * half] = (vec)_mm512_shuffle_i32x4(quads[0], quads[1], 0x88);
        pairs[2 * half + 1] = (vec)_mm512_shuffle_i32x4(quads[0], quads[1], 0xdd);
    }
}
INLINE vec firsts(vec a, vec b) { return _mm512_unpacklo_pd(a, b); }
INLINE vec seconds(vec a, vec b) { return _mm512_unpackhi_pd(a, b); }

#elif LANES == 4

INLINE vec swap_lanes(vec x, int d) { return (vec){x[d], x[1 ^ d], x[2 ^ d], x[3 ^ d]}; }
INLINE vec vec_min(vec a, vec b) { return _mm256_min_pd(a, b); }
INLINE vec vec_max(vec a, vec b) { return _mm256_max_pd(a, b); }
INLINE vec_floats floats_min(vec_floats a, vec_floats b) { return _mm256_min_ps(a, b); }
INLINE vec_floats floats_max(vec_floats a, vec_floats b) { return _mm256_max_ps(a, b); }
INLINE vec vec_fma(vec a, vec b, vec c) { return _mm256_fmadd_pd(a, b, c); }
INLINE vec vec_fnma(vec a, vec b, vec c) { return _mm256_fnmadd_pd(a, b, c); }
INLINE vec vec_sqrt(vec a) { return _mm256_sqrt_pd(a); }
INLINE vec_floats floats_sqrt(vec_floats a) { return _mm256_sqrt_ps(a); }
INLINE vec_floats floats_fma(vec_floats a, vec_floats b, vec_floats c) {
    return _mm256_fmadd_ps(a, b, c);
}
INLINE bool any(vec_bits mask) { return _mm256_movemask_pd((vec)mask) != 0; }
INLINE vec widen(half_floats a) { return _mm256_cvtps_pd(a); }

INLINE size_t count_chosen(vec_bits chosen) {
    return __builtin_popcount(_mm256_movemask_pd((vec)chosen));
}

INLINE vec chosen_first(vec_bits chosen, vec x, bool keeps_others) {
    (void)keeps_others;
    /* The order of the lanes for each mask. The shuffle moves halves of lanes. */
#define LANE(i) ((2 * i + 1LL) << 32 | 2 * i)
#define ORDER(a, b, c, d) { LANE(a), LANE(b), LANE(c), LANE(d) }
    static const vec_bits orders[16] = {
        ORDER(0, 1, 2, 3), ORDER(0, 1, 2, 3), ORDER(1, 0, 2, 3), ORDER(0, 1, 2, 3),
        ORDER(2, 0, 1, 3), ORDER(0, 2, 1, 3), ORDER(1, 2, 0, 3), ORDER(0, 1, 2, 3),
        ORDER(3, 0, 1, 2), ORDER(0, 3, 1, 2), ORDER(1, 3, 0, 2), ORDER(0, 1, 3, 2),
        ORDER(2, 3, 0, 1), ORDER(0, 2, 3, 1), ORDER(1, 2, 3, 0), ORDER(0, 1, 2, 3),
    };
#undef ORDER
#undef LANE
    const vec_bits order = orders[_mm256_movemask_pd((vec)chosen)];
    return (vec)_mm256_permutevar8x32_ps((__m256)x, (__m256i)order);
}

INLINE vec load_pairs(const double *base, const int64_t *at) {
    return two_pairs(base + at[0], base + at[2]);
}
INLINE vec firsts(vec a, vec b) { return _mm256_unpacklo_pd(a, b); }
INLINE vec seconds(vec a, vec b) { return _mm256_unpackhi_pd(a, b); }

#else

#ifdef __SSE2__
#include <emmintrin.h>
INLINE vec vec_min(vec a, vec b) { return _mm_min_pd(a, b); }
INLINE vec vec_max(vec a, vec b) { return _mm_max_pd(a, b); }
INLINE vec_floats floats_min(vec_floats a, vec_floats b) { return _mm_min_ps(a, b); }
INLINE vec_floats floats_max(vec_floats a, vec_floats b) { return _mm_max_ps(a, b); }
INLINE bool any(vec_bits mask) { return _mm_movemask_pd((vec)mask) != 0; }
INLINE vec widen(half_floats a) {
    double both;
    memcpy(&both, &a, sizeof both);
    return _mm_cvtps_pd(_mm_castpd_ps(_mm_set_sd(both)));
}
#else
INLINE vec vec_min(vec a, vec b) { return vec_select((vec_bits)(a < b), a, b); }
INLINE vec vec_max(vec a, vec b) { return vec_select((vec_bits)(a > b), a, b); }
INLINE vec_floats floats_min(vec_floats a, vec_floats b) {
    return (vec_floats)vec_select((vec_bits)(a < b), (vec)a, (vec)b);
}
INLINE vec_floats floats_max(vec_floats a, vec_floats b) {
    return (vec_floats)vec_select((vec_bits)(a > b), (vec)a, (vec)b);
}
INLINE bool any(vec_bits mask) { return (mask[0] | mask[1]) != 0; }
INLINE vec widen(half_floats a) { return __builtin_convertvector(a, vec); }
#endif

INLINE vec swap_lanes(vec x, int d) { return (vec){x[d], x[1 ^ d]}; }
INLINE vec vec_fma(vec a, vec b, vec c) { return a * b + c; }
INLINE vec vec_fnma(vec a, vec b, vec c) { return c - a * b; }
INLINE vec vec_sqrt(vec a) { return (vec){sqrt(a[0]), sqrt(a[1])}; }
INLINE vec_floats floats_sqrt(vec_floats a) {
    return (vec_floats){sqrtf(a[0]), sqrtf(a[1]), sqrtf(a[2]), sqrtf(a[3])};
}
INLINE vec_floats floats_fma(vec_floats a, vec_floats b, vec_floats c) { return a * b + c; }

INLINE size_t count_chosen(vec_bits chosen) { return -chosen[0] - chosen[1]; }

INLINE vec chosen_first(vec_bits chosen, vec x, bool keeps_others) {
    (void)keeps_others;
    return vec_select((vec_bits){chosen[0], chosen[0]}, x, swap_lanes(x, 1));
}

INLINE vec load_pairs(const double *base, const int64_t *at) {
    return (vec){base[at[0]], base[at[0] + 1]};
}
INLINE vec firsts(vec a, vec b) { return (vec){a[0], b[0]}; }
INLINE vec seconds(vec a, vec b) { return (vec){a[1], b[1]}; }

#endif

#if LANES < 8
INLINE void load_lines(const double *base, const int64_t *at, vec *pairs) {
    for (int pair = 0; pair < 4; pair++)
        pairs[pair] = load_pairs(base + 2 * pair, at);
}
#endif
#endif
