"""Every container, through every public function, must give what the plain array gives."""

import dataclasses
import warnings

import numpy as np
import pytest

import smoothmean as sm
from smoothmean import baselines
from smoothmean._hosts.inputs import Input
from smoothmean.gradient import Aggregator, linear_gradient
from tests.hosts.containers import BOOLEANS, KEYS, NUMBERS, TABLES, TIMEDELTAS, VECTORS

# Much of the data here is awkward on purpose. test_clipping_warning.py tests when that warns.
pytestmark = pytest.mark.filterwarnings("ignore::smoothmean.ClippingWarning")

N = 120
_SEEDED = np.random.default_rng(10)
X = np.minimum(_SEEDED.lognormal(1.5, 1.2, (N, 4)), 100).astype(int)
MISSING = _SEEDED.random((N, 4)) < 0.15
MISSING[:, 1] &= ~MISSING[:, 0]  # so that no row is empty
MISSING[:3, 0], MISSING[:3, 1] = True, False
WHERE = _SEEDED.random(N) < 0.7
GROUPS = _SEEDED.integers(3, size=N)
FACTORS = _SEEDED.exponential(size=(N, 4))
OMIT = {"nan_policy": "omit"}


def values_of(result):
    """For results in the data's own container, whose reading the other functions check."""
    operands = Input(result).operands()
    return np.ma.MaskedArray(operands.values, False if operands.hidden is None else operands.hidden)


OF_DATA = {
    "mean": sm.mean,
    "nanmean": sm.nanmean,
    "raise": lambda a: sm.mean(a, nan_policy="raise"),
    "split": lambda a: sm.nanmean(a, center="split"),
    "noise": lambda a: sm.nanmean(a, 0, keepdims=True, noise="mult_g"),
    "share": lambda a: sm.nanmean(a, 0, outliers=0.05),
    "estimate": lambda a: sm.estimate(a, 0, **OMIT),
    "guaranteed": lambda a: sm.estimate(a, variance=50.0, **OMIT),
    "group_mean": lambda a: sm.group_mean(a, GROUPS, **OMIT),
    "group_mean in buckets": lambda a: sm.group_mean(a, GROUPS, center="split", **OMIT),
    "group weights": lambda a: sm.group_mean(a, GROUPS, weights=FACTORS[:, 1], **OMIT),
    "interval": lambda a: sm.interval(a, 0, **OMIT),
    "tail interval": lambda a: sm.interval(a, 0, method="tail", **OMIT),
    "average": lambda a: sm.average(a, 0, FACTORS[:, 1], True, **OMIT),
    "soft_clip": lambda a: values_of(sm.soft_clip(a, 0, **OMIT)),
    "rolling_mean": lambda a: values_of(sm.rolling_mean(a, 9, 0, min_count=7)),
    "median_of_means": baselines.median_of_means,
    "lee_valiant": lambda a: baselines.lee_valiant(a, 0),
    "gudermannian_mean": lambda a: baselines.gudermannian_mean(a, 0),
    "Aggregator": lambda a: Aggregator().step(a),
}
OF_COLUMNS = OF_DATA | {
    "where": lambda a: sm.nanmean(a, where=WHERE),
    "compare": lambda a: sm.compare(a, a, **OMIT),
    "Summary": lambda a: sm.Summary(**OMIT).update(a).update(a).estimate(),
}
OF_TABLES = OF_DATA | {
    "rows": lambda a: sm.nanmean(a, 1),
    "row options": lambda a: sm.estimate(a, -1, center=FACTORS[:, 0], **OMIT),
    "column options": lambda a: sm.nanmean(a, 0, second_moment=100 * FACTORS[0]),
    "group options": lambda a: sm.group_mean(a, GROUPS, center=FACTORS[:3], **OMIT),
    "no axis": lambda a: sm.mean(a, (), where=True, variance=1.0),
    "where": lambda a: sm.nanmean(a, where=FACTORS > 0.3),
    "where, split": lambda a: sm.nanmean(a, where=FACTORS > 0.3, center="split"),
    "where, columns": lambda a: sm.nanmean(a, 0, where=WHERE[:, None]),
    "Summary": lambda a: sm.Summary(4, **OMIT).update(a).update(a).estimate(),
    "linear_gradient": lambda a: linear_gradient(a, FACTORS[:, 0], **OMIT),
}
# Here the column is not the data. These take no unit, as there is none to convert it to.
OF_ARGUMENTS = {
    "center": lambda a: sm.mean(FACTORS, 1, center=a),
    "second_moment": lambda a: sm.estimate(FACTORS, 1, second_moment=a),
    "variance of a baseline": lambda a: baselines.gudermannian_mean(FACTORS, 1, variance=a),
    "psi": sm.psi,
    "expected_psi": lambda a: sm.expected_psi(a, a, "mult_g"),
    "n": lambda a: sm.deviation_bound(a, variance=1.0),
}
OF_MEASURED_ARGUMENTS = {
    "weights": lambda a: sm.average(FACTORS, 0, a),
    "weights of groups": lambda a: sm.group_mean(FACTORS, GROUPS, weights=a),
    "residual": lambda a: linear_gradient(FACTORS, a, **OMIT),
    "variance": lambda a: sm.deviation_bound(100, variance=a),
    "error": lambda a: sm.sample_size(a, variance=1e3),
}


def arrays_of(result):
    if dataclasses.is_dataclass(result):
        result = tuple(x for x in vars(result).values() if not isinstance(x, str | None))
    if isinstance(result, tuple):
        return [array for part in result for array in arrays_of(part)]
    if hasattr(result, "index") and result.index.name == "key":
        return [result.index.to_numpy(), result.to_numpy()]
    array = np.asanyarray(result)
    if np.ma.isMaskedArray(array) and array.dtype.kind in "fm":
        array = array.filled(np.array("NaT" if array.dtype.kind == "m" else "nan", array.dtype))
    return [np.asarray(array)]


