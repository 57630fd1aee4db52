"""Every window's value, on each route through the rolling pass."""

import math
import warnings

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smoothmean as sm

pytestmark = [
    pytest.mark.filterwarnings("ignore:Mean of empty slice"),
    # Much of the data here is awkward on purpose. test_clipping_warning.py tests when that warns.
    pytest.mark.filterwarnings("ignore::smoothmean.ClippingWarning"),
]

NO_DATA = np.finfo(float).min


def assert_each_window(x, window, min_count=1, **options):
    """Against sm.nanmean of each window alone, to the rounding of its value and of its spread."""
    got = sm.rolling_mean(x, window, min_count=min_count, **options)
    padded = np.concatenate([np.full(window - 1, np.nan), x])
    windows = np.lib.stride_tricks.sliding_window_view(padded, window)
    fit = sm.estimate(windows, 1, nan_policy="omit", **options)
    expected = np.where(fit.n >= min_count, fit.value, np.nan)
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(got[~finite], expected[~finite])
    # Near the end of the floats, the scale and the spacing would be infinite, and allow anything.
    size, scale = np.minimum([np.abs(expected[finite]), fit.scale[finite]], 1e308)
    tolerance = 2 * np.spacing(size) + 1e-12 * scale / np.sqrt(fit.n[finite])
    if options.get("gentle"):
        # A flat window has no scale. Its values count up to 10 centers away, or about 0 all do.
        center = fit.center[finite]
        with np.errstate(over="ignore"):
            farthest = np.nanmax(np.abs(windows[finite] - center[:, None]), axis=1, initial=0)
            reach = np.where((center == 0) & (scale == 0), 1e308, 10 * np.abs(center))
        tolerance += 1e-14 * np.minimum(np.minimum(farthest, reach), 1e308) / fit.n[finite]
    np.testing.assert_array_less(np.abs(got[finite] - expected[finite]), tolerance)


def sprinkled(rng, x, share, *values):
    return np.where(rng.random(len(x)) < share, rng.choice(values, len(x)), x)


def in_stretches(rng, n, *values):
    return np.repeat(rng.choice(values, n), rng.geometric(0.02, n))[:n]


SERIES = {
    "Student": lambda rng, n: rng.standard_t(1.2, n),
    "rising": lambda rng, n: np.arange(n) ** 2.0,
    "random walk": lambda rng, n: rng.normal(size=n).cumsum(),
    "ties": lambda rng, n: rng.integers(0, 3, n).astype(float),
    "rare events": lambda rng, n: sprinkled(rng, np.full(n, 0.1), 0.02, -3, 1, 7),
    "huge offset": lambda rng, n: rng.normal(size=n) + 1e13,
    "steps": lambda rng, n: rng.normal(size=n) + in_stretches(rng, n, 0, 1e4, -1e12),
    "spikes": lambda rng, n: sprinkled(rng, rng.normal(size=n), 0.01, 1e200, -1e200, 1e20),
    "magnitudes": lambda rng, n: rng.normal(size=n) * in_stretches(rng, n, 0, 1e-300, 1, 1e300),
    "tiny": lambda rng, n: sprinkled(rng, np.zeros(n), 0.1, 1e-170, -3e-200, 5e-324),
    "no-data markers": lambda rng, n: sprinkled(rng, rng.normal(size=n), 0.01, NO_DATA),
    "markers in a constant": lambda rng, n: sprinkled(rng, np.full(n, 0.1), 0.04, NO_DATA, 1e20),
    "near 1e57": lambda rng, n: rng.standard_t(3, n) * 1e57,
    "near 1e-60": lambda rng, n: rng.standard_t(3, n) * 1e-60,
    "near 1e300": lambda rng, n: rng.standard_t(3, n) * 1e300,
    "steep growth": lambda rng, n: np.geomspace(1e-300, 1e300, n),
    "steep decay": lambda rng, n: np.geomspace(1e300, 1e-300, n),
    "two levels in turn": lambda rng, n: rng.normal(size=n) + 1e9 * (np.arange(n) % 2),
    "rain": lambda rng, n: sprinkled(rng, np.zeros(n), 0.04, *rng.lognormal(0, 2, 50)),
    "zeros and anything": lambda rng, n: sprinkled(
        rng, np.zeros(n), 0.01, 1, 1e-320, NO_DATA, math.inf, -math.inf
    ),
    "gross errors": lambda rng, n: sprinkled(
        rng, rng.normal(size=n).cumsum(), 0.03, *100 * rng.standard_cauchy(200)
    ),
    "infinities": lambda rng, n: sprinkled(rng, rng.normal(size=n), 0.01, math.inf, -math.inf),
    "some NaN": lambda rng, n: sprinkled(rng, rng.lognormal(0, 2, n), 0.1, math.nan),
    "mostly NaN": lambda rng, n: sprinkled(rng, rng.lognormal(0, 2, n), 0.95, math.nan),
    "gaps": lambda rng, n: rng.normal(size=n) * in_stretches(rng, n, 1, math.nan),
}
every_series = pytest.mark.parametrize("series", SERIES.values(), ids=SERIES)


