/* Reading any NumPy number as a double. These are plain loops, which the compiler vectorizes. */
#include "simd/vector.h"

typedef union {
    unsigned char bytes[sizeof(long double)];
    long double f80;
    double f64;
    float f32;
    int8_t i8;
    int16_t i16;
    int32_t i32;
    int64_t i64;
    uint8_t u8;
    uint16_t u16;
    uint32_t u32;
    uint64_t u64;
} any_number;

INLINE any_number read_number(const char *at, size_t size, bool swapped) {
    any_number number;
    memcpy(&number, at, size);
    if (swapped && size == 2)
        number.u16 = __builtin_bswap16(number.u16);
    else if (swapped && size == 4)
        number.u32 = __builtin_bswap32(number.u32);
    else if (swapped && size == 8)
        number.u64 = __builtin_bswap64(number.u64);
    else if (swapped)
        for (size_t i = 0; i < size; i++)
            number.bytes[i] = at[size - 1 - i];
    return number;
}

/* Moves the exponent and fraction to their places in a float, and corrects the bias. */
INLINE float from_half(uint16_t half) {
    const int32_t size = half & 0x7fff, rebias = (127 - 15) << 23;
    const int32_t subnormal = -(size < 0x400), not_finite = -(size >= 0x7c00);
    union {
        float f32;
        int32_t i32;
        uint32_t u32;
    } small = {(float)size * 0x1p-24f}, number;
    number.i32 =
        (subnormal & small.i32) | (~subnormal & ((size << 13) + rebias + (not_finite & rebias)));
    number.u32 |= (uint32_t)(half & 0x8000) << 16;
    return number.f32;
}

INLINE double as_double(any_number number, sm_kind kind) {
    switch (kind) {
    case SM_FLOAT32:
        return number.f32;
    case SM_FLOAT16:
        return from_half(number.u16);
    case SM_BOOL:
        return number.u8 != 0;
    case SM_INT8:
        return number.i8;
    case SM_INT16:
        return number.i16;
    case SM_INT32:
        return number.i32;
    case SM_INT64:
        return number.i64;
    case SM_UINT8:
        return number.u8;
    case SM_UINT16:
        return number.u16;
    case SM_UINT32:
        return number.u32;
    case SM_UINT64:
        return number.u64;
    case SM_TIMEDELTA:
        return number.i64 == INT64_MIN ? NAN : (double)number.i64; /* NaT */
    default:
        return number.f64;
    }
}

typedef struct {
    const char *start;
    ptrdiff_t stride;
    size_t count;
    bool swapped;
    double *out;
} conversion;

INLINE void convert_loop(conversion job, sm_kind kind, size_t size, ptrdiff_t stride,
                         bool swapped) {
    const char *restrict start = job.start;
    double *restrict out = job.out;
#pragma GCC unroll 4
    for (size_t i = 0; i < job.count; i++)
        out[i] = as_double(read_number(start + (ptrdiff_t)i * stride, size, swapped), kind);
}

INLINE bool convert_kind(conversion job, sm_kind kind, size_t size) {
    if (job.swapped)
        convert_loop(job, kind, size, job.stride, true);
    else if (job.stride == (ptrdiff_t)size)
        convert_loop(job, kind, size, size, false);
    else
        convert_loop(job, kind, size, job.stride, false);
    return true;
}

static bool convert_long_doubles(conversion job) {
    for (size_t i = 0; i < job.count; i++) {
        const char *at = job.start + (ptrdiff_t)i * job.stride;
        long double x = read_number(at, sizeof x, job.swapped).f80;
        job.out[i] = (double)x;
        if (isinf(job.out[i]) && !isinf(x))
            return false;
    }
    return true;
}

static bool convert(const char *start, ptrdiff_t stride, size_t count, sm_kind kind, bool swapped,
                    double *out) {
    conversion job = {start, stride, count, swapped, out};
    switch (kind) {
    case SM_LONG_DOUBLE:
        return convert_long_doubles(job);
    case SM_FLOAT32:
        return convert_kind(job, SM_FLOAT32, 4);
    case SM_FLOAT16:
        return convert_kind(job, SM_FLOAT16, 2);
    case SM_BOOL:
        return convert_kind(job, SM_BOOL, 1);
    case SM_INT8:
        return convert_kind(job, SM_INT8, 1);
    case SM_INT16:
        return convert_kind(job, SM_INT16, 2);
    case SM_INT32:
        return convert_kind(job, SM_INT32, 4);
    case SM_INT64:
        return convert_kind(job, SM_INT64, 8);
    case SM_UINT8:
        return convert_kind(job, SM_UINT8, 1);
    case SM_UINT16:
        return convert_kind(job, SM_UINT16, 2);
    case SM_UINT32:
        return convert_kind(job, SM_UINT32, 4);
    case SM_UINT64:
        return convert_kind(job, SM_UINT64, 8);
    case SM_TIMEDELTA:
        return convert_kind(job, SM_TIMEDELTA, 8);
    default:
        return convert_kind(job, SM_FLOAT64, 8);
    }
}

