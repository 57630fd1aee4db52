"""A private name that PyTorch drops stops only the feature that needs it."""

import importlib
import pkgutil
import re
import sys
from pathlib import Path

import pytest

torch = pytest.importorskip("torch")

from smoothmean.torch import _private  # noqa: E402

PATHS = re.findall(r'_find\(\s*"(.+)"', Path(_private.__file__).read_text())


@pytest.fixture
def imported_without(monkeypatch):
    """Imports a second copy of smoothmean.torch, to which some names appear to be missing."""
    resolve_name, package = pkgutil.resolve_name, sys.modules["smoothmean"]
    monkeypatch.setattr(package, "torch", package.torch)
    for name in [name for name in sys.modules if name.startswith("smoothmean.torch")]:
        # These register operators with PyTorch, which a second copy would take over.
        if "._guard" not in name and not name.endswith("._routes.kernel"):
            monkeypatch.delitem(sys.modules, name)

    def load(*paths):
        monkeypatch.setattr(
            pkgutil, "resolve_name", lambda path: resolve_name(path + "_gone" * (path in paths))
        )
        return importlib.import_module("smoothmean.torch")

    return load


def step(package):
    model = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.LayerNorm(3))
    return package.robust_backward(model, torch.nn.MSELoss(), torch.randn(5, 2), torch.ones(5, 3))


def test_this_version_has_every_name():
    assert len(PATHS) > 20
    assert [path for path in PATHS if isinstance(_private._find(path), _private._StandIn)] == []


def test_import_and_mean_need_no_private_name(imported_without):
    package = imported_without(*PATHS)
    assert package.mean(torch.ones(5)) == 1
    with pytest.raises(RuntimeError, match=re.escape(f"torch {torch.__version__} does not have")):
        step(package)


@pytest.mark.parametrize(
    "path",
    [
        "torch.nn.modules.batchnorm._BatchNorm",
        "torch.utils._pytree.tree_leaves",
        "torch._C._functorch._unwrap_batched",
        "torch.Tensor._version.__get__",
    ],
)
def test_the_error_names_what_is_missing_and_the_version(imported_without, path):
    message = re.escape(f"needs {path}, which torch {torch.__version__}")
    with pytest.raises(RuntimeError, match=message):
        step(imported_without(path))


def test_a_name_that_only_the_guard_needs_leaves_robust_backward_working(imported_without):
    assert step(imported_without("torch._C._current_graph_task_id")).isfinite()


def test_a_missing_module_or_attribute_is_reported_in_the_same_way():
    with pytest.raises(_private.MissingNameError, match=re.escape(torch.__version__)):
        _private._find("torch._gone.name")()
    with pytest.raises(_private.MissingNameError, match=r"ReLU\._gone"):
        _private.attribute(torch.nn.ReLU(), "_gone")


def test_names_are_traced_without_a_graph_break():
    layer = torch.nn.Conv1d(1, 1, 1)

    def uses_names(x):
        leaves, structure = _private.tree_flatten({"x": x})
        if _private.are_functorch_transforms_active() or isinstance(layer, _private.NormBase):
            return x
        if isinstance(layer, _private.ConvNd) and _private.attribute(layer, "_parameters"):
            leaves = [leaf + 1 for leaf in _private.tree_leaves(leaves)]
        return _private.tree_unflatten(leaves, structure)["x"]

    assert torch.compile(uses_names, fullgraph=True, backend="eager")(torch.ones(1)) == 2
