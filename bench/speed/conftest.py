"""The fixtures that measure a case, and the table of ratios and targets that ends a run.

The slip command does not load this file. It has its own `race`, in slips/worker.py.
"""

import statistics
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest

import smoothmean as sm
from bench.speed.cases import rng as rng
from bench.speed.targets import MISSED, Target, target_of
from smoothmean.benchmark._clock import calls_per_round, paired_ratios, seconds_per_call


class Result(NamedTuple):
    label: str
    value: float
    unit: str
    target: Target | None
    remark: str = ""


RESULTS = pytest.StashKey[list[Result]]()


def pytest_configure(config):
    config.stash[RESULTS] = []
    # The data is chosen for its cost, and some of it earns this warning.
    config.addinivalue_line("filterwarnings", "ignore::smoothmean.ClippingWarning")


@pytest.fixture
def race(benchmark, request):
    """Times `ours` and `baseline` in alternating rounds, so that both meet the same machine.

    pytest-benchmark times `ours`, and keeps the time of one call. The ratio is the median over the
    pairs of rounds. `others` are also timed over the baseline. A case can race only once.
    """
    option = request.config.getoption
    benchmark.group = request.path.stem.removeprefix("test_")

    def run(label, ours, baseline, *, name="np.mean", others=None):
        if benchmark.disabled:
            benchmark(ours)
            return
        our_calls, their_calls = calls_per_round(ours), calls_per_round(baseline)
        pair = seconds_per_call(ours) * our_calls + seconds_per_call(baseline) * their_calls
        rounds = max(
            option("benchmark_min_rounds"), int(float(option("benchmark_max_time")) / pair)
        )
        theirs = []
        # A teardown follows each round, and is not counted in it.
        benchmark.pedantic(
            ours,
            teardown=lambda: theirs.append(seconds_per_call(baseline, their_calls)),
            rounds=rounds,
            iterations=our_calls,
        )
        ratio = float(np.median(np.divide(benchmark.stats["data"], theirs[:rounds])))
        other_ratios = {
            key: statistics.median(paired_ratios(other, baseline, rounds=3))
            for key, other in (others or {}).items()
        }

        target = target_of(request.node.nodeid)
        benchmark.extra_info.update(label=label, baseline=name, ratio=ratio, others=other_ratios)
        if target:
            benchmark.extra_info.update(target._asdict(), verdict=target.verdict(ratio))
        remark = ", ".join(f"{key} {value:.3g}" for key, value in other_ratios.items())
        request.config.stash[RESULTS].append(Result(label, ratio, f"× {name}", target, remark))

    return run


@pytest.fixture
def figure(request):
    """Reports a figure that the case has measured by itself, such as its memory."""

    def report(label, value, unit, remark=""):
        target = target_of(request.node.nodeid)
        request.config.stash[RESULTS].append(Result(label, value, unit, target, remark))

    return report


def table_row(result):
    limit, aim = ("" if bound is None else bound for bound in result.target or (None, None))
    verdict = result.target.verdict(result.value) if result.target else ""
    return (
        f"{result.label:<56}{result.value:>8.2f} {result.unit:<22}{limit:>6}{aim:>6}"
        f"  {verdict:<9}{result.remark}"
    ).rstrip()


# Last, so that it follows pytest-benchmark's own table of times.
@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    results, write = config.stash[RESULTS], terminalreporter.write_line
    if not results:
        return
    terminalreporter.section("beside the baseline, on one thread unless stated")
    sm.show_config()
    write(f"{'case':<56}{'figure':>8} {'':<22}{'limit':>6}{'aim':>6}")
    for result in results:
        write(table_row(result))

    judged = [(r, r.target.verdict(r.value)) for r in results if r.target]
    counts = Counter(verdict for _, verdict in judged)
    terminalreporter.section(
        f"targets: {len(judged) - counts[MISSED]} met, {counts[MISSED]} missed"
    )
    for result, verdict in judged:
        if verdict == MISSED:
            write(table_row(result), red=True)
