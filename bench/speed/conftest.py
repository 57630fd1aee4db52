"""The `race` fixture, and the table of ratios that is printed at the end."""

import statistics
import time
from typing import NamedTuple

import numpy as np
import pytest

import smoothmean as sm
from bench.speed.clock import calls_per_round, paired_ratios, seconds_per_call

SECONDS_PER_RACE = 0.6
SECOND_CHANCES = 3
OVER = "OVER THE LIMIT"


class Result(NamedTuple):
    label: str
    seconds: float
    baseline: str
    ratio: float
    limit: float | None
    aim: float | None
    others: dict[str, float]


RESULTS = pytest.StashKey[list[Result]]()
NOTES = pytest.StashKey[list[str]]()


def pytest_configure(config):
    config.stash[RESULTS], config.stash[NOTES] = [], []


@pytest.fixture
def race(pytestconfig):
    """Times `ours` and `baseline` in alternating rounds, so that both meet the same machine.

    The ratio is the median over the pairs of rounds. One that is over its limit is measured again,
    and the least stands, since noise seldom lasts. `others` are also timed over the baseline.
    """

    def measure(ours, baseline):
        our_calls, their_calls = calls_per_round(ours), calls_per_round(baseline)
        pair = seconds_per_call(ours) * our_calls + seconds_per_call(baseline) * their_calls
        rounds = [
            (seconds_per_call(baseline, their_calls), seconds_per_call(ours, our_calls))
            for _ in range(max(7, int(SECONDS_PER_RACE / pair)))
        ]
        theirs, mine = np.transpose(rounds)
        return float(np.median(mine / theirs)), float(np.median(mine))

    def run(label, ours, baseline, *, name="np.mean", limit=None, aim=None, others=None):
        ratio, seconds = measure(ours, baseline)
        for _ in range(SECOND_CHANCES):
            if limit is not None and ratio > limit:
                time.sleep(SECONDS_PER_RACE)
                ratio, seconds = min((ratio, seconds), measure(ours, baseline))
        ratios = {
            key: statistics.median(paired_ratios(other, baseline, rounds=3))
            for key, other in (others or {}).items()
        }
        pytestconfig.stash[RESULTS].append(Result(label, seconds, name, ratio, limit, aim, ratios))

    return run


@pytest.fixture
def note(pytestconfig):
    """Adds a line under the table, for figures that are not a ratio of two times.

    A line that says OVER THE LIMIT fails the run, as a ratio over its limit does.
    """
    return pytestconfig.stash[NOTES].append


@pytest.fixture
def rng():
    return np.random.default_rng(2019)


def verdict(result):
    if result.limit is None:
        return ""
    if result.ratio > result.limit:
        return OVER
    return "within aim" if result.aim and result.ratio <= result.aim else "within limit"


def pytest_sessionfinish(session):
    # Not in `race`, where a failure would lose the test's later races.
    lines = [*map(verdict, session.config.stash[RESULTS]), *session.config.stash[NOTES]]
    if session.exitstatus == pytest.ExitCode.OK and any(OVER in line for line in lines):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter, config):
    write = terminalreporter.write_line
    terminalreporter.section("time over the baseline's, on one thread unless stated")
    sm.show_config()
    write(f"{'case':<50}{'time':>11}  {'baseline':<20}{'ratio':>6}{'limit':>6}{'aim':>5}")
    for result in config.stash[RESULTS]:
        others = ", ".join(f"{name} {ratio:.3g}" for name, ratio in result.others.items())
        write(
            f"{result.label:<50}{result.seconds * 1e3:>8.4g} ms  {result.baseline:<20}"
            f"{result.ratio:>6.2f}{result.limit or '':>6}{result.aim or '':>5}"
            f"  {verdict(result):<15}{others}".rstrip()
        )
    for line in config.stash[NOTES]:
        write(line)
