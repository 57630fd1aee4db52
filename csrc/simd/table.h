/* Gathers the kernels into one table. The including file defines LANES, TABLE and TABLE_NAME. */
#include "simd/column_fit.h"
#include "simd/column_screen.h"
#include "simd/columns.h"
#include "simd/convert.h"
#include "simd/curves.h"
#include "simd/outer.h"
#include "simd/partition.h"
#include "simd/rolling.h"
#include "simd/rough_curves.h"
#include "simd/row_summary.h"
#include "simd/rows.h"
#include "simd/slopes.h"
#include "simd/tally.h"
#include "simd/weighted.h"

const sm_kernels TABLE = {
    .name = TABLE_NAME,
    .step = STEP,
    .convert = convert,
    .transpose = transpose,
    .narrow = narrow,
    .has_nan = has_nan,
    .drop_masked = drop_masked,
    .mark_masked = mark_masked,
    .runs = {.summarize = summarize_run,
             .inner_sums = inner_sums,
             .power_sums = power_sums,
             .extent = extent,
             .scan = scan,
             .sieve = sieve,
             .skim = skim,
             .partition = partition,
             .drop_nan = drop_nan},
    .summarize_rows = summarize_rows,
    .summarize_columns = summarize_columns,
    .settle_columns = settle_columns,
    .fit_columns = fit_columns,
    .screen_columns = screen_columns,
    .sum_curve = sum_curve,
    .start_totals = start_totals,
    .sum_curve_columns = sum_curve_columns,
    .start_rough_totals = start_rough_totals,
    .sum_rough_columns = sum_rough_columns,
    .finish_totals = finish_totals,
    .tally = tally_run,
    .outer = OUTER_KERNELS,
    .rolling = ROLLING_KERNELS,
    .slopes = SLOPE_KERNELS,
    .weighted = WEIGHTED_KERNELS,
};
