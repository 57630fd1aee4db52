#include "passes/smooth.h"

#include "array/pass.h"

/* A slice with its own curve repays the fit of polynomials from this length on. */
enum { WORTH_A_FIT = 1024 };

static const sm_curve NO_NOISE = {.law = NULL};

typedef struct {
    sm_pass pass;
    sm_smooth_arguments arguments;
} smooth_pass;

typedef struct {
    double count;
    double rise; /* the sum of f(u) - f(0) */
} curve_sum;

typedef struct {
    sm_column_totals totals;
    size_t rows;
} scratch;

static const sm_smooth_arguments *arguments_of(const sm_pass *pass) {
    return &((const smooth_pass *)pass)->arguments;
}

typedef struct {
    double center, scale;
    bool gives_center;
} placement;

/* A slice with no scale, or with no finite center, has its center for its value. */
static placement placement_of(const sm_smooth_arguments *self, size_t slice) {
    double center = sm_parameter_at(self->center, slice);
    double width = sm_parameter_at(self->width, slice);
    double scale = self->factor * (self->squared ? sqrt(width) : width);
    return (placement){center, scale, !isfinite(center) || !(scale > 0)};
}

/* The curve that all slices share, or this one's own, which is made in `room`. */
static const sm_curve *curve_of(const sm_smooth_arguments *self, size_t slice, sm_curve *room) {
    if (!self->noise_size.start)
        return self->curve;
    *room = *self->curve;
    sm_curve_resize(room, sm_parameter_at(self->noise_size, slice));
    return room;
}

/* Where 1/scale, center/scale or x - center could overflow, u is formed here and the kernel takes
 * it as it is. */
static double sum_carefully(sm_run run, placement at, const sm_curve *curve) {
    double u[SM_BLOCK], sum = 0, unit = at.scale > 1 ? 2 : 1;
    for (size_t done = 0; done < run.count; done += SM_BLOCK) {
        size_t count = sm_least(SM_BLOCK, run.count - done);
        for (size_t i = 0; i < count; i++) {
            double x = sm_item(run.start, done + i, run.float32);
            u[i] = !at.gives_center ? sm_distance(x, at.center, unit) / (at.scale / unit)
                   : isnan(x)       ? x
                                    : 0;
        }
        sum += sm_kernels_in_use->sum_curve(sm_doubles(u, count), 0, 1, curve);
    }
    return sum;
}

/* In a long slice nearly every block lies where the curve is a cubic, and power sums suffice. */
static double sum_mostly_cubic(sm_run run, placement at, const sm_curve *curve) {
    const double *terms = curve->cubic.terms, inverse = 1 / at.scale;
    const double reach = curve->cubic.radius * at.scale;
    /* Moving the sums afterwards saves a subtraction a value, and costs no digits this near. */
    const double pivot = fabs(at.center) < reach / 64 ? 0 : at.center;
    const sm_scan_plan plan = {{at.center - reach, at.center + reach}, pivot, false, false};
    /* This leaves in `run` only the few values that fill no block. */
    const sm_quarters quarters = sm_quarters_from(&run);
    double sum = sm_kernels_in_use->sum_curve(run, at.center, inverse, curve);
    for (size_t done = 0, detour = 1; done < quarters.blocks; done += detour) {
        sm_scan_result scan =
            sm_kernels_in_use->runs.scan(sm_quarters_part(quarters, done, quarters.blocks), plan);
        sm_power_sums sums = sm_move_sums(scan.sums, scan.blocks * SM_BLOCK, pivot - at.center);
        sum += inverse *
               (terms[0] * sums.s1 + inverse * (terms[1] * sums.s2 + inverse * terms[2] * sums.s3));
        done += scan.blocks;
        /* The scan stopped at a block with a value beyond the cubic, which takes a detour through
         * the whole curve. Where scans keep failing at once, the detours grow longer. */
        detour = scan.blocks > 1 ? 1 : 4 * detour;
        for (size_t i = 0; i < SM_QUARTERS; i++) {
            sm_run quarter = sm_quarter(sm_quarters_part(quarters, done, detour), i);
            sum += sm_kernels_in_use->sum_curve(quarter, at.center, inverse, curve);
        }
    }
    return sum;
}

static double sum_run(sm_run run, placement at, const sm_curve *curve) {
    /* The kernels form u as x/scale - center/scale. A center of more than 1e15 scales would leave
     * that difference no digits. */
    if (at.gives_center || at.scale < SM_LEAST_PLAIN_SCALE || at.scale > SM_GREATEST_PLAIN_SCALE ||
        fabs(at.center) > 1e15 * at.scale)
        return sum_carefully(run, at, curve);
    /* The scan's range must not be lost in the rounding of the center. */
    if (run.count >= SM_BUFFER && sm_unit_for(at.scale) == 1 &&
        curve->cubic.radius * at.scale > 1e-9 * fabs(at.center))
        return sum_mostly_cubic(run, at, curve);
    return sm_kernels_in_use->sum_curve(run, at.center, 1 / at.scale, curve);
}

