"""The wheel workflow's tests find what they need in the folder that cibuildwheel gives them."""

import os
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import smoothmean as sm

ROOT = Path(__file__).parents[1]


def test_they_load_from_a_copy_of_the_test_sources(tmp_path):
    """Loading them shows a missing folder. `.ci/wheels` runs them all, on a real wheel."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["cibuildwheel"]
    for name in settings["test-sources"]:
        copy = shutil.copytree if (ROOT / name).is_dir() else shutil.copy
        copy(ROOT / name, tmp_path / name)
    # Only this file reads anything from outside tests/ as it runs.
    command = [sys.executable, "-m", *shlex.split(settings["test-command"]), "-k", "test_layers"]
    package_only = {"PYTHONPATH": str(Path(sm.__file__).parents[1]), "PYTEST_ADDOPTS": ""}
    finished = subprocess.run(
        command, cwd=tmp_path, env=os.environ | package_only, capture_output=True, text=True
    )
    assert finished.returncode == 0, finished.stdout
