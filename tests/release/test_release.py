import importlib
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from . import program
from .describe import MODULES, describe, signatures
from .pickles import PICKLED

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/results.json"))
# Kernels may sum in another order. Narrow types may then round the other way.
TOLERANCES = {"float64": 1e-11, "float32": 1e-6, "float16": 1e-3}
# A descent stops near its root, at a step that rounding can decide.
FITTED = {"float64": 1e-8}
# Results that were wrong, as docs/reference/upgrading.md says, and what they must be instead.
CORRECTED = {("means", "bool"): lambda: describe(np.mean(program.heavy(200) > 1))}


def stored(release, name):
    return json.loads((release / f"{name}.json").read_text())


def each(name, section=None):
    """Parametrizes a test over the entries of every release's file, or of one section of it."""
    cases = []
    for release in RELEASES:
        entries = stored(release, name)[section] if section else stored(release, name)
        cases += [
            pytest.param(release, key, entry, id=f"{release.name}-{key}")
            for key, entry in entries.items()
            if key != "pickles"
        ]
    assert cases
    return pytest.mark.parametrize(("release", "name", "released"), cases)


def assert_same(now, released, where, tolerances):
    assert (now["type"], now.get("dtype")) == (released["type"], released.get("dtype")), where
    if "parts" in released:
        names = list(now["parts"])
        if released["type"].startswith("smoothmean."):  # a result class may gain fields at its end
            names = names[: len(released["parts"])]
        assert names == list(released["parts"]), where
        for name, part in released["parts"].items():
            assert_same(now["parts"][name], part, f"{where}: {name}", tolerances)
    elif released["dtype"] in tolerances:
        tolerance = tolerances[released["dtype"]]
        values, expected = np.array(now["values"]), np.array(released["values"])
        np.testing.assert_allclose(values, expected, tolerance, err_msg=where, strict=True)
    else:
        assert now["values"] == released["values"], where


@each("results")
def test_results_and_their_types(release, name, released):
    results = dict(getattr(program, name)())
    for label, expected in released.items():
        if (name, label) in CORRECTED:
            expected = CORRECTED[name, label]()
        tolerances = FITTED if name == "on_sklearn" else TOLERANCES
        assert_same(describe(results[label]), expected, label, tolerances)


@each("results", "pickles")
@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")  # of another scikit-learn
def test_pickles_open_and_work(release, name, released):
    pytest.importorskip(PICKLED[name].needs)
    loaded = pickle.loads((release / f"{name}.pickle").read_bytes())
    tolerances = FITTED if name == "models" else TOLERANCES
    assert_same(describe(PICKLED[name].use(loaded)), released, name, tolerances)


def positional(parameters):
    return [name for name, (kind, _) in parameters.items() if kind.startswith("positional")]


@each("signatures")
def test_signatures_only_grow(release, name, released):
    pytest.importorskip(MODULES[name])
    current = signatures(importlib.import_module(name))
    for public, before in released.items():
        now = current[public]
        assert (now is None) == (before is None), public
        if before is not None:
            assert positional(now)[: len(positional(before))] == positional(before), public
            assert {key: now.get(key) for key in before} == before, public
            assert all(now[new][1] is not None for new in now.keys() - before.keys()), public


@pytest.mark.parametrize("name", MODULES)
def test_new_pickles_name_the_public_path(name):
    module = pytest.importorskip(name, exc_type=ImportError)
    for public in filter(callable, map(vars(module).get, module.__all__)):
        assert pickle.dumps(public, 0).split(b"\n")[0] == b"c" + name.encode()
