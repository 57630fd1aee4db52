"""The speed suite's targets and its reports. Nothing here depends on how fast the machine is."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from bench.speed.targets import TARGETS, Target, first_match, target_of

pytest.importorskip("pytest_benchmark")

CASES = """
import time

from bench.speed.targets import TARGETS, Target

TARGETS["*::test_met"] = Target(1e9, 1e-9)
TARGETS["*::test_missed"] = Target(1e-9)
TARGETS["*::test_memory"] = Target(16)

def test_met(race):
    race("a quick call", list, dict, name="a dict", others={"a set": set})

def test_missed(race):
    race("a slow call", lambda: time.sleep(0.002), list)

def test_memory(figure):
    figure("a hungry call", 17, "MB")
"""


def python(*arguments):
    # pytest-benchmark turns itself off under xdist.
    variables = {name: value for name, value in os.environ.items() if "PYTEST" not in name}
    command = [sys.executable, *arguments]
    root = Path(__file__).parents[2]
    return subprocess.run(command, cwd=root, env=variables, capture_output=True, text=True)


def test_targets_are_reported_and_saved_and_a_miss_does_not_fail(tmp_path):
    (cases := tmp_path / "test_cases.py").write_text(CASES)
    options = [cases, "-p", "bench.speed.conftest", f"--benchmark-storage={tmp_path}"]
    options += ["--benchmark-max-time=0.01"]
    done = python("-m", "bench.speed", *options, "--benchmark-save=before")
    assert done.returncode == 0, done.stdout
    table, misses = done.stdout.split("targets: 1 met, 2 missed")
    assert "a quick call" in table
    assert [line[:13].strip() for line in misses.splitlines() if "MISSED" in line] == [
        "a slow call",
        "a hungry call",
    ]

    (path,) = tmp_path.glob("*/0001_before.json")
    met, missed = json.loads(path.read_text())["benchmarks"]
    assert met["extra_info"].items() >= {"baseline": "a dict", "verdict": "met"}.items()
    assert list(met["extra_info"]["others"]) == ["a set"]
    assert missed["extra_info"]["verdict"] == "MISSED"
    assert missed["extra_info"]["ratio"] > 10
    # Times are those of one call, though a round makes thousands, so two runs can be compared.
    assert met["stats"]["min"] < 1e-4 < 0.002 <= missed["stats"]["min"]

    cases.write_text(CASES.replace("0.002", "0.1"))
    options += ["-k", "missed", "--benchmark-min-rounds=2"]
    done = python(
        "-m", "bench.speed", *options, "--benchmark-compare", "--benchmark-compare-fail=min:100%"
    )
    assert done.returncode != 0
    assert "Performance has regressed" in done.stderr


# The slip command loads the cases on builds from before smoothmean.benchmark, which most of bench
# imports. A file of cases that needs it would drop out of the comparison.
COLLECT_AS_ON_AN_OLD_BUILD = """
import sys
import pytest

sys.modules["smoothmean.benchmark"] = None
sys.exit(pytest.main(["bench/speed", "--noconftest", "--collect-only", "-q"]))
"""


def test_every_case_loads_and_every_target_decides_one():
    """Otherwise a case that is renamed would lose its target without a word."""
    for library in ("bottleneck", "dask", "torch"):
        pytest.importorskip(library)
    done = python("-c", COLLECT_AS_ON_AN_OLD_BUILD)
    assert done.returncode == 0, done.stdout
    assert set(TARGETS) - {first_match(line) for line in done.stdout.splitlines()} == set()


def test_the_first_match_counts_and_brackets_are_literal():
    case = "bench/speed/test_rows.py::test_noise_with_a_known_moment"
    assert target_of(f"{case}[mult_s]") == Target(6, 2)
    assert target_of(f"{case}[add_s]") == Target(0.95, 0.75)
    assert target_of(f"{case}_and_more[add_s]") is None


def test_verdicts():
    verdicts = [Target(2, 1).verdict(value) for value in (1, 2, 2.01, float("nan"))]
    assert verdicts == ["aim met", "met", "MISSED", "MISSED"]
