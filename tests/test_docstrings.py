"""Every public name has a numpydoc docstring, with the sections that its kind calls for."""

import inspect
import re
from pathlib import Path

import pytest

import smoothmean

FOLDERS = sorted(
    path.parent.name for path in Path(smoothmean.__path__[0]).glob("[!_]*/__init__.py")
)
MODULES = ["smoothmean", *(f"smoothmean.{folder}" for folder in FOLDERS)]
# These state a formula that is published, and so need Notes and References.
PUBLISHED = {
    "smoothmean": "mean estimate deviation_bound psi expected_psi interval "
    "Bernoulli Normal StudentT Weibull",
    "smoothmean.baselines": "gudermannian_mean lee_valiant median_of_means",
    "smoothmean.sklearn": "RobustClassifier RobustRegressor",
}


def sections(docstring):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries(section):
    """The names in lines such as ``a, b : int`` and ``**options``."""
    heads = re.findall(r"^(\S.*?)(?: :.*)?$", section, re.MULTILINE)
    return {name.strip(" *\\") for head in heads for name in head.split(",")}


def faults(public, required=()):
    """What the docstring of a function, class, method or property lacks."""
    docstring = inspect.cleandoc(public.__doc__ or "")
    if not re.match(r".+\.(\n\n|$)", docstring):
        yield "a summary of one line"
    found, required = sections(docstring), set(required)
    # Users only read a result such as Estimate, so its fields are attributes.
    is_result = inspect.isclass(public) and "Attributes" in found and "Parameters" not in found
    if is_result:
        required.discard("Examples")
    is_warning = inspect.isclass(public) and issubclass(public, Warning)  # which users never call
    if callable(public) and not is_warning:
        signature = inspect.signature(public)
        parameters = set(signature.parameters) - {"self"}
        listed = found.get("Attributes" if is_result else "Parameters", "")
        yield from (f"an entry for {name}" for name in sorted(parameters - entries(listed)))
        if parameters and not is_result:
            required.add("Raises")
        if not inspect.isclass(public) and signature.return_annotation not in (None, "None"):
            required.add("Returns")
    yield from (f"the section {name}" for name in sorted(required - set(found)))
    if "Examples" in found and ">>> " not in found["Examples"]:
        yield "a doctest"


def members(cls):
    for name, member in inspect.getmembers(cls):
        function = member.fget if isinstance(member, property) else member
        is_public_method = inspect.isroutine(function) and not name.startswith("_")
        if is_public_method and getattr(function, "__module__", "").startswith("smoothmean"):
            yield name, member


@pytest.mark.parametrize("name", MODULES)
def test_public_names(name):
    module = pytest.importorskip(name, exc_type=ImportError)
    lacking = {}
    for label in module.__all__:
        if callable(public := getattr(module, label)):
            published = label in PUBLISHED.get(name, "").split()
            lacking[label] = [*faults(public, ["Examples", *["Notes", "References"] * published])]
            for part, member in members(public) if inspect.isclass(public) else ():
                lacking[f"{label}.{part}"] = [*faults(member)]
    assert lacking
    report = [f"{label} lacks {', '.join(found)}" for label, found in lacking.items() if found]
    assert not report, "\n".join(["", *report])


def test_the_check_finds_what_is_missing():
    def function(a, *, b, **options) -> float:
        """A summary
        of two lines.

        Parameters
        ----------
        a : int
            Not b.
        **options

        Examples
        --------
        None.
        """

    assert list(faults(function, ["Notes"])) == [
        "a summary of one line",
        "an entry for b",
        "the section Notes",
        "the section Raises",
        "the section Returns",
        "a doctest",
    ]


@pytest.mark.parametrize("name", MODULES)
def test_the_api_page_lists_each_public_name_once(name):
    module = pytest.importorskip(name, exc_type=ImportError)
    page = (Path(__file__).parents[1] / "docs/reference/api.md").read_text("utf-8")
    listed = re.findall(rf"^::: {re.escape(name)}\.(\w+)$", page, re.MULTILINE)
    assert sorted(listed) == sorted(set(module.__all__) - {"__version__"})
