"""The search for cliffs runs, and leaves out no public function that reads data."""

import inspect

import pytest

import smoothmean as sm
from bench.speed import cliffs


def test_every_function_that_reads_data_is_among_the_calls():
    take_no_data = {"deviation_bound", "sample_size", "show_config"}
    functions = {name for name in sm.__all__ if inspect.isfunction(getattr(sm, name))}
    assert functions - take_no_data <= {call.split(",")[0] for call in cliffs.CALLS}


def test_it_prints_the_worst_ratios_at_both_sizes(capsys):
    pytest.importorskip("torch")
    cliffs.main(["--size", "800"])
    lines = capsys.readouterr().out.splitlines()
    assert [line for line in lines if line.endswith(" values")] == ["800 values", "8,000 values"]
    assert sum(";" in line for line in lines) == 2 * cliffs.SHOWN