@every_series
def test_windows_of_every_kind(instruction_set, rng, series):
    for window in [1, 2, 3, 5, 8, 9, 10, 31, 200, 700]:
        assert_each_window(series(rng, 2 * window + 300), window)


@every_series
def test_options(rng, series):
    options = [{"delta": 0.4}, {"delta": 1e-4}, {"outliers": 0.03}, {"outliers": 0.3}]
    for option in [*options, *({"outliers": count} for count in (1, 5, 14, 15, 1000))]:
        for window, min_count in [(12, 12), (150, 40)]:
            assert_each_window(series(rng, 400), window, min_count, **option)


@pytest.mark.parametrize("name", ["some NaN", "mostly NaN", "infinities", "tiny"])
@pytest.mark.parametrize("share", [0.01, 0.2])
def test_long_windows_that_trim_fewer_than_a_full_one(rng, name, share):
    assert_each_window(SERIES[name](rng, 1200), 600, outliers=share)


@every_series
@pytest.mark.parametrize("outliers", [15, 0.04, 0.25, 0.49])
def test_many_outliers_in_long_windows(rng, series, outliers):
    assert_each_window(series(rng, 2500), 900, 30, outliers=outliers)


@pytest.mark.parametrize("wild", [1e30, NO_DATA])
def test_outliers_that_come_just_as_often_as_are_withstood(rng, wild):
    """The window holds 42 of them or 43, and so withstands them or is swept away, in turn."""
    x = rng.normal(size=4000)
    x[np.arange(0, 4000, 1000 / 42.5).astype(int)] = wild
    assert_each_window(x, 1000, outliers=0.04)


@pytest.mark.parametrize("outliers", [0, 0.04])
def test_markers_for_no_data_give_the_values_of_the_definition(rng, outliers):
    """The plain statement squares its values, so it is given them in a unit that suits them."""
    x = sprinkled(rng, rng.normal(5, 1, 9000), outliers + 0.001, NO_DATA)
    got, count, regimes = sm.rolling_mean(x, 3000, outliers=outliers), int(3000 * outliers), set()
    for stop in range(3000, 9000, 40):
        values = x[stop - 3000 : stop]
        is_withstood = np.sum(values == NO_DATA) <= count + 2
        unit = 1 if is_withstood else 2.0**1000
        scaled = np.maximum(values / unit, -1e100)
        plain.assert_matches(got[stop - 1] / unit, scaled, 1e-13, outliers=count)
        regimes.add(is_withstood)
    assert len(regimes) == 2


@every_series
def test_gentle_windows(rng, series):
    for window, outliers in [(5, 0), (14, 0), (40, 0.3), (200, 0), (200, 0.04), (700, 0.04)]:
        assert_each_window(series(rng, window + 500), window, gentle=True, outliers=outliers)
    assert_each_window(series(rng, 1200), 300, 30, gentle=True, outliers=0.49)


@pytest.mark.parametrize("name", ["gross errors", "rain", "Student", "rare events"])
def test_long_gentle_windows_give_the_values_of_the_definition(rng, name):
    x, window = SERIES[name](rng, 30_000), 10_000
    got = sm.rolling_mean(x, window, gentle=True, outliers=0.05)
    for stop in range(window, len(x), 613):
        expected = plain.gentle(x[stop - window : stop], outliers=0.05)
        assert got[stop - 1] == pytest.approx(expected.value, abs=1e-14 * expected.counted.std())


