/* The table of vector kernels. They know nothing of axes, masks or threads. Their source, in
 * this folder, is written once and compiled for each instruction set. */
#ifndef SM_KERNELS_H
#define SM_KERNELS_H

#include "simd/operands.h"
#include "simd/outer_kernels.h"
#include "simd/rolling_kernels.h"
#include "simd/slope_kernels.h"
#include "simd/weighted_kernels.h"

typedef struct {
    const char *name;
    size_t step; /* columns that the column kernels take at once */

    /* Writes doubles. Returns false if a finite value is too large for one. */
    bool (*convert)(const char *start, ptrdiff_t stride, size_t count, sm_kind kind, bool swapped,
                    double *out);
    /* Makes `width` stretches, `stride` doubles apart, the columns of `out`, whose rows are that
     * wide. The width is a multiple of `step`. Prefetches what lies `ahead` by so many bytes. */
    void (*transpose)(const double *stretches, ptrdiff_t stride, size_t length, size_t width,
                      ptrdiff_t ahead, double *out);
    void (*narrow)(const double *values, size_t count, float *out);
    bool (*has_nan)(const double *values, size_t count);
    /* Writes the values whose adjacent flags are not `dropped`, and returns their number. The run
     * may be doubles in `out` itself. */
    size_t (*drop_masked)(sm_run run, const char *flags, bool dropped, double *out);
    /* Writes NaN for the others instead. Returns whether a value that is kept is NaN too. */
    bool (*mark_masked)(sm_run run, const char *flags, bool dropped, double *out);

    sm_run_kernels runs;

    /* As runs.summarize, for each row of a panel of any width and without factors. A row that
     * needs the careful path gets a count of NaN. */
    void (*summarize_rows)(sm_panel rows, size_t per_side, bool omit_nan, sm_row_summary *out);
    void (*summarize_columns)(sm_panel panel, size_t per_side, sm_column_summaries *summaries);
    /* Must follow the last panel. There must have been at least 2·per_side rows. */
    void (*settle_columns)(sm_column_summaries *summaries, size_t width, size_t per_side);
    /* Unless the columns are uneven, it needs more than 2·per_side rows, and
     * per_side = ceil(budget) - 1. Uneven ones may have any budgets up to per_side + 1.
     * It reports no erasure itself, but returns whether some column may have one. */
    bool (*fit_columns)(sm_column_summaries *summaries, size_t width, size_t per_side,
                        sm_column_tuning tuning, sm_column_fits *fits);
    /* Writes the gentle means of whole columns of floats where it can prove that they are the plain
     * means. It lists the other columns, and returns their number. The budget must trim one or two
     * values a side. */
    size_t (*screen_columns)(sm_panel panel, double budget, sm_column_summaries *room,
                             double *means, uint16_t *failed);

    /* Sums of f(u) - f(0). */
    double (*sum_curve)(sm_run run, double center, double inverse_scale, const sm_curve *curve);
    /* Turns each entry of `scale` into factor·entry, or factor·sqrt(entry); clears the totals. */
    void (*start_totals)(sm_column_totals *totals, size_t width, double factor, bool squared,
                         const sm_curve *curve);
    void (*sum_curve_columns)(sm_panel panel, const sm_curve *curve, sm_column_totals *totals);
    /* The same by the rough curve, for floats without factors. `start_rough_totals` must have
     * followed `start_totals`. */
    void (*start_rough_totals)(sm_column_totals *totals, size_t width);
    void (*sum_rough_columns)(sm_panel panel, const sm_rough_curve *curve,
                              sm_column_totals *totals);
    /* Turns each total into center + scale·(total·slope + bias). */
    void (*finish_totals)(sm_column_totals *totals, size_t width, double slope, double bias);

    /* Adds to the tally, all but its count. */
    void (*tally)(sm_run run, double center, double scale, sm_tally *tally);

    sm_outer_kernels outer;
    sm_rolling_kernels rolling;
    sm_slope_kernels slopes;
    sm_weighted_kernels weighted;
} sm_kernels;

extern const sm_kernels *sm_kernels_in_use;

/* Must not be called while a pass runs. */
void sm_use_kernels(const sm_kernels *kernels);

/* The sets that this CPU and operating system can run, narrowest first; NULL past the last. */
const sm_kernels *sm_supported_kernels(size_t index);

#endif
