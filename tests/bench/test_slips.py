"""The slip command finds a real slip, and takes neither noise nor a new function for one."""

import shutil
import subprocess
from pathlib import Path

import pytest

import smoothmean
from bench.speed.slips import __main__ as slips
from bench.speed.slips import builds

# The calls sleep, so that their times do not depend on the machine or on its load.
OLD = """
import time
def steady(): time.sleep(0.021)
def slipping(): time.sleep(0.0001)
def breaking(): pass
"""
NEW = """
import time
def steady(): time.sleep(0.021)
def slipping(): time.sleep(0.021)
def breaking(): raise ValueError("it broke")
def added(): pass
"""
CASES = """
import pytest
import smoothmean as sm

@pytest.mark.parametrize("name", ["steady", "added", "slipping", "breaking"])
def test_call(race, rng, name):
    race(name, getattr(sm, name), list)

def test_no_time(figure):
    raise AssertionError("this has nothing to compare, and must not run")
"""
NEW_FILE = """
from smoothmean import added

def test_added(race):
    race("added", added, list)
"""


@pytest.fixture
def compare(tmp_path, capsys):
    """Compares two copies of the package, each with a few more functions."""
    for name, functions in (("old", OLD), ("new", NEW)):
        copy = shutil.copytree(smoothmean.__path__[0], tmp_path / name / "smoothmean")
        with (copy / "__init__.py").open("a") as file:
            file.write(functions)
    files = tmp_path / "test_cases.py", tmp_path / "test_new.py"
    for path, text in zip(files, (CASES, NEW_FILE), strict=True):
        path.write_text(text)

    def run(selection):
        arguments = [*map(str, files), f"--rootdir={tmp_path}", "-k", selection]
        status = slips.compare(tmp_path / "old", tmp_path / "new", arguments)
        return status, capsys.readouterr().out

    return run


def test_a_slip_fails_and_is_named(compare):
    status, text = compare("steady or slipping")
    assert status == 1
    assert "2 cases compared, 1 over 1.25 times slower" in text
    assert "test_call[slipping]  SLIPPED" in text


def test_what_the_old_build_lacks_is_listed_and_passes(compare):
    status, text = compare("steady or added or no_time")
    assert status == 0, text
    assert "1 cases compared, 0 over" in text
    assert "The old build cannot run 2 more" in text
    assert "test_call[added]: on the old build, AttributeError" in text
    assert "test_added: on the old build, its file cannot be loaded" in text


def test_a_case_that_breaks_on_the_new_build_fails(compare):
    status, text = compare("steady or breaking")
    assert status == 1
    assert "test_call[breaking]: ValueError: it broke" in text


def verdicts(rng, ratio, noise, runs):
    """Each pair is off by a log-normal factor, and each pair of processes by 5% of its own."""
    retries = ratio * rng.lognormal(0, noise, (runs, 3, 9)) * rng.lognormal(0, 0.05, (runs, 3, 1))
    return [slips.judge(each.tolist())[1] for each in retries]


@pytest.mark.parametrize("noise", [0.05, 0.3, 1.0])
def test_noise_is_no_slip(rng, noise):
    assert slips.SLIPPED not in verdicts(rng, 1.0, noise, 1000)


def test_a_slip_is_found_through_moderate_noise_and_not_hidden_by_heavy_noise(rng):
    assert set(verdicts(rng, 1.5, 0.15, 100)) == {slips.SLIPPED}
    assert verdicts(rng, 2.0, 1.0, 100).count("") <= 5


def test_one_slow_process_is_no_slip():
    assert slips.judge([[2.0] * 9, [1.01] * 9, [1.02] * 9]) == (1.02, "")


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_the_checkout_is_taken_as_it_stands(tmp_path, monkeypatch):
    def git(*arguments):
        person = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
        return subprocess.check_output(["git", *person, *arguments], cwd=tmp_path, text=True)

    monkeypatch.setattr(builds, "ROOT", tmp_path)
    git("init", "-q")
    Path(tmp_path, "kept").write_text("before")
    git("add", "kept")
    git("commit", "-qm", "first")
    assert builds.tree_of_the_checkout() == builds.tree_of("HEAD")

    Path(tmp_path, "kept").write_text("after")
    Path(tmp_path, "added").write_text("new")
    status, tree = git("status", "--short"), builds.tree_of_the_checkout()
    assert git("show", f"{tree}:kept", f"{tree}:added") == "afternew"
    assert git("status", "--short") == status
    with pytest.raises(SystemExit, match="no-such-commit"):
        builds.tree_of("no-such-commit")
