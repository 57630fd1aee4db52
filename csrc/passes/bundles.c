#include "passes/bundles.h"

static const sm_summary *overlap_of(const sm_batch *batch, size_t bundle) {
    return (const sm_summary *)(batch->overlaps + bundle * sm_sorted_size(batch->per_side));
}

static size_t windows_of(const sm_batch *batch, size_t bundle) {
    size_t first = bundle * batch->bundles.size;
    return first < batch->windows ? sm_least(batch->bundles.size, batch->windows - first) : 0;
}

static size_t count_present(const double *values, size_t count) {
    size_t present = 0;
    for (size_t i = 0; i < count; i++)
        present += !isnan(values[i]);
    return present;
}

/* Gives each window's column its count and its budget. Returns the greatest count. */
static size_t count_values(const sm_batch *batch, sm_column_summaries *columns) {
    const sm_bundles bundles = batch->bundles;
    const size_t last = batch->windows - 1;
    const double *leaving = bundles.values, *entering = leaving + bundles.window;
    size_t count = batch->overlaps
                       ? count_present(leaving, bundles.size - 1) + overlap_of(batch, 0)->count
                       : count_present(leaving, bundles.window);
    size_t most = count;
    columns->uneven =
        sm_kernels_in_use->has_nan(leaving, last) || sm_kernels_in_use->has_nan(entering, last);
    for (size_t bundle = 0, i = 0; columns->uneven && bundle < bundles.count; bundle++) {
        for (size_t j = 0, column = bundle; j < bundles.size; j++, column += bundles.count) {
            columns->counts[column] = (int64_t)count;
            columns->budgets[column] = sm_budget(batch->tuning, columns->counts[column]);
            most = sm_greatest(most, count);
            if (i < last) {
                count += !isnan(entering[i]) - !isnan(leaving[i]);
                i++;
            }
        }
    }
    return most;
}

/* The overlap with k extremes a side, as plain sums. */
static void flatten(const sm_summary *summary, size_t k, sm_overlap *overlap) {
    const size_t held = summary->held_count;
    const sm_moments *bulk = &summary->bulk;
    if (summary->count <= 2 * k || summary->non_finite != 0 || (bulk->unit != 1 && bulk->m2 != 0)) {
        *overlap = (sm_overlap){.pivot = NAN};
        return;
    }
    overlap->pivot = bulk->count > 0 ? bulk->pivot : summary->held[held / 2];
    overlap->sums = sm_move_sums((sm_power_sums){0, bulk->m2, bulk->m3}, bulk->count, bulk->offset);
    overlap->varies = bulk->m2;
    for (size_t i = k; i < held - k; i++)
        sm_add_powers(&overlap->sums, summary->held[i] - overlap->pivot, &overlap->varies);
    for (size_t i = 0; i < k; i++) {
        overlap->extremes[i] = summary->held[i];
        overlap->extremes[k + i] = summary->held[held - k + i];
    }
}

bool sm_fit_batch(const sm_batch *batch, void *scratch, double *estimates) {
    const sm_bundles bundles = batch->bundles;
    sm_tile_scratch *space = scratch;
    sm_column_summaries *columns = &space->columns;
    sm_start_columns(columns, false, false);
    columns->rows_seen = count_values(batch, columns);
    const double budget = sm_budget(batch->tuning, columns->rows_seen);
    const size_t k = sm_trimmed_at(budget);

    sm_overlap *overlaps = NULL;
    if (batch->overlaps)
        overlaps = (sm_overlap *)((char *)scratch + sm_tile_scratch_size(batch->per_side));
    for (size_t bundle = 0; overlaps && bundle < bundles.count; bundle++)
        flatten(overlap_of(batch, windows_of(batch, bundle) ? bundle : 0), k, overlaps + bundle);
    sm_kernels_in_use->rolling.summarize_windows(bundles, overlaps, k, columns);
    const sm_column_tuning how = {batch->tuning, budget, false};
    const bool may_have_erased =
        sm_kernels_in_use->fit_columns(columns, bundles.count * bundles.size, k, how, &space->fits);

    const double fewest = batch->min_count, even = columns->rows_seen;
    bool is_all = true;
    for (size_t bundle = 0; bundle < bundles.count; bundle++) {
        for (size_t j = 0, stop = windows_of(batch, bundle); j < stop; j++, estimates++) {
            const size_t column = j * bundles.count + bundle;
            const bool is_wanted = (columns->uneven ? columns->counts[column] : even) >= fewest;
            *estimates = is_wanted ? space->fits.value[column] : NAN;
            is_all &= !(is_wanted && isnan(*estimates));
        }
    }
    /* Ordinary data needs neither of these steps, so they stay out of the loop above. */
    estimates -= batch->windows;
    for (size_t i = 0; (may_have_erased || batch->tuning.booleans) && i < batch->windows; i++) {
        const size_t column = i % bundles.size * bundles.count + i / bundles.size;
        if (batch->tuning.booleans)
            estimates[i] =
                sm_exact_share(estimates[i], columns->uneven ? columns->counts[column] : even);
        else if (!isnan(estimates[i]))
            sm_look_for_erasure(space, column, k, batch->tuning);
    }
    return is_all;
}
