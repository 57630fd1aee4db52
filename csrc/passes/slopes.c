/* Let u = (x - c)/knee, clipped to ±1. The estimate is c + knee·mean(u - u^3/3). A value moves it
 * in three ways:
 *
 *   directly, by (1 - u^2)/n;
 *   through the knee, by (2/3)·mean(u^3)·u/(z - m) if it is not among the m that are clipped;
 *   through the center, in proportion to its weight in the trimmed mean.
 *
 * As the derivatives sum to 1, that in the center is z/n less the sum of those through the knee. */
#include "passes/slopes.h"

/* Fills the lanes from `first` up to `stop` with a slice's fit, and clears their sums. */
static void open_lanes(const sm_slopes *self, size_t slice, size_t first, size_t stop,
                       sm_slope_lanes *all) {
    const double per_knee = self->knee[slice] > 0 ? 1 / self->knee[slice] : 0;
    for (size_t lane = first; lane < stop; lane++) {
        all->center[lane] = self->center[slice];
        all->per_knee[lane] = per_knee;
        all->last_low[lane] = self->last_low[slice];
        all->first_high[lane] = self->first_high[slice];
        for (int sum = 0; sum < SM_SLOPE_SUMS; sum++)
            all->sums[sum][lane] = 0;
    }
}

/* Turns the sums of those lanes into the coefficients of the slice's derivatives. */
static void close_lanes(const sm_slopes *self, size_t slice, size_t first, size_t stop,
                        sm_slope_lanes *all) {
    double sums[SM_SLOPE_SUMS] = {0};
    for (size_t lane = first; lane < stop; lane++)
        for (int sum = 0; sum < SM_SLOPE_SUMS; sum++)
            sums[sum] += all->sums[sum][lane];
    const double n = self->length, z = sm_budget(self->tuning, n);
    const double k = isfinite(self->center[slice]) ? sm_trimmed_at(z) : 0;
    const double factor = sm_parameter_at(self->factor, slice);
    const bool has_knee = self->knee[slice] > 0; /* else the estimate is the center */
    const double left = sm_larger(k - sums[SM_CLIPPED], 0) + (z - k);
    const double through_knee = has_knee ? 2 * sums[SM_CUBES] / (3 * n * left) : 0;
    const double in_bulk =
        factor * (has_knee ? z / n - through_knee * sums[SM_INSIDE] : 1) / (n - 2 * k);
    /* Values that tie with the last one to be trimmed share the places that are left in the bulk.
     */
    const double past_low = sums[SM_BELOW] + sums[SM_AT_LOW], most = n - k;
    const double past_high = sums[SM_ABOVE] + sums[SM_AT_HIGH];
    const double at_low = ((past_low < most ? past_low : most) - k) / sums[SM_AT_LOW];
    const double at_high = ((past_high < most ? past_high : most) - k) / sums[SM_AT_HIGH];
    for (size_t lane = first; lane < stop; lane++) {
        all->flat[lane] = has_knee ? factor / n : 0;
        all->through_knee[lane] = factor * through_knee;
        all->if_bulk[lane] = in_bulk;
        all->if_low[lane] = in_bulk * at_low;
        all->if_high[lane] = in_bulk * at_high;
    }
}

/* A task is one row, which is spread over many lanes, or a tile of columns, which take one each. */
static void do_task(const void *argument, sm_worker *worker, size_t task) {
    const sm_slopes *self = argument;
    const size_t first = self->are_columns ? task * SM_SLOPE_LANES : task;
    const size_t slices = self->are_columns ? sm_least(SM_SLOPE_LANES, self->count - first) : 1;
    const size_t each = self->are_columns ? 1 : sm_least(self->length, sm_kernels_in_use->step);
    const size_t width = slices * each, padded = sm_padded(width);
    /* The values come as lines of `width`, the last of which may be short. */
    const size_t start = self->are_columns ? first : first * self->length;
    const size_t stop = self->are_columns ? self->values.count : start + self->length;
    const size_t step = self->are_columns ? self->count : width;

    sm_slope_lanes *all = worker->scratch;
    double line[SM_SLOPE_LANES];
    for (size_t i = 0; i < slices; i++)
        open_lanes(self, first + i, i * each, i + 1 < slices ? (i + 1) * each : padded, all);
    for (int pass = 0; pass < 2; pass++) {
        for (size_t i = 0; pass == 1 && i < slices; i++)
            close_lanes(self, first + i, i * each, i + 1 < slices ? (i + 1) * each : padded, all);
        for (size_t at = start; at < stop && sm_carry_on(worker, width); at += step) {
            const sm_run run = sm_run_part(self->values, at, sm_least(width, stop - at));
            sm_kernels_in_use->convert(run.start, sm_item_size(run.float32), run.count,
                                       run.float32 ? SM_FLOAT32 : SM_FLOAT64, false, line);
            for (size_t lane = run.count; lane < padded; lane++)
                line[lane] = NAN;
            if (pass == 0) {
                sm_kernels_in_use->slopes.observe(line, padded, all);
            } else {
                sm_kernels_in_use->slopes.differentiate(line, padded, all);
                sm_write(self->slopes, at, line, run.count);
            }
        }
    }
}

sm_status sm_write_slopes(const sm_slopes *slopes, sm_job job) {
    const size_t tasks = sm_divide_up(slopes->count, slopes->are_columns ? SM_SLOPE_LANES : 1);
    return sm_run_tasks(job, do_task, slopes, tasks, sizeof(sm_slope_lanes));
}
