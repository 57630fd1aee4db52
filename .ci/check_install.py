"""Checks an installed smoothmean that has no extras beside it."""

import importlib
from importlib.resources import files

import smoothmean as sm
from smoothmean import benchmark

sm.show_config()
assert "site-packages" in sm.__file__, sm.__file__
for shipped in ("py.typed", "_core/passes.pyi", "_core/exact.pyi"):
    assert files(sm).joinpath(shipped).is_file(), shipped

spoiled = [0.9, 1.1] * 50 + [1e120]
for noise in ("mult_b", "mult_g", "add_w", "mult_s"):
    assert abs(sm.mean(spoiled, noise=noise) - 1) < 0.05, noise

print(benchmark.accuracy({"spoiled": spoiled}, sizes=[10]), benchmark.speed(), sep="\n")

for extra in ("torch", "jax", "sklearn"):
    try:
        importlib.import_module(f"smoothmean.{extra}")
    except ImportError as error:
        assert f"[{extra}]" in str(error), error
    else:
        raise AssertionError(f"smoothmean.{extra} imported without its extra")
