"""Every fast path, on every instruction set, against the plain statement and the exact loop."""

import numpy as np
import plain
import pytest

import smoothmean as sm
from smoothmean._core import passes

pytestmark = [
    pytest.mark.usefixtures("instruction_set"),
    # Much of the data here is awkward on purpose. test_clipping_warning.py tests when that warns.
    pytest.mark.filterwarnings("ignore::smoothmean.ClippingWarning"),
]

every_estimator = pytest.mark.parametrize(
    "options", plain.ESTIMATORS.values(), ids=plain.ESTIMATORS
)
both_floats = pytest.mark.parametrize("dtype", [np.float32, np.float64])

SIZES = passes.KERNEL_SIZES
SHAPES = {
    "heavy": lambda rng, n: rng.standard_t(1.5, n),
    "skewed": lambda rng, n: rng.lognormal(0, 2, n),
    "ascending": lambda rng, n: np.sort(rng.standard_t(2, n)),
    "descending": lambda rng, n: -np.sort(rng.lognormal(0, 1, n)),
    "widening": lambda rng, n: np.arange(n) * (-1.0) ** np.arange(n),
    "peak": lambda rng, n: -np.abs(np.arange(n) - n / 2),
    "ties": lambda rng, n: rng.integers(0, 3, n).astype(float),
    "sparse": lambda rng, n: rng.normal(size=n) * (rng.random(n) < 3 / n),
    "far_start": lambda rng, n: rng.normal(size=n) + 1e6 * (np.arange(n) < 5),
    "step": lambda rng, n: rng.normal(size=n) + 1e7 * (np.arange(n) > n // 3),
    "geometric": lambda rng, n: 1.5 ** -(np.arange(n) % 150.0),
}


def assert_default_is_sharp(got, x, **options):
    """A hundred times tighter than promised: these paths have no approximation in them."""
    plain.assert_matches(got, x, 1e-13 if got.dtype == np.float64 else 1e-7, **options)


@both_floats
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("outliers", [0, 2, 14, 15, 700])
def test_default_along_a_row(rng, shape, dtype, outliers):
    for n in [*range(1, 12), 15, 16, 17, 31, 33, 257, 1500, SIZES["longest_row"] + 300, 70_001]:
        x = SHAPES[shape](rng, n).astype(dtype)
        assert_default_is_sharp(sm.mean(x, dtype=float, outliers=outliers), x, outliers=outliers)
        assert_default_is_sharp(sm.mean(x, outliers=outliers), x, outliers=outliers)


@pytest.mark.parametrize("shape", SHAPES)
def test_default_over_several_chunks(rng, shape):
    x = SHAPES[shape](rng, 600_011)
    for outliers in (0, 100):
        assert_default_is_sharp(sm.mean(x, outliers=outliers), x, outliers=outliers)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("share", [0.002, 0.1, 0.45])
def test_many_outliers(rng, shape, share):
    x = SHAPES[shape](rng, 150_001)
    outliers = int(share * len(x))
    got = sm.estimate(x, outliers=share)
    assert_default_is_sharp(got.value, x, outliers=outliers)
    # The plain statement rounds its center, which costs the scale digits far from 0.
    centered = plain.estimate(x - np.median(x), outliers=outliers)
    assert got.scale == pytest.approx(centered.scale, rel=1e-11)
    assert got.bound == pytest.approx(sm.estimate(x).bound, rel=1e-11)
    x[rng.random(len(x)) < 0.1] = np.nan
    options = {"outliers": outliers, "center": 0.5}
    assert_default_is_sharp(sm.nanmean(x, **options), x[~np.isnan(x)], **options)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_many_outliers_when_the_sample_misleads(rng, factor):
    """At this size, the sample is 16 adjacent values from the middle of every 800."""
    x = rng.normal(size=(256, 800))
    x[:, 400:416] *= factor
    assert_default_is_sharp(sm.mean(x, outliers=3000), x.ravel(), outliers=3000)


def test_many_outliers_when_the_sample_meets_nan(rng):
    x = np.where(rng.random(200_000) < 0.01, np.nan, rng.normal(size=200_000))
    assert np.isnan(sm.mean(x, outliers=3000))


@pytest.mark.parametrize("wild", [1e200, np.inf])
def test_many_outliers_of_any_size(rng, wild):
    x = rng.normal(size=100_000)
    x[::100] = wild
    assert_default_is_sharp(sm.mean(x, outliers=0.01), x, outliers=1000)
    assert sm.mean(x * 1e-250, outliers=0.01) * 1e250 == pytest.approx(sm.mean(x, outliers=0.01))
    assert sm.mean(x, outliers=0.009) > 1e190
    x[5] = np.nan
    assert np.isnan(sm.mean(x, outliers=0.01))


def test_an_extreme_is_found_at_every_place_in_a_block(rng):
    """The scan starts after the opening, and a block is a stretch of each quarter of the rest."""
    opening, blocks = SIZES["longest_row"], 3
    x = rng.normal(size=opening + blocks * SIZES["block"]).astype(np.float32)
    middle_block = opening + np.arange(blocks * SIZES["block"]).reshape(4, blocks, -1)[:, 1]
    for place in middle_block.ravel():
        spoiled = x.copy()
        spoiled[place] = (-1) ** place * 1e12
        assert_default_is_sharp(sm.mean(spoiled, dtype=float), spoiled)
        spoiled[place] = np.nan
        assert np.isnan(sm.mean(spoiled))


@both_floats
@pytest.mark.parametrize(
    "options",
    [{"delta": d} for d in (0.3, 0.05, 0.01, 1e-3, 1e-9)]
    + [{"outliers": n} for n in (2, 3, 6, 7, 14, 15, 31, 70, 1100)]
    + [{"outliers": 40, "center": 0.5}]
    + [{"center": 0.5}, {"center": 1e-300}, {"center": -1e9}],
    ids=str,
)
def test_default_across_columns(rng, dtype, options):
    for n in (1, 2, 4, 5, 8, 9, 20, 64, 300, SIZES["segment"] + 9):
        columns = [SHAPES[name](rng, n) for name in list(SHAPES) * 4]
        x = np.stack(columns, axis=1).astype(dtype)
        down = sm.mean(x, 0, float, **options)
        along = sm.mean(x.T.copy(), 1, float, **options)
        for j in range(0, x.shape[1], 1 if n < 1000 else 3):
            if options.get("center") != 1e-300 or np.count_nonzero(x[:, j]) > 2:
                assert_default_is_sharp(down[j], x[:, j], **options)
                assert_default_is_sharp(along[j], x[:, j], **options)


@both_floats
@pytest.mark.parametrize("share", [0.1, 0.2, 0.45])
def test_many_outliers_across_columns(rng, dtype, share):
    """Each length leaves another number of rows on the pile, and wide tiles are cut in two."""
    for n in [*range(20, 130, 3), 300, 2000]:
        x = np.stack([make(rng, n) for make in list(SHAPES.values()) * 13], axis=1).astype(dtype)
        x[rng.integers(n), 0], x[:2, 11], x[rng.integers(n), 22] = 1e30, [np.inf, -np.inf], np.nan
        got = sm.mean(x, 0, float, outliers=share)
        assert np.flatnonzero(np.isnan(got)).tolist() == [22]
        for j in [*range(12), 127, 128, 142]:
            assert_default_is_sharp(got[j], x[:, j], outliers=int(share * n + 1e-9))


@both_floats
@pytest.mark.parametrize("outliers", [0, 3, 9, 0.1, 0.3])
@pytest.mark.parametrize("masks", ["where", "hidden", "both", "rows", "transposed"])
def test_masked_columns_each_have_their_own_budget(rng, dtype, outliers, masks):
    for n in (6, 9, 40, 100):
        x = np.stack([make(rng, n) for make in list(SHAPES.values()) * 4], axis=1).astype(dtype)
        used = rng.random(x.shape) > np.linspace(0, 0.6, x.shape[1])
        used[-1] = True
        if masks == "rows":
            used = np.broadcast_to(used[:, 20:21], x.shape)
        x[~used & (rng.random(x.shape) < 0.5)] = np.nan
        odd = np.arange(n)[:, None] % 2 == 1
        data, where = {
            "hidden": (np.ma.array(x, mask=~used), True),
            "both": (np.ma.array(x, mask=~used & odd), used | odd),
            "transposed": (x, np.asfortranarray(used)),
        }.get(masks, (x, used))
        got = np.asarray(sm.mean(data, 0, float, where=where, outliers=outliers))
        for value, column, own in zip(got, x.T, used.T, strict=True):
            count = outliers if outliers >= 1 else int(outliers * own.sum() + 1e-9)
            assert_default_is_sharp(value, column[own], outliers=count)
        x[-1, 5] = np.nan  # one that counts is not taken for a gap
        assert np.flatnonzero(np.isnan(sm.mean(x, 0, where=used))).tolist() == [5]


@both_floats
@pytest.mark.parametrize("options", [{}, {"outliers": 2}, {"center": 0.5}], ids=str)
def test_masked_rows_of_any_fullness(rng, dtype, options):
    for n in (16, 30, 100, 1500):
        x = np.stack([make(rng, n) for make in list(SHAPES.values()) * 8]).astype(dtype)
        used = rng.random(x.shape) > np.linspace(0, 1, len(x))[:, None]
        used[:, -1] = True
        x[~used & (rng.random(x.shape) < 0.5)] = np.nan
        got = sm.mean(x, 1, float, where=used, **options)
        for value, row, own in zip(got, x, used, strict=True):
            assert_default_is_sharp(value, row[own], **options)
        x[5, -1] = np.nan  # one that counts is not taken for a gap
        got = sm.mean(x, 1, where=used, **options)
        assert np.flatnonzero(np.isnan(got)).tolist() == [5]


@both_floats
@pytest.mark.parametrize("options", [{}, {"outliers": 20}, {"center": 0.5}], ids=str)
@pytest.mark.parametrize("kept", [1, 4, 5, 45, 3000])
def test_a_mask_of_whole_rows_may_leave_any_number(rng, dtype, options, kept):
    n = SIZES["segment"] + 500 if kept % 5 == 0 else 300
    x = np.stack([make(rng, n) for make in SHAPES.values()], axis=1).astype(dtype)
    used = rng.permutation(n) < kept
    x[~used] = np.nan
    got = sm.mean(x, 0, float, where=used[:, None], **options)
    for value, column in zip(got, x[used].T, strict=True):
        assert_default_is_sharp(value, column, **options)


@both_floats
@pytest.mark.parametrize("options", [{}, {"delta": 0.3}, {"outliers": 20}, {"center": 1}], ids=str)
@pytest.mark.parametrize("axis", [0, 1])
def test_details_of_many_slices_are_those_of_each_alone(rng, dtype, options, axis):
    for n in (7, 60):
        x = np.stack([make(rng, n) for make in list(SHAPES.values()) * 2]).astype(dtype)
        x[0, 0], x[11] = 1e30, 3.0
        together = sm.estimate(x if axis else x.T.copy(), axis, **options)
        for j, row in enumerate(x):
            alone = sm.estimate(row, **options)
            for name in ("bound", "center", "scale", "n"):
                expected = pytest.approx(getattr(alone, name), 1e-11, 1e-13 * alone.scale)
                assert getattr(together, name)[j] == expected, name
            distances, knee = np.abs(row.astype(float) - alone.center), np.sqrt(2) * alone.scale
            least, most = (np.sum(distances > knee * (1 + slack)) for slack in (1e-9, -1e-9))
            assert least <= together.n_clipped[j] <= most


@every_estimator
@both_floats
def test_every_estimator_along_a_row(rng, options, dtype):
    for n in (2, 17, 100, 2500, 20_003):
        x = rng.standard_t(2, n).astype(dtype)
        x[::1000] *= 1e5
        plain.assert_matches(sm.mean(x, dtype=float, **options), x, 1e-12, **options)


@every_estimator
@both_floats
@pytest.mark.parametrize(
    "shape",
    [(20, SIZES["tile"] + 37), (SIZES["segment"] + 104, 37), (2 * SIZES["segment"] + 808, 3)],
    ids=str,
)
def test_every_estimator_across_columns(rng, options, dtype, shape):
    x = rng.standard_t(1.5, shape).astype(dtype)
    got = sm.mean(x, 0, float, **options)
    for j in {
        0,
        *(np.array([-1, SIZES["tile"] - 1, SIZES["tile"]]) % shape[1]),
        *rng.choice(shape[1], 2),
    }:
        plain.assert_matches(got[j], x[:, j], 1e-12, **options)


@both_floats
@pytest.mark.parametrize("options", [{}, {"delta": 0.05}, {"outliers": 2}, {"center": 3}], ids=str)
def test_default_on_many_rows(rng, dtype, options):
    """Every length of a row's last register, and rows that must be read twice."""
    for n in [*range(24, 57), 1100, SIZES["longest_row"]]:
        x = np.stack([make(rng, n) for make in SHAPES.values()]).astype(dtype)
        x[0, rng.integers(n)], x[1, -1], x[2, [0, 5]] = 1e30, -np.inf, 1e9
        for got, row in zip(sm.mean(x, 1, float, **options), x, strict=True):
            assert_default_is_sharp(got, row, **options)


def test_outliers_on_either_side_of_the_size_that_needs_a_second_read(rng):
    x = rng.normal(size=(400, 30))
    x[:, 3], x[::2, 20] = np.geomspace(1, 1e4, 400), -np.geomspace(1e4, 1, 200)
    for got, row in zip(sm.mean(x, 1), x, strict=True):
        assert_default_is_sharp(got, row)


@both_floats
@pytest.mark.parametrize("outliers", [0, 1, 2, 5, 12])
@pytest.mark.parametrize("axis", [0, 1])
def test_nan_is_found_at_every_place(rng, dtype, outliers, axis):
    for n in (35, 40):
        x = rng.standard_t(1, (2 * n, n)).astype(dtype)
        x[2 * np.arange(n), np.arange(n)] = np.nan
        got = sm.mean(x if axis else x.T.copy(), axis, outliers=outliers)
        assert np.isnan(got).tolist() == [True, False] * n


@both_floats
@pytest.mark.parametrize(
    "options", [{}, {"delta": 0.3}, {"outliers": 2}, {"outliers": 5}, {"center": 3}], ids=str
)
def test_nan_is_left_out_of_rows_and_columns(rng, dtype, options):
    for n in (12, 37, 100, SIZES["segment"] + 30):
        x = np.stack([make(rng, n) for make in list(SHAPES.values()) * 3]).astype(dtype)
        x[:, 1:][rng.random((len(x), n - 1)) < np.linspace(0, 0.95, len(x))[:, None]] = np.nan
        x[::2] = x[::2, ::-1]
        along, down = (
            sm.nanmean(x, 1, float, **options),
            sm.nanmean(x.T.copy(), 0, float, **options),
        )
        for j, row in enumerate(x):
            assert_default_is_sharp(along[j], row[~np.isnan(row)], **options)
            assert_default_is_sharp(down[j], row[~np.isnan(row)], **options)


@pytest.mark.parametrize("width", [300, 512], ids=["tall bands", "rows that share cache sets"])
@pytest.mark.parametrize("size", [1.0, 1e-170], ids=["plain", "squares that underflow"])
def test_wide_columns_that_start_to_vary_late(rng, width, size):
    x = rng.standard_t(2, (61, width)) * size
    x[np.arange(61)[:, None] < rng.integers(0, 70, width)] = 0
    for got, column in zip(sm.mean(x, 0), x.T, strict=True):
        assert_default_is_sharp(got / size, column / size)


def test_tall_columns_over_several_chunks(rng):
    x = rng.standard_t(2, (50_000, 40))
    x[:, 3], x[:, 4], x[7, 5] = 7.0, x[:, 4] * 1e-200, np.nan
    for options in ({}, {"second_moment": 4.0}, {"variance": 3.0}, {"noise": "mult_g"}):
        got = sm.mean(x, 0, **options)
        assert np.flatnonzero(np.isnan(got)).tolist() == [5]
        for j in (0, 3, 39):
            plain.assert_matches(got[j], x[:, j], 1e-12, **options)
    assert_default_is_sharp(sm.mean(x, 0)[4] * 1e200, x[:, 4] * 1e200)


@every_estimator
@pytest.mark.parametrize("row", [0, 1, 2, 3, 4, 5, 8, 19])
def test_nan_spoils_its_own_column_only(rng, options, row):
    x = rng.standard_t(1, (20, 128)).astype(np.float32 if row % 2 else np.float64)
    clean = sm.mean(x, 0, float, **options)
    spoiled = np.arange(128) % 9 == row % 9
    x[row, spoiled] = np.nan
    got = sm.mean(x, 0, float, **options)
    assert np.isnan(got[spoiled]).all()
    np.testing.assert_allclose(got[~spoiled], clean[~spoiled], rtol=0, atol=1e-11)


@pytest.mark.parametrize("noise", plain.NAMED)
@both_floats
def test_one_center_and_moment_for_each_column(rng, noise, dtype):
    x = rng.standard_t(2, (32, 600)).astype(dtype)
    center, moment = rng.normal(size=600).astype(dtype), rng.exponential(size=600).astype(dtype)
    moment[::50] = 0
    known = sm.mean(x, 0, float, noise=noise, center=center, second_moment=moment)
    tuned = sm.mean(x, 0, float, noise=noise, center=center)
    np.testing.assert_array_equal(known[::50], center[::50])
    for j in range(0, 600, 37):
        given = {"noise": noise, "center": float(center[j])}
        plain.assert_matches(known[j], x[:, j], 1e-12, second_moment=float(moment[j]), **given)
        plain.assert_matches(tuned[j], x[:, j], 1e-12, **given)


CURVES = [
    (sm.Normal(), False, 0.87, 0.5),
    (sm.Normal(), False, 0.99, 0.16),
    *[(sm.Weibull(k, 1.0), False, 0.0, s) for k, s in [(0.5, 0.2), (2, 1.0), (20, 1.02)]],
    *[(sm.StudentT(df), False, 0.6, 0.6) for df in (5.001, 5.1, 1000)],
    (sm.StudentT(), False, -1.0, 1e-3),
    (sm.Normal(), True, 2**0.5, 1e-6),  # at the knee, where no polynomial passes
    *[
        (noise, True, 0.0, b)
        for noise in (sm.Normal(), sm.StudentT())
        for b in (1e-6, 0.02, 0.5, 300)
    ],
    *[(sm.Weibull(k, 1.0), True, -b, b) for k in (0.5, 1.3, 20) for b in (1e-4, 0.3, 40)],
]


@pytest.mark.parametrize(("noise", "additive", "shift", "spread"), CURVES, ids=str)
def test_polynomials_keep_the_exact_loops_promise_for_each_sample(
    rng, noise, additive, shift, spread
):
    sizes = np.concatenate([2.0 ** rng.uniform(-14, 8, 6000), 2.0 ** np.arange(-60, 60, 0.25)])
    sizes = np.sort([*sizes, *np.nextafter(2.0 ** np.arange(-13, 8), 0), 0, 1e-300, 1e300])
    u = np.concatenate([sizes, -sizes])
    a, b = (u + shift, spread) if additive else (u * shift, u * spread)
    curve = passes.Curve(noise._law(unit_scale=True), additive, shift, spread, "table")
    # A slice of one value, with center 0 and scale 1, gives the curve itself.
    got = passes.Slices(u[:, None], 1).smooth(curve, 0.0, 1.0)
    error = np.abs(got - sm.expected_psi(a, b, noise))
    assert np.all(error <= 5e-13 * np.minimum(1, np.abs(a) + np.abs(b)))


LAWS = [
    sm.Normal(),
    *map(sm.StudentT, (5.001, 1000)),
    *(sm.Weibull(k, 1.0) for k in (0.5, 1.3, 2, 20)),
]


@pytest.mark.parametrize("noise", LAWS, ids=str)
def test_tables_of_tails_keep_that_promise_for_any_size_of_noise(rng, noise):
    n = 30_000
    b = np.where(rng.random(n) < 0.5, 2.0 ** rng.uniform(-40, 2, n), rng.uniform(0, 1.7, n))
    near_knee = np.sqrt(2) + b * rng.standard_cauchy(n)
    u = np.where(rng.random(n) < 0.5, near_knee, 2.0 ** rng.uniform(-30, 40, n))
    u = np.append(u[2:] * rng.choice([-1, 1], n - 2), [0, np.inf])
    shift = -0.9 if isinstance(noise, sm.Weibull) else 0.0
    curve = passes.Curve(noise._law(unit_scale=True), True, shift, 1, "tails")
    got = passes.Slices(u[:, None], 1).smooth(curve, 0.0, 1.0, noise_size=b)
    error = np.abs(got - sm.expected_psi(u + shift * b, b, noise))
    assert np.all(error <= 5e-13 * np.minimum(1, np.abs(u + shift * b) + b))


@pytest.mark.parametrize("noise", ["add_g", "add_w", "add_s"])
def test_many_short_rows_with_a_size_of_noise_each(rng, noise):
    x = rng.standard_t(1.5, (900, 21)) * np.geomspace(1e-6, 1e6, 900)[:, None]
    x[0], x[1, 3] = 5.0, np.nan
    got = sm.mean(x, 1, noise=noise)
    assert got[0] == 5 and np.flatnonzero(np.isnan(got)).tolist() == [1]
    for row in range(2, 900, 23):
        plain.assert_matches(got[row], x[row], 1e-12, noise=noise)


@pytest.mark.parametrize("noise", plain.NAMED)
def test_long_rows_where_nearly_every_sample_is_in_the_cubic_core(rng, noise):
    x = rng.standard_t(2.5, 300_000)
    x[12345] = 1e8
    for options in ({}, {"second_moment": 5.0}):
        plain.assert_matches(sm.mean(x, noise=noise, **options), x, 1e-14, noise=noise, **options)
