"""Any chunking and any merge order give the estimate of the whole."""

import copy
import itertools
import os
import signal
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smoothmean as sm
from smoothmean._engine import summary_table


def summarize_somehow(random, x, **settings):
    """Cuts at random, with empty and one-value chunks, then updates and merges at random."""
    cuts = sorted(random.randint(0, len(x)) for _ in range(random.randint(0, 8)))
    chunks = np.split(x, sorted([*cuts, *cuts[:1], *(cut + 1 for cut in cuts[:2])]))
    parts = [sm.Summary(x.shape[1:], **settings) for _ in range(random.randint(1, 5))]
    for chunk in random.sample(chunks, len(chunks)):
        random.choice(parts).update(chunk)
    while len(parts) > 1:
        random.shuffle(parts)
        parts.append(parts.pop().merge(sm.Summary.from_bytes(parts.pop().to_bytes())))
    return parts[0]


@given(
    st.randoms(use_true_random=True),
    st.sampled_from([1, 2, 5, 9, 40, 700, 12_000]),
    st.sampled_from([0, 1, 14, 15, 300, 10**12]),
    st.sampled_from([0.3, np.exp(-4), 0.01, 1e-30]),
    st.sampled_from([(), (1,), (2, 9)]),
    st.booleans(),
)
def test_any_chunking_and_merge_order(instruction_set, random, n, outliers, delta, shape, in_order):
    x = np.random.default_rng(random.getrandbits(32)).standard_t(1.5, (n, *shape))
    x = np.sort(x, 0) if in_order else x
    summary = summarize_somehow(random, x, delta=delta, outliers=outliers)
    assert np.all(summary.n == n)
    last = np.ravel(summary.mean())[-1]
    plain.assert_matches(last, x.reshape(n, -1)[:, -1], 1e-13, delta=delta, outliers=outliers)


@given(st.randoms(use_true_random=True))
def test_huge_outliers_and_a_large_offset(random):
    noise = np.random.default_rng(random.getrandbits(32)).normal(size=500)
    for offset in (0, 1e9):
        x = noise + offset
        x[random.sample(range(500), 2)] = 1e250, random.choice([-1e250, 1e250])
        expected = plain.estimate(np.clip(x - offset, -1e100, 1e100)).value
        error = summarize_somehow(random, x).mean() - offset - expected
        assert abs(error) <= 1e-14 + np.spacing(float(offset))


@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_million_small_updates(rng, offset):
    x = rng.lognormal(0, 1.5, (10**6, 2)) + offset
    summary = sm.Summary()
    for pair in x:
        summary.update(pair)
    expected = plain.estimate(x - offset)
    assert summary.n == x.size
    assert abs(summary.mean() - offset - expected.value) <= 1e-13 + np.spacing(float(offset))
    assert summary.estimate().scale == pytest.approx(expected.scale, 1e-12)
    assert len(summary.to_bytes()) == len(sm.Summary().to_bytes()) < 1000


@pytest.mark.parametrize("outliers", [0, 20, 10**9])
@pytest.mark.parametrize("dtypes", ["f", "d", "ffdie"])
def test_rows_that_arrive_one_by_one(rng, outliers, dtypes):
    x = 100 * rng.standard_t(2, (300, 40)).clip(-500, 500)
    rows = [row.astype(dtype) for row, dtype in zip(x, itertools.cycle(dtypes))]
    summary, reused = sm.Summary(40, outliers=outliers), np.empty((1, 40))
    for count, row in enumerate(rows, 1):
        if row.dtype == float:  # the caller may overwrite its array afterwards
            reused[:] = row
        summary.update(reused if row.dtype == float else row[None])
        if count in (1, 2, 150):
            assert np.all(summary.n == count)
    for got, column in zip(summary.mean(), np.array(rows, float).T, strict=True):
        plain.assert_matches(got, column, 1e-13, outliers=outliers)
    np.testing.assert_array_equal(sm.Summary.from_bytes(summary.to_bytes()).mean(), summary.mean())


def test_memory_does_not_grow_with_the_rows(rng):
    row = rng.normal(size=(1, 1000)).astype(np.float32)

    def peak(rows):
        summary = sm.Summary(1000)
        tracemalloc.start()
        for _ in range(rows):
            summary.update(row)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(2000) < 1.1 * peak(200)


def test_a_refused_row_leaves_the_waiting_ones():
    summary = sm.Summary(2, nan_policy="raise").update([[1.0, 2.0]])
    with pytest.raises(ValueError, match="NaN"):
        summary.update([[3.0, np.nan]])
    assert summary.merge(summary).n.tolist() == [2, 2]
    assert summary.mean().tolist() == [1, 2]


def test_estimate_is_that_of_the_whole(rng):
    x = rng.standard_t(1, (200, 3))
    for data in (x, x[:, 0]):
        got = sm.Summary(data.shape[1:]).update(data[:70]).update(data[70:]).estimate()
        for field, expected in vars(sm.estimate(data, 0)).items():
            assert type(getattr(got, field)) is type(expected)
            np.testing.assert_allclose(getattr(got, field), expected, 1e-12)


