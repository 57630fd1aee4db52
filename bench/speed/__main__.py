"""``python -m bench.speed [pytest arguments]`` prints the ratios, and fails if one is too high."""

import sys
from pathlib import Path

import pytest

arguments = sys.argv[1:]
paths = [] if any(".py" in word for word in arguments) else [str(Path(__file__).parent)]
sys.exit(pytest.main([*paths, "-q", *arguments]))
