"""The mean of a Dask array on two worker processes, beside Dask's own mean.

Needs the extra "dask". Worker processes import this file, hence the test of __name__.
"""

import dask
import dask.array as da
from distributed import Client, LocalCluster

import smoothmean as sm

if __name__ == "__main__":
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # any free port
        ) as cluster,
        Client(cluster),
    ):
        readings = 20 + da.random.default_rng(0).standard_t(3, 4_000_000, chunks=500_000)
        readings[1_234_567] = 1e30  # a faulty sensor
        plain, robust, guaranteed = dask.compute(
            readings.mean(), sm.mean(readings), sm.estimate(readings, variance=3.0)
        )
    print(f"Dask's mean: {plain:.6g}")
    print(f"sm.mean: {robust:.6g}")
    print(f"with a known variance: {guaranteed}")