def test_nan_policies_masks_and_infinity():
    batch = np.array([[1, np.nan, np.inf], [3, 2, np.inf]])
    np.testing.assert_array_equal(sm.Summary(3).update(batch).mean(), [2, np.nan, np.inf])
    omitting = sm.Summary(3, nan_policy="omit").update(batch)
    assert (omitting.n.tolist(), omitting.mean().tolist()) == ([2, 1, 2], [2, 2, np.inf])
    assert sm.Summary().update(np.ma.masked_invalid(batch[:, 1])).mean() == 2
    assert sm.Summary(nan_policy="raise").update([np.inf, -np.inf] * 9).n == 18
    # Two infinities are too many for two values, and no trouble for twenty.
    assert sm.Summary().update(batch[:, 2]).update(np.ones(18)).mean() == 1


def test_an_empty_summary():
    with pytest.warns(RuntimeWarning, match="Mean of empty slice"):
        assert np.isnan(sm.Summary().update([]).mean())
    assert sm.Summary((0, 3)).update(np.ones((5, 0, 3))).mean().shape == (0, 3)


@pytest.mark.parametrize(
    ("batch", "error", "message"),
    [
        (np.array([1.0, np.nan]), ValueError, "NaN"),
        ([1.0] * 300_000 + ["x"], TypeError, "real numbers"),
        (np.ones((2, 2)), ValueError, r"batch must have shape \(m,\), got shape \(2, 2\)"),
        (1.0, ValueError, "batch must have shape"),
        (np.ones(2, "m8[s]"), TypeError, "divide timedeltas"),
    ],
    ids=["nan", "late string", "matrix", "scalar", "timedelta"],
)
def test_a_failed_update_changes_nothing(batch, error, message):
    summary = sm.Summary(nan_policy="raise").update(np.arange(9.0))
    before = summary.to_bytes()
    with pytest.raises(error, match=message):
        summary.update(batch)
    assert summary.to_bytes() == before


def test_merging_reading_and_copying_leave_summaries_independent():
    a, b = sm.Summary().update(np.arange(9.0)), sm.Summary()
    before = a.to_bytes(), b.to_bytes()
    for other in (a.merge(b), b.merge(a), a.merge(a), copy.copy(a), copy.deepcopy(a)):
        other.update(np.ones(3))
    a.mean(), a.estimate()
    assert (a.to_bytes(), b.to_bytes()) == before


@pytest.mark.parametrize(
    "other", [{"shape": 1}, {"delta": 0.02}, {"outliers": 1}, {"nan_policy": "omit"}], ids=str
)
def test_unlike_summaries_do_not_merge(other):
    with pytest.raises(ValueError, match=f"whose {next(iter(other))} differs"):
        sm.Summary().merge(sm.Summary(**other))


def test_other_mistakes():
    with pytest.raises(TypeError, match="other must be a Summary"):
        sm.Summary().merge([1.0])
    with pytest.raises(ValueError, match="shape must be a whole number"):
        sm.Summary((2, -1))
    with pytest.raises(ValueError, match="delta must be"):
        sm.Summary(delta=1)


def test_threads_that_update_one_summary_lose_nothing(rng):
    x = rng.normal(size=200 * 5010)
    batches = list(itertools.chain(*(np.split(part, [10]) for part in np.split(x, 200))))
    summary = sm.Summary()
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(summary.update, batches))
    assert summary.n == len(x)
    plain.assert_matches(summary.mean(), x, 1e-13)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_while_another_thread_updates(monkeypatch):
    summary, merge = sm.Summary().update(np.arange(3.0)), summary_table.merge
    inside, forked = threading.Event(), threading.Event()

    def merge_slowly(*arguments):
        if not inside.is_set():
            inside.set()
            forked.wait()
        return merge(*arguments)

    monkeypatch.setattr(summary_table, "merge", merge_slowly)
    thread = threading.Thread(target=summary.update, args=([9.0] * 1000,))
    thread.start()
    inside.wait()
    if (child := os.fork()) == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(100)
            os._exit(summary.update([4.0, 5.0]).n)
        finally:
            os._exit(0)
    forked.set()
    thread.join()
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 5
    assert summary.n == 1003


def test_later_batches_take_the_first_ones_unit_and_labels():
    pd, units = pytest.importorskip("pandas"), pytest.importorskip("astropy.units")
    lengths = sm.Summary().update([1.0, 2.0] * units.km).update([3000.0] * units.m)
    assert lengths.mean() == pytest.approx(2)
    with pytest.raises(ValueError, match="unit"):
        lengths.update([1.0] * units.s)
    with pytest.raises(ValueError, match="differ in unit or in labels"):
        sm.Summary().merge(lengths).merge(sm.Summary().update([1.0] * units.m))
    frame = pd.DataFrame({"a": [1.0, 1.0], "b": [5.0, 5.0]})
    columns = sm.Summary(2)
    with pytest.raises(ValueError, match="shape"):
        columns.update(frame.assign(c=0))
    assert list(columns.update(frame).update(frame[["b", "a"]]).mean()) == [1, 5]
