"""Runs the examples in docstrings, in the manual and under examples/."""

import ast
import doctest
import importlib.util
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOURCES = sorted((ROOT / "src").rglob("*.py"))
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def optional_modules():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    wanted = [names for extra, names in extras["optional-dependencies"].items() if extra != "lint"]
    packages = {re.match(r"[\w-]+", name)[0] for names in wanted for name in names}
    return {name.replace("scikit-learn", "sklearn").replace("-", "_") for name in packages}


def skip_without_extras(source):
    for name in optional_modules() & set(re.findall(r"\w+", source)):
        if not importlib.util.find_spec(name):
            pytest.skip(f"needs {name}")


def count_prompts(text):
    return len(re.findall(r"^\s*>>> (?!#)", text, re.MULTILINE))


def each_with_examples(paths):
    """If there is none, collection fails (empty_parameter_set_mark)."""
    found = [path for path in paths if count_prompts(path.read_text("utf-8"))]
    return pytest.mark.parametrize("path", found, ids=lambda path: str(path.relative_to(ROOT)))


@pytest.fixture
def run_examples(tmp_path, monkeypatch):
    """Runs each text in an empty namespace, as a reader would. None of the file's may be missed."""

    def run(path, texts):
        skip_without_extras("\n".join(texts))
        monkeypatch.chdir(tmp_path)
        runner = doctest.DocTestRunner(optionflags=FLAGS)
        for text in texts:
            runner.run(doctest.DocTestParser().get_doctest(text, {}, path.name, str(path), 0))
        assert runner.failures == 0
        assert runner.tries == count_prompts(path.read_text("utf-8")), "an example did not run"

    return run


@each_with_examples(SOURCES)
def test_docstrings(path, run_examples):
    # Read from the source: doctest's finder skips the methods of a class with a public __module__.
    documented = ast.Module | ast.ClassDef | ast.FunctionDef
    nodes = [n for n in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(n, documented)]
    run_examples(path, [text for text in map(ast.get_docstring, nodes) if text and ">>>" in text])


@each_with_examples(PAGES)
def test_manual(path, run_examples):
    blocks = re.findall(r"```pycon\n(.*?)```", path.read_text("utf-8"), re.DOTALL)
    run_examples(path, ["\n".join(blocks)])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_blocks_are_of_the_kind_that_is_run(page):
    assert not re.search(r"```(python|py)\b", page.read_text("utf-8"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], anchor


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_examples(script, tmp_path):
    skip_without_extras(script.read_text("utf-8"))
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout
