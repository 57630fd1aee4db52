"""``python -m bench.speed [pytest arguments]`` prints the table of ratios."""

import sys
from pathlib import Path

import pytest

arguments = sys.argv[1:]
paths = [] if any(word.endswith(".py") for word in arguments) else [str(Path(__file__).parent)]
sys.exit(pytest.main([*paths, "-q", "--benchmark-quiet", *arguments]))
