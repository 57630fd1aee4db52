"""A process that runs the cases on one build, and times a round whenever it is asked to.

It first sends the cases that it has collected, and is told which of them to run. For each of those
it sends `Ready` when the case is set up, answers every request with a time, and sends `Ended`.
"""

import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

import pytest

# A round lasts about this long, or for one call. A short round is seldom interrupted.
SECONDS_PER_ROUND = 0.004
# The other build has used the cache between our rounds, so a call this quick is made once untimed.
WORTH_WARMING = 0.02


class Collected(NamedTuple):
    cases: list[str]
    errors: list[str]


class Ready(NamedTuple):
    label: str


class Ended(NamedTuple):
    problem: str | None = None
    skipped: bool = False


def seconds_in_the_queue():
    """How long this thread has waited for a core while others ran. Only Linux tells."""
    try:
        return int(Path("/proc/thread-self/schedstat").read_text().split()[1]) / 1e9
    except OSError:
        return 0.0


def own_seconds(function, calls):
    """The time of some calls, less what other programs took of it, which on a busy machine can be
    most. Processor time would not do: it is blind to waiting, and to the loss of a second thread.
    """
    # The two clocks are read in this order so that no wait counts unless it is in the elapsed time.
    start = time.perf_counter()
    queued = seconds_in_the_queue()
    for _ in range(calls):
        function()
    queued = seconds_in_the_queue() - queued
    return time.perf_counter() - start - queued


def last_line(report):
    """Of a failure's text, which ends with the error itself."""
    if report.skipped:
        return report.longrepr[2]
    crash = getattr(report.longrepr, "reprcrash", None)
    return crash.message.splitlines()[0] if crash else report.longreprtext.splitlines()[-1]


class Plugin:
    """Takes the place of conftest.py, which needs parts of smoothmean that old builds lack."""

    def __init__(self, pipe, only):
        self.pipe, self.only, self.errors, self.ending = pipe, only, [], Ended()

    def pytest_ignore_collect(self, collection_path):
        # Some files take seconds to load, which a retry of other cases need not wait for.
        if self.only is not None and collection_path.suffix == ".py":
            return not any(f"{collection_path.name}::" in case for case in self.only)
        return None

    def pytest_collectreport(self, report):
        if report.failed:
            self.errors.append(f"{report.nodeid}: {last_line(report)}")

    @pytest.hookimpl(trylast=True)  # after -k has made its choice
    def pytest_collection_modifyitems(self, items):
        timed = {item.nodeid: item for item in items if "race" in item.fixturenames}
        chosen = [case for case in timed if self.only is None or case in self.only]
        self.pipe.send(Collected(chosen, self.errors))
        items[:] = [timed[case] for case in self.pipe.recv()]

    @pytest.fixture
    def race(self):
        """Times only `ours`. Its rival here is the same call on the other build."""

        def run(label, ours, baseline, **_):
            seconds = own_seconds(ours, 1)
            self.pipe.send(Ready(label))
            while self.pipe.recv():
                if seconds < WORTH_WARMING:
                    ours()
                calls = max(1, int(SECONDS_PER_ROUND / seconds))
                seconds = own_seconds(ours, calls) / calls
                self.pipe.send(seconds)

        return run

    def pytest_runtest_logreport(self, report):
        if not report.passed:
            self.ending = Ended(last_line(report), report.skipped)

    def pytest_runtest_logfinish(self):
        self.pipe.send(self.ending)
        self.ending = Ended()


def serve(pipe, build, arguments, only):
    sys.path.insert(0, str(build))
    import smoothmean

    if not Path(smoothmean.__file__).is_relative_to(build):
        sys.exit(f"Python has imported {smoothmean.__file__} instead of the build in {build}")

    os.environ.pop("PYTEST_ADDOPTS", None)
    os.environ.update(BENCH_OURS_ONLY="1", PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")
    options = [
        *("--noconftest", "-p", "bench.speed.cases"),  # the latter for the fixture `rng`
        *("-p", "no:terminal", "-p", "no:cacheprovider", "-W", "ignore"),
        "--continue-on-collection-errors",
    ]
    pytest.main([*options, *arguments], plugins=[Plugin(pipe, only)])