@pytest.mark.parametrize("share", [0.001, 0.5, 0.999])
def test_booleans_with_long_gaps_give_exact_shares(rng, share):
    pd = pytest.importorskip("pandas")
    flags = pd.Series(rng.random(6000) < share, dtype="boolean")
    flags = flags.mask(np.isnan(in_stretches(rng, 6000, 1, math.nan, math.nan)))
    windows = flags.astype(float).rolling(100, min_periods=1)
    got = sm.rolling_mean(flags, 100, min_count=1, outliers=0.3)
    np.testing.assert_array_equal(got.astype(float), windows.sum() / windows.count())


@pytest.mark.parametrize("unit", [1, 1e-200, 1e200])
@pytest.mark.parametrize(("event", "is_erased"), [(1, True), (55, True), (-45, True), (56, False)])
def test_a_window_within_a_bundle_reports_what_it_erases(unit, event, is_erased):
    """So many outliers send every window to a bundle, and the event is in the last few alone."""
    x = np.full(420, 5.0)
    x[[100, -3]] = 1e9, event
    with warnings.catch_warnings(record=True, action="always") as caught:
        sm.rolling_mean(x * 2.0 ** round(math.log2(unit)), 400, outliers=30)
    assert [warning.category for warning in caught] == [sm.ClippingWarning] * is_erased


def test_a_few_huge_windows(rng):
    x = rng.standard_t(2, 10**6 + 10)
    got = sm.rolling_mean(x, 10**6, outliers=0.1)
    for first in (0, 1, 10):
        plain.assert_matches(got[10**6 - 1 + first], x[first:][: 10**6], 1e-13, outliers=10**5)


@pytest.mark.parametrize("outliers", [0, 9, 0.05])
@pytest.mark.parametrize("name", ["random walk", "spikes", "gaps"])
def test_long_windows_across_the_seams_between_tasks(rng, name, outliers):
    x, window = SERIES[name](rng, 40_000), 2_500
    x[np.abs(x) > 1e100] = 1e9  # the plain statement squares them
    got = sm.rolling_mean(x, window, min_count=100, outliers=outliers)
    for stop in range(window, len(x) + 1, 375):
        values = x[stop - window : stop][~np.isnan(x[stop - window : stop])]
        count = int(outliers * len(values)) if outliers < 1 else outliers
        plain.assert_matches(got[stop - 1], values, 1e-13, outliers=count)


@given(
    st.lists(st.floats(-1e300, 1e300) | st.sampled_from([0, 1, math.nan, math.inf]), min_size=1),
    st.integers(1, 30),
    st.integers(1, 30),
    st.sampled_from([0, 1, 0.25]),
    st.booleans(),
)
def test_any_floats(values, window, min_count, outliers, gentle):
    x = np.array(values * 3, float)
    assert_each_window(x, window, min(min_count, window), outliers=outliers, gentle=gentle)


@pytest.mark.parametrize("wild", [1e200, -1e308, math.inf])
@pytest.mark.parametrize("burst", [1, 3, 40])
def test_wild_values_leave_no_trace(rng, wild, burst):
    x = rng.normal(size=3000)
    spoilt = x.copy()
    spoilt[1200 - burst : 1200] = wild
    after = slice(1200 + 999, None)
    np.testing.assert_allclose(
        sm.rolling_mean(spoilt, 1000)[after], sm.rolling_mean(x, 1000)[after], 0, 1e-14
    )


@pytest.mark.parametrize("value", [0.1, -1e300, 1e-310])
@pytest.mark.parametrize("window", [7, 1000])
def test_constant_data_gives_its_value_exactly(value, window):
    x = np.full(3000, value)
    np.testing.assert_array_equal(sm.rolling_mean(x, window, min_count=1), x)


@pytest.mark.parametrize("shape", [(200_000,), (2_000, 100)], ids=str)
@pytest.mark.parametrize("outliers", [0, 0.1])
def test_results_do_not_depend_on_workers(rng, shape, outliers):
    x = SERIES["some NaN"](rng, 200_000).reshape(shape)
    options = {"min_count": 3, "outliers": outliers}
    one, *others = (sm.rolling_mean(x, 700, 0, workers=count, **options) for count in (1, 2, 3))
    for other in others:
        assert other.tobytes() == one.tobytes()
