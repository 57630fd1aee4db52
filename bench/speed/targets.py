"""Every target for speed and memory.

A target says what a user should be able to expect, and so is never moved to fit a result. A miss is
reported and does not fail the run, because a ratio also depends on the machine.
"""

import re
from typing import NamedTuple

MISSED = "MISSED"


class Target(NamedTuple):
    """The most that a figure may be, and what we hope for. It is time over the baseline's, unless
    the case reports another unit."""

    limit: float
    aim: float | None = None

    def verdict(self, value):
        if not value <= self.limit:
            return MISSED
        return "aim met" if self.aim is not None and value <= self.aim else "met"


# Each key is a case's name as pytest shows it, where * stands for any text. The first match counts.
TARGETS = {
    # One long sample.
    "test_rows.py::test_default[*]": Target(1.0, 0.7),
    "test_rows.py::test_default_where_the_ends_must_be_watched[log-normal]": Target(1.0),
    "test_rows.py::test_sorted": Target(2.5, 1.0),
    "test_shapes.py::test_pareto": Target(1.0, 0.7),
    "test_shapes.py::test_share_of_outliers[0.01]": Target(3, 2),
    "test_shapes.py::test_share_of_outliers[0.1]": Target(6, 3),
    # The paper's estimators on one long sample.
    "test_rows.py::test_split": Target(0.95, 0.75),
    "test_rows.py::test_noise_with_a_known_moment[mult_s]": Target(6, 2),
    "test_rows.py::test_noise_with_a_known_moment[*]": Target(0.95, 0.75),
    "test_rows.py::test_self_tuned_noise[*_s]": Target(6, 2),
    "test_rows.py::test_self_tuned_noise[*]": Target(3, 1.5),
    # Small calls.
    "test_whole_calls.py::test_default": Target(1.5, 1.0),
    "test_whole_calls.py::test_option[*]": Target(1.5, 0.7),
    "test_whole_calls.py::test_self_tuned[*]": Target(1.5, 0.7),
    "test_whole_calls.py::test_known_second_moment[*]": Target(3, 1.5),
    "test_whole_calls.py::test_variance": Target(12, 5),
    "test_whole_calls.py::test_estimate": Target(6, 3),
    "test_whole_calls.py::test_list": Target(1.5, 1.0),
    "test_whole_calls.py::test_frame": Target(1.0, 0.3),
    # Many samples at once.
    "test_shapes.py::test_rows[float64-*]": Target(1.5, 1.0),
    "test_shapes.py::test_rows[float32-*]": Target(2.0, 1.0),
    "test_shapes.py::test_columns_in_cache": Target(2.0, 1.2),
    "test_shapes.py::test_columns_with_outliers[2]": Target(4, 2.5),
    "test_shapes.py::test_columns_with_outliers[6]": Target(7, 4),
    "test_shapes.py::test_nanmean[*]": Target(1.5, 0.8),
    "test_shapes.py::test_self_tuned_additive_noise": Target(12, 4),
    "test_columns.py::test_short_rows_default": Target(3),
    "test_columns.py::test_short_rows[*]": Target(6),
    # The gentle mean.
    "test_gentle.py::test_beside_the_default[*]": Target(1.0),
    "test_gentle.py::test_gradients[*]": Target(1.5, 1.0),
    "test_gentle.py::test_memory[*]": Target(0),  # whole MB more than the default
    # Each coordinate of a gradient.
    "test_columns.py::test_default[*]": Target(2.5, 1.5),
    "test_columns.py::test_known_moments[*]": Target(1.5, 1.0),
    "test_columns.py::test_normal_noise[*]": Target(10),
    "test_high_dimension.py::test_default[6]": Target(2.0, 1.0),
    "test_high_dimension.py::test_default[12]": Target(1.8, 1.0),
    "test_high_dimension.py::test_default[48]": Target(1.5, 1.0),
    "test_high_dimension.py::test_many_outliers[*]": Target(15, 8),
    "test_high_dimension.py::test_self_tuned_noise[mult_*]": Target(5, 3),
    "test_high_dimension.py::test_rows_that_arrive_one_by_one[48]": Target(12, 4),
    "test_linear_gradient.py::test_dense[*]": Target(0.6),
    # Training.
    "test_aggregator.py::test_step[*]": Target(3),
    "test_aggregator.py::test_dense_network[*]": Target(8, 4),
    "test_robustify.py::test_training[tiny-*]": None,  # its time is all fixed costs
    "test_robustify.py::test_training[*-32]": Target(1.8),
    "test_robustify.py::test_training[*-256]": Target(1.3, 1.1),
    "test_robustify.py::test_evaluation[*]": Target(1.05),
    "test_ranks.py::test_guarded_step[*]": Target(1.15),
    "test_combine.py::test_time": Target(2),
    "test_combine.py::test_per_coordinate": Target(0.25),
    "test_combine.py::test_memory[*]": Target(3),  # updates
    # The PyTorch and JAX means.
    "test_differentiable.py::test_torch[gradients]": Target(3, 1.2),
    "test_differentiable.py::test_torch[gradients, with backward]": Target(6, 3),
    "test_differentiable.py::test_torch[losses, with backward]": Target(3, 2),
    "test_gpu.py::test_kernel[*]": Target(1.5, 1.1),
    "test_differentiable.py::test_jax_beside_the_core[8]": Target(8, 3),
    "test_differentiable.py::test_jax_beside_the_core[30]": Target(25, 3),
    # Inputs that cannot be read in place.
    "test_inputs.py::test_nanmean": Target(1.5),
    "test_inputs.py::test_converted[int64]": Target(2),
    "test_inputs.py::test_converted[every second *]": Target(2),
    "test_inputs.py::test_converted[reversed]": Target(2),
    "test_inputs.py::test_where[*]": Target(2),
    # Weights, comparisons, groups and windows.
    "test_inference.py::test_average*": Target(1.5),
    "test_inference.py::test_compare[*-10000000]": Target(1.0),
    "test_groups.py::test_ten_thousand_groups[*]": Target(1.5, 1.0),
    "test_groups.py::test_two_keys": Target(1.5, 1.0),
    "test_groups.py::test_inside_agg[*]": Target(1.0, 0.5),
    "test_rolling.py::test_windows[1000]": Target(1.0, 0.5),
    "test_rolling.py::test_many_outliers[*]": Target(8, 3),
    "test_rolling.py::test_time_does_not_grow_with_the_window[*]": Target(1.5),
    "test_rolling.py::test_time_does_not_grow_with_the_window_at_any_magnitude[*]": Target(1.5),
    "test_rolling.py::test_gentle_time_does_not_grow_with_the_far_values": Target(1.5),
    # Dask.
    "test_dask.py::test_default[*]": Target(1.2, 1.0),
    "test_dask.py::test_chunks_made_in_the_job": Target(1.2),
    "test_dask.py::test_small_chunks": Target(1.2),
    "test_dask.py::test_on_a_cluster": Target(1.2),
    # Extra memory, in MB.
    "test_growth.py::test_extra_memory[*]": Target(16),
    "test_growth.py::test_memory_of_huge_windows[*]": Target(160),  # twenty times the window
}


def first_match(case):
    """The key of TARGETS that decides a case, which is given by its pytest node ID, or None."""
    path, _, test = case.partition("::")
    name = f"{path.rpartition('/')[2]}::{test}"
    for key in TARGETS:
        # fnmatch would take the brackets around parameters for a set of characters.
        if re.fullmatch(".*".join(map(re.escape, key.split("*"))), name):
            return key
    return None


def target_of(case):
    return TARGETS.get(first_match(case))