static void add(const sm_pass *pass, sm_workspace space, size_t slice, sm_span span,
                double *state) {
    const sm_smooth_arguments *self = arguments_of(pass);
    placement at = placement_of(self, slice);
    sm_curve own;
    const sm_curve *curve = at.gives_center ? &NO_NOISE : curve_of(self, slice, &own);
    if (curve == &own && !own.tails && span.stop - span.start >= WORTH_A_FIT)
        sm_curve_fit_cores(&own);
    curve_sum *sum = (curve_sum *)state;
    for (sm_run run; sm_read_run(space.reader, slice, &span, &run);) {
        sum->count += run.count;
        sum->rise += sum_run(run, at, curve);
    }
}

static void finish(const sm_pass *pass, sm_workspace space, size_t slice, double *state) {
    const sm_smooth_arguments *self = arguments_of(pass);
    placement at = placement_of(self, slice);
    curve_sum sum = *(curve_sum *)state;
    double zeros = sm_zeros_of(space.reader.slices, slice);
    double value = at.center;
    if (sum.count + zeros == 0 || isnan(sum.rise)) {
        value = NAN;
    } else if (!at.gives_center) {
        sm_curve own;
        const sm_curve *curve = curve_of(self, slice, &own);
        if (zeros > 0)
            sum.rise += zeros * sm_curve_rise(curve, -at.center / at.scale);
        double steps = (sum.rise / (sum.count + zeros) + curve->at_zero) / self->gain;
        value = sm_displace(at.center, steps, at.scale);
    }
    sm_write(self->value, slice, &value, 1);
}

static bool is_rough(const sm_smooth_arguments *self, const sm_slices *slices) {
    return self->may_be_rough && self->curve->rough.count > 0 && self->value.float32 &&
           slices->kind == SM_FLOAT32 && !slices->base[SM_FACTORS];
}

static bool scan_tile(const sm_pass *pass, sm_workspace space, sm_tile tile, sm_span span,
                      bool final) {
    const sm_smooth_arguments *self = arguments_of(pass);
    /* Only tails serve columns that each have their own size of noise. */
    if (sm_is_masked(space.reader.slices) || (self->noise_size.start && !self->curve->tails))
        return false;
    (void) final;
    scratch *tile_state = space.scratch;
    sm_column_totals *totals = &tile_state->totals;
    tile_state->rows = span.stop - span.start;
    sm_read_parameters(self->center, tile, totals->center);
    sm_read_parameters(self->width, tile, totals->scale);
    if (self->noise_size.start)
        sm_read_parameters(self->noise_size, tile, totals->spread);
    sm_kernels_in_use->start_totals(totals, sm_padded(tile.width), self->factor, self->squared,
                                    self->curve);
    const bool rough = is_rough(self, space.reader.slices);
    if (rough)
        sm_kernels_in_use->start_rough_totals(totals, sm_padded(tile.width));
    for (sm_panel panel; sm_read_panel(space.reader, tile, &span, &panel);) {
        /* A panel that could not be read in place holds doubles. */
        if (rough && panel.float32)
            sm_kernels_in_use->sum_rough_columns(panel, &self->curve->rough, totals);
        else
            sm_kernels_in_use->sum_curve_columns(panel, self->curve, totals);
    }
    return true;
}

static bool collect(const sm_pass *pass, sm_workspace space, size_t column, double *state) {
    (void)pass;
    const scratch *tile_state = space.scratch;
    if (isnan(tile_state->totals.total[column]))
        return false;
    curve_sum *sum = (curve_sum *)state;
    sum->count += tile_state->rows;
    sum->rise += tile_state->totals.total[column];
    return true;
}

static const double *finish_tile(const sm_pass *pass, sm_workspace space, sm_tile tile) {
    const sm_smooth_arguments *self = arguments_of(pass);
    scratch *tile_state = space.scratch;
    sm_kernels_in_use->finish_totals(&tile_state->totals, sm_padded(tile.width),
                                     1 / (tile_state->rows * self->gain),
                                     self->curve->tails ? 0 : self->curve->at_zero / self->gain);
    sm_write(self->value, tile.first, tile_state->totals.total, tile.width);
    return tile_state->totals.total;
}

sm_status sm_smooth(const sm_slices *slices, const sm_smooth_arguments *arguments, sm_job job) {
    smooth_pass self = {
        .pass = {.state_size = sizeof(curve_sum) / sizeof(double),
                 .scratch_size = sizeof(scratch),
                 .add = add,
                 .merge = sm_add_states,
                 .finish = finish,
                 .scan_tile = scan_tile,
                 .collect = collect,
                 .finish_tile = finish_tile},
        .arguments = *arguments,
    };
    return sm_run_pass(&self.pass, slices, job);
}
