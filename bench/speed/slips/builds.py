"""Builds a commit, or the checkout as it stands, into a folder of its own."""

import hashlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[3]
BUILDS = ROOT / "build" / "slips"
# A change anywhere else leaves the built package as it is.
SOURCES = ["src", "csrc", "setup.py", "pyproject.toml"]


def run(*command, **variables):
    """The command's output. If it fails, so does the program, with the command's own message."""
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | variables, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}This failed: {' '.join(map(str, command))}")
    return done.stdout.strip()


def tree_of(commit):
    return run("git", "rev-parse", "--verify", "--end-of-options", f"{commit}^{{tree}}")


def tree_of_the_checkout():
    """With its uncommitted changes and new files. A spare index leaves the user's own alone."""
    with tempfile.TemporaryDirectory() as scratch:
        index = {"GIT_INDEX_FILE": str(Path(scratch, "index"))}
        run("git", "read-tree", "HEAD", **index)
        run("git", "add", "--all", **index)
        return run("git", "write-tree", **index)


def build(tree, label):
    """The folder from which that git tree's smoothmean can be imported.

    Both sides are built here, because the installed copy may be stale or may come from another
    compiler. A build is kept, under a name that changes with all that it depends on.
    """
    sources = run("git", "ls-tree", tree, "--", *SOURCES)
    recipe = [sources, sys.version, os.environ.get("CC"), os.environ.get("CFLAGS")]
    folder = BUILDS / hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]
    if folder.exists():
        return folder

    print(f"Building {label} in {folder.relative_to(ROOT)}", flush=True)
    BUILDS.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=BUILDS) as scratch:
        archive, package = Path(scratch, "source.tar"), Path(scratch, "package")
        run("git", "archive", "--prefix=source/", "--output", archive, tree)
        pip = [sys.executable, "-m", "pip"]
        run(*pip, "install", "--no-deps", "--no-cache-dir", "--target", package, archive)
        # Only a whole build gets the name, so an interrupted one is never used.
        package.rename(folder)
    return folder
