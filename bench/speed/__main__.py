"""``python -m bench.speed [pytest arguments]`` times every case, and reports on each target."""

import sys

import pytest

from bench.speed import ALL_CASES

# These come first, so that the user's own arguments override them.
DEFAULTS = [
    ALL_CASES,
    "-q",
    "--benchmark-max-time=0.6",
    "--benchmark-min-rounds=7",
    "--benchmark-columns=min,median,iqr,rounds",
    "--benchmark-sort=name",
]

sys.exit(pytest.main([*DEFAULTS, *sys.argv[1:]]))
