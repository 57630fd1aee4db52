"""The line of advice is right where the answer is known, and claims no more than is shown."""

import numpy as np
import pytest

from smoothmean.benchmark import accuracy
from smoothmean.benchmark._advice import advise
from smoothmean.benchmark._columns import Population


def advice(column, estimators=None, **options):
    text = str(accuracy(column, estimators, **{"sizes": (10, 100)} | options))
    return text.splitlines()[-1].removeprefix("data: ")


def test_light_tails(rng):
    line = advice(rng.uniform(size=5000))
    assert line.startswith("Use gentle=True: it is as accurate as np.mean")
    assert "The default has 1.1" in line


def test_heavy_tails_with_their_bias(rng):
    line = advice(rng.lognormal(0, 1.5, 20_000))
    assert line.startswith("Use sm.mean: it has 0.")
    assert "runs low by" in line


def test_the_users_estimator_can_win(rng):
    line = advice(rng.laplace(size=20_000), {"median": np.median})
    assert line.startswith("Use median: it has 0.7")


def test_dropping_rare_events_is_not_advised_though_its_rmse_is_small():
    rare = np.arange(1000) % 100 // 99 * 7.0
    assert accuracy(rare, sizes=[10]).rows[1]["rmse_ratio"] < 0.5
    line = advice(rare, {"median": np.median}, sizes=[10])
    assert line.startswith("Keep np.mean")
    assert "The default erases most values other than 0 at n = 10" in line


def test_constant_and_short_columns(rng):
    assert advice([2.5] * 4) == "Any call will do: every value is the same."
    assert advice(rng.normal(size=30)).endswith("With only 30 values, this is a rough guide.")


@pytest.mark.parametrize(("marker", "count"), [(1e9, 1), (-9999, 30)])
def test_a_column_with_gross_errors_gets_a_caution(rng, marker, count):
    temperatures = rng.normal(20, 5, 1000)
    assert "If they are errors" not in advice(temperatures)
    temperatures[:count] = marker
    line = advice(temperatures)
    sound = f"{temperatures[count:].mean():.4g}"
    assert f"such as {marker:g} ({count} in all) move the mean from {sound} to" in line
    assert "use gentle=True with `outliers`. If they are real, " in line


def test_no_protection_is_promised_for_pairs(rng):
    assert advice(rng.normal(size=500), sizes=[1, 2]).startswith("Keep np.mean: among one or two")


def from_ratios(default, gentle, se=0.001):
    """The advice for these ratios of RMSE at n = 10 and 100, with no bias."""
    rows = [
        {"estimator": name, "n": n, "rmse_ratio": ratio, "rmse_ratio_se": se}
        | {"bias": 0.1, "bias_se": 0.1, "truth": 500}
        for name, ratios in {"sm.mean": default, "gentle": gentle}.items()
        for n, ratio in zip((10, 100), ratios, strict=True)
    ]
    return advise(Population(np.arange(1001.0), 0, None, False), rows)


@pytest.mark.parametrize(
    ("default", "gentle", "line"),
    [
        ((0.7, 0.9), (0.9, 1), "Use sm.mean: it has 0.70 times np.mean's RMSE at n = 10."),
        ((0.7, 1), (0.71, 1), "Use gentle=True: it has 0.71 times np.mean's RMSE at n = 10."),
        ((0.7, 1.3), (0.9, 1), "Use gentle=True: it has 0.90 times np.mean's RMSE at n = 10."),
        (
            (0.7, 1.1),
            (1, 1.1),
            "Use sm.mean only at n = 10: it has 0.70 times np.mean's RMSE at n = 10. "
            "Otherwise keep np.mean, as sm.mean has 1.10 times np.mean's RMSE at n = 100.",
        ),
        ((1, 1), (1.2, 1), "Keep np.mean: gentle=True has 1.20 times np.mean's RMSE at n = 10."),
    ],
)
def test_the_choice(default, gentle, line):
    assert from_ratios(default, gentle) == line


def test_a_gain_or_a_tie_within_the_uncertainty_is_not_claimed():
    ratios = (0.9, 1), (1, 1)
    assert from_ratios(*ratios, se=0.001).startswith("Use sm.mean")
    assert from_ratios(*ratios, se=0.03).startswith("Keep np.mean, or run more trials")
