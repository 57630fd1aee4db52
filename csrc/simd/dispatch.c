#include "simd/kernels.h"

extern const sm_kernels sm_kernels_baseline, sm_kernels_avx2, sm_kernels_avx512;

const sm_kernels *sm_kernels_in_use = &sm_kernels_baseline;
const sm_run_kernels *sm_run_kernels_in_use = &sm_kernels_baseline.runs;

void sm_use_kernels(const sm_kernels *kernels) {
    sm_kernels_in_use = kernels;
    sm_run_kernels_in_use = &kernels->runs;
}

#ifdef __x86_64__
#include <cpuid.h>

/* 0 for the baseline, 1 for AVX2 and 2 for AVX-512. The compilers' own __builtin_cpu_supports needs
 * a constructor that does not run in a module that Zig links for Windows, and then says no. */
static size_t widest_set(void) {
    unsigned a, b, c, d, saved, high;
    const unsigned basics = bit_OSXSAVE | bit_AVX | bit_FMA, avx512 = bit_AVX512F | bit_AVX512DQ;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & basics) != basics ||
        !__get_cpuid_count(7, 0, &a, &b, &c, &d))
        return 0;
    /* The operating system must save the wide registers when it switches between threads. */
    enum { YMM_STATE = 0x06, ZMM_STATE = 0xe6 };
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(high) : "c"(0));
    if (!(b & bit_AVX2) || (saved & YMM_STATE) != YMM_STATE)
        return 0;
#ifdef SM_EMULATE_AVX512
    b |= avx512, saved |= ZMM_STATE;
#endif
    return (b & avx512) == avx512 && (saved & ZMM_STATE) == ZMM_STATE ? 2 : 1;
}
#endif

const sm_kernels *sm_supported_kernels(size_t index) {
#ifdef __x86_64__
    if (index > 0 && index <= widest_set())
        return index == 1 ? &sm_kernels_avx2 : &sm_kernels_avx512;
#endif
    return index == 0 ? &sm_kernels_baseline : NULL;
}
