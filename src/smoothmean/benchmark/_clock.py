"""Times two functions in alternating rounds, so that both meet the same machine."""

import time
from collections.abc import Callable, Iterator

# A timed stretch lasts about this long, which is far above the clock's resolution.
SECONDS_PER_ROUND = 0.004
# A function that takes this many seconds is timed once.
SLOW = 0.25


def seconds_per_call(function: Callable[[], object], calls: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(calls):
        function()
    return (time.perf_counter() - start) / calls


def calls_that_fill_a_round(seconds: float) -> int:
    # A coarse clock can read 0 for one call, and no call takes less than some nanoseconds.
    return max(1, int(SECONDS_PER_ROUND / max(seconds, 1e-8)))


def calls_per_round(function: Callable[[], object]) -> int:
    function()  # a first call may load code or fill a cache
    return calls_that_fill_a_round(seconds_per_call(function))


def paired_ratios(
    function: Callable[[], object], baseline: Callable[[], object], rounds: int
) -> Iterator[float]:
    """The function's time over the baseline's, for each pair of rounds."""
    their_calls = calls_per_round(baseline)
    for done in range(rounds):
        # The first round is one call, in case that is slow.
        seconds = seconds_per_call(function, calls_per_round(function) if done else 1)
        baseline()  # brings its data back into the cache
        yield seconds / seconds_per_call(baseline, their_calls)
        if seconds > SLOW:
            return
