"""Every rival of the accuracy study, as time over that of the default."""

import os
from functools import partial

import pytest

import smoothmean as sm
from bench.rivals import RIVALS
from bench.speed.cases import heavy_tailed

LAYOUTS = {
    "n = 1e6": (10**6, None),
    "10000 rows of 20": ((10_000, 20), 1),
    "4096 columns of 64": ((64, 4096), 0),
}


@pytest.mark.skipif(bool(os.environ.get("BENCH_OURS_ONLY")), reason="BENCH_OURS_ONLY is set")
@pytest.mark.parametrize("name", RIVALS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_rival(race, rng, layout, name):
    shape, axis = LAYOUTS[layout]
    x = heavy_tailed(rng, shape)
    ours = partial(sm.mean, x, axis, workers=1)
    race(f"{name}, {layout}", partial(RIVALS[name], x, axis), ours, name="sm.mean")
