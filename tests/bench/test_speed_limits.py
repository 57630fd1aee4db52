"""The speed benchmarks' exit status. Nothing here depends on how fast the machine is."""

import subprocess
import sys
from pathlib import Path

import pytest

CASES = """
import bench.speed.conftest

bench.speed.conftest.SECONDS_PER_RACE = 0

def test_case(race, note):
    race("a call against itself", list, list, limit={limit})
    note("{note}")
"""


def run(text, tmp_path, monkeypatch):
    # Under xdist, the results would stay in the workers.
    for inherited in ("PYTEST_ADDOPTS", "PYTEST_XDIST_WORKER"):
        monkeypatch.delenv(inherited, raising=False)
    cases = tmp_path / "test_cases.py"
    cases.write_text(text)
    command = [sys.executable, "-m", "bench.speed", cases, "-p", "bench.speed.conftest"]
    return subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)


@pytest.mark.parametrize(
    ("limit", "note", "status"), [(1e9, "fine", 0), (1e-9, "fine", 1), (1e9, "OVER THE LIMIT", 1)]
)
def test_exit_status(tmp_path, monkeypatch, limit, note, status):
    done = run(CASES.format(limit=limit, note=note), tmp_path, monkeypatch)
    assert "1 passed" in done.stdout
    assert done.returncode == status
    assert ("OVER THE LIMIT" in done.stdout) == bool(status)


SLOW_AT_FIRST = """
import bench.speed.conftest as clocks

def test_case(race, monkeypatch):
    calls = []

    def seconds_per_call(function, count=1):
        calls.append(function)
        return 9.0 if function is list and len(calls) < 20 else 1.0

    monkeypatch.setattr(clocks, "seconds_per_call", seconds_per_call)
    race("noise that passes", list, dict, limit=2)
    assert len(calls) > 20
"""


def test_a_case_over_its_limit_is_measured_again(tmp_path, monkeypatch):
    assert run(SLOW_AT_FIRST, tmp_path, monkeypatch).returncode == 0
