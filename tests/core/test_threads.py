"""Worker threads, calls from many threads, forks and Ctrl-C."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import plain
import pytest

import smoothmean as sm
from smoothmean._util import threads


@pytest.fixture
def eager_threads(monkeypatch):
    monkeypatch.setattr(threads, "VALUES_PER_THREAD", 1)


@pytest.fixture(scope="module")
def data():
    return np.random.default_rng(1).standard_t(2, 1_200_000).astype(np.float32)


@pytest.mark.parametrize(
    "name", ["default", "many_outliers", "known_mult_b", "known_split", "variance", "tuned_mult_s"]
)
@pytest.mark.parametrize(
    ("shape", "axis"),
    [((-1,), 0), ((2, -1), 1), ((-1, 3), 0), ((-1, 40), 0), ((1000, -1), 0), ((-1, 100), 1)],
    ids=str,
)
def test_any_number_of_workers_gives_the_same_bits(eager_threads, data, name, shape, axis):
    x, options = data.reshape(shape), plain.ESTIMATORS[name]
    alone = sm.mean(x, axis, float, workers=1, **options)
    for workers in (2, 7):
        np.testing.assert_array_equal(sm.mean(x, axis, float, workers=workers, **options), alone)


def test_workers_change_nothing_with_gaps_groups_or_additive_noise(eager_threads, data):
    holed = np.where(data > 3, np.nan, data).astype(float)
    for call in (
        lambda **workers: sm.nanmean(holed, center="split", **workers),
        lambda **workers: sm.nanmean(holed.reshape(100, -1), 0, **workers),
        lambda **workers: sm.mean(data, None, float, noise="add_w", **workers),
        lambda **workers: sm.group_mean(holed.reshape(-1, 4), np.arange(300_000) % 9, **workers)[1],
    ):
        np.testing.assert_array_equal(call(workers=3), call(workers=1))


def test_calls_from_many_python_threads(eager_threads, data):
    tasks = [(data[i * 1000 :][:600_000], o) for i, o in enumerate(plain.ESTIMATORS.values())]
    tasks += [(data[:5000], {"noise": sm.Weibull(1 + i % 5 / 7)}) for i in range(20)]
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(lambda task: sm.mean(task[0], workers=2, **task[1]), tasks))
    assert together == [sm.mean(x, workers=1, **options) for x, options in tasks]


def at_once(tasks):
    """The results of functions that start together, each on its own thread."""
    gate = threading.Barrier(len(tasks))

    def run(task):
        gate.wait()
        return task()

    with ThreadPoolExecutor(len(tasks)) as pool:
        return list(pool.map(run, tasks))


def test_threads_that_fill_and_evict_the_tables_of_curves(data):
    # There are more laws than the cache has places, and each thread meets them in another order.
    noises = [sm.Weibull(1 + i / 80) for i in range(80)]

    def means(first):
        order = np.roll(np.arange(len(noises)), -first)
        return {i: sm.mean(data[:50_000], noise=noises[i]) for i in order}

    expected = means(0)
    assert at_once([partial(means, first) for first in (0, 0, 1, 40)]) == [expected] * 4


def test_a_summary_that_is_stored_and_merged_while_threads_update_it(data):
    shared, parts = sm.Summary(3), data[:7200].reshape(4, 600, 3).astype(float)

    def update(rows):
        for row in rows:
            shared.update(row[None])

    def read(snapshot):
        return [snapshot().n for _ in range(200)]

    snapshots = lambda: sm.Summary.from_bytes(shared.to_bytes()), lambda: shared.merge(shared)
    tasks = [partial(read, how) for how in snapshots] + [partial(update, rows) for rows in parts]
    counts = np.stack(at_once(tasks)[:2], axis=-1)
    assert (counts == counts[:, :1]).all() and (np.diff(counts, axis=0) >= 0).all()
    assert (shared.n == 2400).all()
    np.testing.assert_allclose(shared.mean(), sm.mean(parts, (0, 1)), rtol=0, atol=1e-13)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.filterwarnings("ignore:.*JAX is multithreaded:RuntimeWarning")  # if a test used it
def test_use_after_a_fork_in_the_middle_of_another_threads_call(eager_threads, data):
    expected, done = sm.mean(data, workers=2), threading.Event()

    def keep_busy():
        while not done.is_set():
            sm.mean(data, workers=2)

    busy = threading.Thread(target=keep_busy)
    busy.start()
    try:
        for _ in range(3):
            child = os.fork()
            if child == 0:
                signal.alarm(60)
                os._exit(0 if sm.mean(data, workers=2) == expected else 1)
            assert os.waitpid(child, 0)[1] == 0
    finally:
        done.set()
        busy.join()


# Each would take long. Another thread raises the signal, which it can do only once the call
# has released the GIL: the switch interval is too long to take it by force.
ENDLESS = """
import signal, sys, threading
import numpy as np, smoothmean as sm
from smoothmean.gradient import linear_gradient
signal.signal(signal.SIGINT, signal.default_int_handler)
x = np.broadcast_to(np.arange(4096.0), (2**33, 4096))
square = np.random.default_rng(0).random((4096, 4096), np.float32)
sm.mean([1.0, 2.0], noise="add_s")
sys.setswitchinterval(1000)
threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start()
try:
    {call}
except KeyboardInterrupt:
    print("stopped", sm.mean([1.0, 3.0]))
"""


@pytest.mark.parametrize(
    "call",
    [
        "sm.mean(x, workers=1)",
        "sm.mean(x, 0, workers=2)",
        "sm.mean(x, noise='add_s', second_moment=1e-9, workers=2)",
        "sm.nanmean(x, variance=1)",
        "sm.mean(np.broadcast_to(np.arange(4096), x.shape), 0, workers=1)",
        "linear_gradient(square, square, workers=1)",
    ],
)
def test_ctrl_c_stops_a_long_call_that_has_released_the_gil(call):
    command = [sys.executable, "-c", ENDLESS.format(call=call)]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert finished.stdout == "stopped 2.0\n", finished.stderr


def test_more_than_2_to_the_31_values():
    row = np.float32([0, 1] * 2048)
    result = sm.estimate(np.broadcast_to(row, (2**19 + 1, len(row))))
    assert (result.n, result.value) == (2**31 + 4096, pytest.approx(0.5))
