#include "passes/tiles.h"

static double count_of(const sm_column_summaries *columns, size_t column) {
    return columns->uneven ? columns->counts[column] : columns->rows_seen;
}

static double extreme_of(sm_column_summaries *columns, size_t per_side, size_t rank,
                         size_t column) {
    return sm_item(sm_extremes(columns, per_side, rank), column, columns->float32);
}

bool sm_read_column(sm_column_summaries *columns, size_t column, size_t per_side, double *extremes,
                    sm_moments *bulk) {
    const double count = count_of(columns, column) - 2 * per_side;
    const sm_power_sums sums = {columns->s1[column], columns->s2[column], columns->s3[column]};
    const bool constant = sums.s2 == 0 && (columns->float32 || columns->varies[column] == 0);
    bool sound = count > 0 && (constant || sm_are_sound_sums(sums, count));
    for (size_t rank = 0; rank < 2 * per_side; rank++) {
        extremes[rank] = extreme_of(columns, per_side, rank, column);
        sound &= !isnan(extremes[rank]);
    }
    *bulk = sm_moments_from_sums(count, columns->pivot[column], 1, sums);
    return sound;
}

static void tabulate(const sm_request *request, sm_tile tile, sm_tile_scratch *scratch) {
    const size_t per_side = request->per_side, size = sm_sorted_size(per_side);
    for (size_t column = 0; column < tile.width; column++) {
        sm_summary *row = (sm_summary *)(request->table + (tile.first + column) * size);
        bool sound = sm_read_column(&scratch->columns, column, per_side, row->held, &row->bulk);
        row->count = count_of(&scratch->columns, column);
        row->non_finite = 0;
        row->held_count = 2 * per_side;
        scratch->fits.value[column] = sound ? 0 : NAN;
    }
}

/* The fields of a fitted column beyond its value, center, knee and reach. Returns false like the
 * above. */
static bool describe(sm_tile_scratch *scratch, size_t column, size_t per_side, size_t k,
                     sm_fit *fit) {
    sm_column_summaries *columns = &scratch->columns;
    const double pivot = columns->pivot[column];
    sm_power_sums sums = {columns->s1[column], columns->s2[column], columns->s3[column]};
    double spread = columns->float32 ? 0 : fabs(columns->varies[column]);
    bool sound = true;
    for (size_t rank = 0; rank < 2 * per_side; rank++) {
        const double x = extreme_of(columns, per_side, rank, column);
        const double beyond = fabs(x - fit->center) - fit->reach;
        sm_add_powers(&sums, x - pivot, &spread);
        fit->clipped += beyond > 0;
        /* The center is rounded here, so it cannot tell the side of a value this near the reach. */
        sound &= fabs(beyond) >= fabs(fit->center) * DBL_EPSILON || x == fit->center;
    }
    sm_describe(sm_moments_from_sums(fit->count, pivot, 1, sums), fit);
    fit->least = k > 0 ? extreme_of(columns, per_side, 0, column) : NAN;
    fit->greatest = k > 0 ? extreme_of(columns, per_side, 2 * per_side - 1, column) : NAN;
    fit->last_low = k > 0 ? extreme_of(columns, per_side, k - 1, column) : NAN;
    fit->first_high = k > 0 ? extreme_of(columns, per_side, 2 * per_side - k, column) : NAN;
    return sound && ((sums.s2 == 0 && spread == 0) || sm_are_sound_sums(sums, fit->count));
}

void sm_look_for_erasure(sm_tile_scratch *scratch, size_t column, size_t per_side,
                         sm_tuning tuning) {
    const double center = scratch->fits.center[column], knee = scratch->fits.knee[column];
    if (!sm_watches_erasure(tuning) || isnan(scratch->fits.value[column]) ||
        !sm_is_flat(tuning, center, knee, count_of(&scratch->columns, column)))
        return;
    for (size_t rank = 0; rank < 2 * per_side; rank++)
        if (sm_is_erased(tuning, center, knee,
                         extreme_of(&scratch->columns, per_side, rank, column)))
            sm_report_erasure(tuning);
}

