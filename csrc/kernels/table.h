/* Gathers the kernels into one table. The including file defines LANES, TABLE and TABLE_NAME. */
#include "column_closing.h"
#include "columns.h"
#include "convert.h"
#include "curves.h"
#include "rows.h"
#include "tally.h"

const sm_kernels TABLE = {
    .name = TABLE_NAME,
    .step = STEP,
    .convert = convert,
    .transpose = transpose,
    .narrow = narrow,
    .multiply = multiply,
    .weigh = weigh,
    .has_nan = has_nan,
    .drop_nan = drop_nan,
    .power_sums = power_sums,
    .extent = extent,
    .scan = scan,
    .sieve = sieve,
    .summarize_columns = summarize_columns,
    .close_columns = close_columns,
    .sum_curve = sum_curve,
    .open_totals = open_totals,
    .sum_curve_columns = sum_curve_columns,
    .close_totals = close_totals,
    .tally = tally_run,
};
