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
    cliffs.main(["--size", "800", "--search", "storage"])
    lines = capsys.readouterr().out.splitlines()
    sizes = [line.split()[-2] for line in lines if line.endswith(" values")]
    assert sizes == ["800", "8,000"]
    assert sum(";" in line for line in lines) == 2 * cliffs.SHOWN


def test_it_tries_each_kind_of_value_and_names_what_is_refused(capsys):
    cliffs.main(["--size", "8000", "--search", "values", "--only", "soft_clip", "--shown", "99"])
    shown, refused = capsys.readouterr()
    assert all(f"; {kind}" in shown + refused for kind in cliffs.VALUES)
    assert "refused: soft_clip; one sample; 20% at float64's least" in refused
