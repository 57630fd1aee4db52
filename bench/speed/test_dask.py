"""Dask collections, beside Dask's own mean. Times include building the graph."""

import pickle
import re
import time
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask_cluster import two_workers

import smoothmean as sm
from bench.speed.cases import VARIANCE, heavy_tailed

MB = 10**6
# Shape, chunks and axis. A chunk has 32 MB.
LAYOUTS = {
    "64e6": ((64 * 10**6,), 4 * 10**6, None),
    "640000 x 100, axis 0": ((640_000, 100), (40_000, 100), 0),
    "6400 x 10000, axis 0": ((6400, 10_000), (400, 10_000), 0),
    "6400 x 10000, axis 1": ((6400, 10_000), (2000, 2000), 1),
}
ESTIMATORS = {
    "second_moment": {"second_moment": VARIANCE},
    "split": {"center": "split"},
    "variance": {"variance": VARIANCE},
    "outliers=0.001": {"outliers": 0.001},
}
MEMORY_LIMIT = 400 * MB


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with two_workers(tmp_path_factory.mktemp("dask"), memory_limit=MEMORY_LIMIT) as client:
        yield client


def in_memory(shape, chunks):
    """Chunks that cost nothing to make, so that only the reduction is timed."""
    draws = heavy_tailed(np.random.default_rng(2019), 10**6 + 3)
    layout = da.empty(shape, chunks=chunks)
    return layout.map_blocks(lambda chunk: np.resize(draws, chunk.shape), dtype=float).persist()


def against_dask(race, label, x, axis=None, *, how, **options):
    race(
        f"Dask {label}",
        lambda: sm.mean(x, axis, **options).compute(**how),
        lambda: x.mean(axis).compute(**how),
        name="Dask's mean",
    )


TWO_THREADS = {"scheduler": "threads", "num_workers": 2}


@pytest.mark.parametrize("name", LAYOUTS)
def test_default(race, name):
    shape, chunks, axis = LAYOUTS[name]
    x = in_memory(shape, chunks)
    against_dask(race, f"{name}, 2 threads", x, axis, how=TWO_THREADS)


def test_chunks_made_in_the_job(race):
    x = da.random.default_rng(2019).standard_normal((3200, 10_000), chunks=(400, 10_000))
    against_dask(race, "3200 x 10000 drawn in the job, axis 0", x, 0, how=TWO_THREADS)


def test_small_chunks(race):
    x = in_memory(2 * 10**6, 10**4)
    against_dask(race, "2e6 in 200 chunks, 2 threads", x, how=TWO_THREADS)


@pytest.mark.parametrize("rows", [2, 32])
def test_short_wide_chunks(race, rows):
    """A summary is 13 numbers a coordinate, where Dask's mean has 2."""
    x = in_memory((256, 100_000), (rows, 100_000))
    against_dask(race, f"256 x 100000, {rows} rows a chunk, 2 threads", x, 0, how=TWO_THREADS)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_other_estimators(race, name):
    x = in_memory(*LAYOUTS["64e6"][:2])
    with dask.config.set(TWO_THREADS):
        against_dask(race, f"64e6, {name}, 2 threads", x, how={}, **ESTIMATORS[name])


def test_weights(race):
    x = in_memory(32 * 10**6, 4 * 10**6)
    weights = in_memory(32 * 10**6, 4 * 10**6).map_blocks(np.flip).map_blocks(np.abs).persist()
    with dask.config.set(TWO_THREADS):
        race(
            "Dask 32e6, weights, 2 threads",
            lambda: sm.average(x, weights=weights).compute(),
            lambda: da.average(x, weights=weights).compute(),
            name="Dask's average",
        )


@pytest.fixture
def parts(rng):
    rows = 8 * 10**6
    frame = pd.DataFrame({"x": heavy_tailed(rng, rows), "key": rng.integers(0, 10**4, rows)})
    return dd.from_pandas(frame, 8).persist()


def test_a_column_with_where(race, parts):
    race(
        "Dask 8e6 rows, where, 2 threads",
        lambda: sm.mean(parts["x"], where=parts["key"] < 5000).compute(**TWO_THREADS),
        lambda: parts["x"][parts["key"] < 5000].mean().compute(**TWO_THREADS),
        name="Dask's mean",
    )


def test_groups(race, parts):
    race(
        "Dask 8e6 rows, 10000 groups, 2 threads",
        lambda: sm.group_mean(parts["x"], parts["key"]).compute(**TWO_THREADS),
        lambda: parts.groupby("key")["x"].mean().compute(**TWO_THREADS),
        name="Dask's groupby",
    )


def test_on_a_cluster(race, client):
    x = client.persist(da.random.default_rng(2019).standard_t(3, 24 * 10**6, chunks=2 * 10**6))
    against_dask(race, "24e6, 2 worker processes", x, how={"scheduler": client})


@pytest.mark.parametrize("options", [{}, {"variance": 1 / 12}], ids=["default", "variance"])
def test_larger_than_memory(figure, client, options):
    client.restart()
    workers = client.run(lambda dask_worker: dask_worker.id)
    x = da.random.default_rng(2019).random(5 * 10**8, chunks=4 * 10**6)
    start = time.perf_counter()
    value = client.compute(sm.mean(x, **options)).result()
    seconds = time.perf_counter() - start
    assert abs(value - 0.5) < sm.deviation_bound(x.size, variance=1 / 12, delta=1e-6)
    assert client.run(lambda dask_worker: dask_worker.id) == workers
    metrics = client.run(lambda dask_worker: dask_worker.data.cumulative_metrics).values()
    assert not any(own["disk-write", "count"] for own in metrics)
    status = client.run(lambda: Path("/proc/self/status").read_text()).values()
    peak = max(1024 * int(re.search(r"VmHWM:\s*(\d+)", text)[1]) for text in status)
    figure(
        f"Dask {x.nbytes / MB:.0f} MB on 2 workers of {MEMORY_LIMIT / MB:.0f} MB, "
        f"{next(iter(options), 'default')}",
        peak / MB,
        "MB a worker",
        f"{seconds:.1f} s, nothing spilled",
    )


@pytest.mark.parametrize("shape", [(10**3,), (10**6,), (10**3, 1000)], ids=str)
def test_bytes_sent(figure, shape):
    """Of what a task makes of one chunk, as it would go to another worker."""
    x = da.random.default_rng(2019).random((2 * shape[0], *shape[1:]), chunks=shape)
    graph = dict(sm.mean(x, 0).dask)
    key = next(key for key in graph if key[0].startswith("smoothmean-summarize"))
    figure(
        f"Dask, sent for a chunk of {shape}", len(pickle.dumps(dask.get(graph, key))) / 1e3, "kB"
    )