def outcome(function, a):
    """The arrays of its result, or the type of its error."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Mean of empty slice|clipping has taken over half")
            return arrays_of(function(a))
    except (TypeError, ValueError) as error:
        return type(error)


def assert_agree(functions, given, plain):
    answered = 0
    for name, function in functions.items():
        got, expected = outcome(function, given), outcome(function, plain)
        if isinstance(got, type) or isinstance(expected, type):
            assert got is expected, name
            continue
        answered += 1
        if name.startswith("group"):  # pandas holds the keys in the index
            got, expected = got[-1:], expected[-1:]
        for ours, theirs in zip(got, expected, strict=True):
            assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), name
            if ours.dtype.kind == "f":
                tolerance = max(1e-12, np.finfo(ours.dtype).eps)
                np.testing.assert_allclose(ours, theirs, tolerance, err_msg=name)
            else:
                np.testing.assert_array_equal(ours, theirs, name)
    return answered


def check(functions, container, values, missing, in_pieces):
    for gone in (np.zeros_like(missing), missing):
        given, plain = container.make(values, gone), container.plain(values, gone)
        assert assert_agree(functions, given, plain) >= 10
    in_pieces()
    assert_agree(functions, given, plain)


@pytest.mark.parametrize("name", NUMBERS)
def test_columns(name, in_pieces):
    check(OF_COLUMNS, NUMBERS[name], X[:, 0], MISSING[:, 0], in_pieces)


@pytest.mark.parametrize("name", BOOLEANS)
def test_booleans(name, in_pieces):
    check(OF_COLUMNS, BOOLEANS[name], X[:, 0] % 2, MISSING[:, 0], in_pieces)


@pytest.mark.parametrize("name", TIMEDELTAS)
def test_timedeltas(name, in_pieces):
    check(OF_COLUMNS, TIMEDELTAS[name], X[:, 0], MISSING[:, 0], in_pieces)


@pytest.mark.parametrize("name", TABLES)
def test_tables(name, in_pieces):
    check(OF_TABLES, TABLES[name], X, MISSING, in_pieces)


@pytest.mark.parametrize("name", NUMBERS)
def test_columns_as_arguments(name):
    container, values = NUMBERS[name], X[:, 0] + 1
    has_unit = any(word in name for word in ("Quantity", "Pint", "MaskedColumn"))
    functions = OF_MEASURED_ARGUMENTS | ({} if has_unit else OF_ARGUMENTS)
    none = np.zeros(N, bool)
    answered = assert_agree(functions, container.make(values, none), container.plain(values, none))
    assert answered == len(functions)
    gone = MISSING[:, 0]
    assert_agree(functions, container.make(values, gone), container.plain(values, gone))


@pytest.mark.parametrize("name", BOOLEANS)
def test_a_missing_flag_leaves_its_value_out(name):
    functions = {
        "mean": lambda where: sm.mean(FACTORS[:, 0], where=where),
        "estimate": lambda where: sm.estimate(FACTORS.T, 1, where=where),
        "interval": lambda where: sm.interval(FACTORS.T, 1, where=where),
        "soft_clip": lambda where: sm.soft_clip(FACTORS.T, 1, where=where),
        "average": lambda where: sm.average(FACTORS.T, 1, FACTORS[:, 0], where=where),
    }
    given = BOOLEANS[name].make(WHERE, MISSING[:, 0])
    assert assert_agree(functions, given, WHERE & ~MISSING[:, 0]) == len(functions)


@pytest.mark.parametrize("name", VECTORS)
def test_columns_of_vectors(name, in_pieces):
    gone = MISSING[:, 0]
    given, rows = VECTORS[name](X, gone), np.where(gone[:, None], np.nan, X)
    for _ in range(2):
        expected = sm.nanmean(rows, 0)
        for axis in (None, 0, -1):
            np.testing.assert_allclose(sm.nanmean(given, axis), expected, 1e-13)
        got = sm.estimate(given, where=WHERE, **OMIT).high
        np.testing.assert_allclose(got, sm.estimate(rows[WHERE], 0, **OMIT).high, 1e-13)
        np.testing.assert_allclose(sm.Summary(4, **OMIT).update(given).mean(), expected, 1e-13)
        means = sm.group_mean(given, GROUPS, **OMIT)
        means = means[1] if isinstance(means, tuple) else np.stack(means)
        np.testing.assert_allclose(means, sm.group_mean(rows, GROUPS, **OMIT)[1], 1e-13)
        assert np.isnan(sm.mean(given)).all()
        in_pieces()
    with pytest.raises(np.exceptions.AxisError):
        sm.mean(given, 1)


@pytest.mark.parametrize("name", KEYS)
def test_labels(name):
    (make, key_of), codes, values = KEYS[name], X[:, 0] % 7, FACTORS[:, 0]
    for gone in (np.zeros(N, bool), MISSING[:, 0]):
        labels = make(codes, gone)
        keys, means = sm.group_mean(values, labels)
        expected = [sm.mean(values[(codes == code) & ~gone]) for code in range(7)]
        np.testing.assert_allclose(means, expected, 1e-13)
        if key_of:
            assert keys.tolist() == list(map(key_of, range(7)))

        _, means = sm.group_mean(values, [GROUPS, labels])
        pairs = (10 * GROUPS + codes)[~gone]
        expected = [sm.mean(values[~gone][pairs == pair]) for pair in np.unique(pairs)]
        np.testing.assert_allclose(means, expected, 1e-13)