const double *sm_deliver_tile(const sm_request *request, sm_tile tile, size_t per_side,
                              sm_tile_scratch *scratch) {
    sm_column_summaries *columns = &scratch->columns;
    sm_column_fits *fits = &scratch->fits;
    const size_t width = sm_padded(tile.width);
    if (request->table) {
        tabulate(request, tile, scratch);
        return fits->value;
    }
    if (request->step) {
        const sm_step *step = request->step;
        const sm_parameter carried = {(const char *)step->carried, sizeof(double), false};
        sm_read_parameters(carried, tile, fits->knee);
        sm_kernels_in_use->outer.step_columns(columns, width, per_side, step->rule, fits);
        memcpy(step->after + tile.first, fits->knee, tile.width * sizeof(double));
        sm_write(request->fields[SM_VALUE], tile.first, fits->value, tile.width);
        return fits->value;
    }

    /* The kernel fits all the columns by one rule. Booleans among other columns are redone. */
    sm_tuning tuning = sm_tuning_at(request, tile.first);
    const bool is_mixed = request->booleans.stride != 0;
    tuning.booleans &= !is_mixed;

    /* A column cannot be fitted here if its budget asks for more extremes than there are. */
    if (!columns->uneven &&
        (request->outliers.stride || sm_trimmed(tuning, columns->rows_seen) != per_side)) {
        for (size_t column = 0; column < width; column++)
            columns->counts[column] = columns->rows_seen;
        columns->uneven = true;
    }
    for (size_t column = 0; columns->uneven && column < width; column++) {
        const double count = column < tile.width ? columns->counts[column] : 0;
        const double budget =
            count > 0 ? sm_budget(sm_tuning_at(request, tile.first + column), count) : NAN;
        columns->budgets[column] = budget <= per_side + 1 ? budget : NAN;
        if (isnan(columns->budgets[column]))
            columns->s2[column] = NAN;
    }
    const bool wants_reach = request->fields[SM_CENTER].start ||
                             request->fields[SM_KNEE_FIELD].start ||
                             request->fields[SM_REACH].start || sm_wants_details(request);
    const sm_column_tuning how = {tuning, sm_budget(tuning, columns->rows_seen), wants_reach};
    const bool may_have_erased =
        sm_kernels_in_use->fit_columns(columns, width, per_side, how, fits);
    for (size_t column = 0; is_mixed && column < tile.width; column++)
        if (sm_tuning_at(request, tile.first + column).booleans)
            fits->value[column] = NAN;
    for (size_t column = 0; tuning.booleans && column < tile.width; column++) {
        fits->value[column] = sm_exact_share(fits->value[column], count_of(columns, column));
        fits->reach[column] = INFINITY;
    }
    for (size_t column = 0; may_have_erased && column < tile.width; column++)
        sm_look_for_erasure(scratch, column, per_side, tuning);

    const double *reach = sm_is_default(tuning) ? fits->knee : fits->reach;
    sm_write(request->fields[SM_VALUE], tile.first, fits->value, tile.width);
    sm_write(request->fields[SM_CENTER], tile.first, fits->center, tile.width);
    sm_write(request->fields[SM_KNEE_FIELD], tile.first, fits->knee, tile.width);
    sm_write(request->fields[SM_REACH], tile.first, reach, tile.width);
    for (size_t column = 0; request->fields[SM_COUNT].start && column < tile.width; column++)
        sm_write(request->fields[SM_COUNT], tile.first + column,
                 &(double){count_of(columns, column)}, 1);
    for (size_t column = 0; column < tile.width && sm_wants_details(request); column++) {
        sm_fit fit = {fits->value[column], fits->center[column], fits->knee[column],
                      .count = count_of(columns, column), .reach = reach[column]};
        if (isnan(fit.value))
            continue;
        const size_t k = columns->uneven ? sm_trimmed_at(columns->budgets[column]) : per_side;
        if (describe(scratch, column, per_side, k, &fit))
            sm_write_fit(request, tile.first + column, &fit);
        else
            fits->value[column] = NAN;
    }
    return fits->value;
}