static void transpose(const double *stretches, ptrdiff_t stride, size_t length, size_t width,
                      ptrdiff_t ahead, double *out) {
    int64_t at[LANES];
    for (int lane = 0; lane < LANES; lane++)
        at[lane] = lane * stride;
    for (size_t column = 0; column < width; column += LANES) {
        const double *first = stretches + (ptrdiff_t)column * stride;
        size_t row = 0;
#pragma GCC unroll 4
        for (; row + 2 <= length; row += 2) {
            for (int lane = 0; lane < LANES && row % (CACHE_LINE / sizeof(double)) == 0; lane++)
                prefetch((const char *)(first + row + at[lane]), ahead, 1);
            vec a = load_pairs(first + row, at), b = load_pairs(first + row, at + 1);
            vec_store(out + row * width + column, firsts(a, b));
            vec_store(out + (row + 1) * width + column, seconds(a, b));
        }
        for (int lane = 0; lane < LANES && row < length; lane++)
            out[row * width + column + lane] = first[row + at[lane]];
    }
}

static void narrow(const double *values, size_t count, float *out) {
    for (size_t i = 0; i < count; i++)
        out[i] = values[i];
}

static bool has_nan(const double *values, size_t count) {
    vec_bits found = {0};
    size_t i = 0;
    for (; i + LANES <= count; i += LANES)
        found |= is_nan(vec_load(values + i));
    for (; i < count; i++)
        found[0] |= -(int64_t)(values[i] != values[i]);
    return any(found);
}

static size_t drop_nan(double *values, size_t count) {
    if (!has_nan(values, count))
        return count;
    size_t kept = 0, i = 0;
    for (; i + LANES <= count; i += LANES) {
        vec x = vec_load(values + i);
        kept += store_where(values + kept, ~is_nan(x), x);
    }
    for (; i < count; i++) {
        values[kept] = values[i];
        kept += !isnan(values[i]);
    }
    return kept;
}

/* The lanes whose flags, a byte each, are not `dropped`. */
INLINE vec_bits unmasked(const char *flags, bool dropped) {
    static const unsigned char diagonal[8][8] = {{255},       {[1] = 255}, {[2] = 255},
                                                 {[3] = 255}, {[4] = 255}, {[5] = 255},
                                                 {[6] = 255}, {[7] = 255}};
    int64_t bytes = 0;
    memcpy(&bytes, flags, LANES);
    return (((vec_bits)vec_load(diagonal) & bytes) == 0) ^ (dropped ? 0 : -1);
}

static bool mark_masked(sm_run run, const char *flags, bool dropped, double *out) {
    vec_bits found = {0};
    size_t i = 0;
    for (; i + LANES <= run.count; i += LANES) {
        prefetch(run.start + i * sm_item_size(run.float32), ROW_LOOKAHEAD, 1);
        const vec x = load_items(run.start, i, run.float32);
        const vec_bits used = unmasked(flags + i, dropped);
        found |= used & is_nan(x);
        vec_store(out + i, (vec)((vec_bits)x | ~used));
    }
    bool has_nan = any(found);
    for (; i < run.count; i++) {
        const bool used = (flags[i] != 0) != dropped;
        /* An index, as a branch on random flags would be mispredicted. */
        const double choices[] = {NAN, sm_item(run.start, i, run.float32)};
        out[i] = choices[used];
        has_nan |= used & (choices[1] != choices[1]);
    }
    return has_nan;
}

static size_t drop_masked(sm_run run, const char *flags, bool dropped, double *out) {
    size_t kept = 0, i = 0;
    for (; i + LANES <= run.count; i += LANES) {
        prefetch(run.start + i * sm_item_size(run.float32), ROW_LOOKAHEAD, 1);
        kept += store_where(out + kept, unmasked(flags + i, dropped),
                            load_items(run.start, i, run.float32));
    }
    for (; i < run.count; i++) {
        out[kept] = sm_item(run.start, i, run.float32);
        kept += (flags[i] != 0) != dropped;
    }
    return kept;
}
