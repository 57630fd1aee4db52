"""Fails if a case of bench.speed is over 1.25 times slower in the checkout than in a commit.

Other arguments go to pytest and select cases, as in -k rolling.
"""

import argparse
import itertools
import statistics
import sys

from scipy.stats import binomtest

from bench.speed import ALL_CASES
from bench.speed.slips import builds
from bench.speed.slips.alternation import alternate

SLIP = 1.25
# A first look at a case is brief, so a somewhat lower ratio already earns it a closer one.
SUSPECT = 1.15
# Where its memory happens to lie can make a process slow for its whole life. So a suspect is timed
# in this many new pairs of processes, and the median stands.
RETRIES = 3
# How seldom noise alone may make the new build lose so many pairs of rounds. A noisy machine makes
# dozens of suspects, so this must be far below the chance of a false alarm that we accept in a run.
CHANCE = 1e-4

SLIPPED, UNSURE = "SLIPPED", "too noisy to tell"


def lead(ratios, line):
    """How many more pairs lie above the line than below it."""
    return sum(1 if ratio > line else -1 for ratio in ratios)


def first_look(ratios, seconds):
    """Whether it has gone on long enough. The noisier the machine, the more pairs that takes."""
    # Slow calls average out much of the noise by themselves, and would make the run long.
    needed = 4 if seconds < 0.2 else 2 if seconds < 1.5 else 0
    return abs(lead(ratios, SUSPECT)) >= needed


def closer_look(ratios, seconds):
    if seconds < 1:
        return len(ratios) >= 41
    # With three retries of nine pairs, the new build can win three and still be found slower.
    return len(ratios) >= 9 or lead(ratios, SLIP) <= -2


def judge(retries):
    """The ratio of a suspect and its verdict, from the list of paired ratios of each retry."""
    ratio = statistics.median(map(statistics.median, retries))
    if ratio <= SLIP:
        return ratio, ""
    pairs = list(itertools.chain(*retries))
    lost = sum(pair > 1 for pair in pairs)
    is_sure = binomtest(lost, len(pairs), alternative="greater").pvalue < CHANCE
    return ratio, SLIPPED if is_sure else UNSURE


def compare(old, new, arguments):
    """Prints how the cases fare on two builds, and returns the exit status."""
    ratios, failures, only_new = {}, [], []

    def timed(is_enough, only=None):
        for case, timing in alternate(old, new, arguments, is_enough, only):
            if timing.new.problem and not timing.new.skipped:
                failures.append(f"FAILED  {case}: {timing.new.problem}")
                print(failures[-1], flush=True)
            elif timing.new.skipped:
                print(f"     -  {case}: {timing.new.problem}", flush=True)
            elif timing.old.problem:
                only_new.append(case)
                print(f"   new  {case}: on the old build, {timing.old.problem}", flush=True)
            elif timing.ratios:
                print(f"{statistics.median(timing.ratios):6.2f}  {timing.label}", flush=True)
                yield case, timing.ratios

    print("Time on the new build over that on the old:")
    for case, pairs in timed(first_look):
        ratios[case] = statistics.median(pairs)

    retries = {case: [] for case, ratio in ratios.items() if ratio > SUSPECT}
    for done in range(RETRIES):
        # A case needs no more retries once most of them have cleared it.
        undecided = [
            case
            for case, found in retries.items()
            if sum(statistics.median(pairs) <= SLIP for pairs in found) <= RETRIES // 2
        ]
        if undecided:
            print(f"\nA closer look in new processes, {done + 1} of {RETRIES}:")
            for case, pairs in timed(closer_look, undecided):
                retries[case].append(pairs)

    verdicts = {case: judge(found) for case, found in retries.items() if found}
    slips = sum(verdict == SLIPPED for _, verdict in verdicts.values())
    print(f"\n{len(ratios)} cases compared, {slips} over {SLIP} times slower.")
    if only_new:
        print(f"The old build cannot run {len(only_new)} more, which are marked as new above.")
    for case, (ratio, verdict) in verdicts.items():
        if ratio > SUSPECT:
            print(f"{ratio:6.2f}  {case}  {verdict}".rstrip())
    for failure in failures:
        print(failure)
    if not ratios:
        print("That fails, as it shows nothing. Do the arguments select a case that both can run?")
    return 1 if slips or failures or not ratios else 0


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m bench.speed.slips", description=__doc__)
    parser.add_argument("commit", help="what to compare the checkout with, such as main")
    parser.add_argument("pytest", nargs=argparse.REMAINDER, help="pytest's arguments")
    options = parser.parse_args(arguments)
    old = builds.build(builds.tree_of(options.commit), options.commit)
    new = builds.build(builds.tree_of_the_checkout(), "the checkout")
    return compare(old, new, [ALL_CASES, *options.pytest])


if __name__ == "__main__":
    sys.exit(main())
