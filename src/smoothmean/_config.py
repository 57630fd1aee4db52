"""The instruction set and the number of threads."""

import os
import sys

from smoothmean import _checks
from smoothmean._core import passes

__version__ = "0.1.0"

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
# A thread must have this many values to repay its start.
VALUES_PER_THREAD = 1_000_000


def choose_instruction_set() -> None:
    cap = os.environ.get("SMOOTHMEAN_SIMD", "").strip().lower() or INSTRUCTION_SETS[-1]
    if cap not in INSTRUCTION_SETS:
        raise ValueError(_checks.complaint("SMOOTHMEAN_SIMD", f"one of {INSTRUCTION_SETS}", cap))
    passes.use_instruction_set(passes.instruction_sets()[: INSTRUCTION_SETS.index(cap) + 1][-1])


def default_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    # OpenMP allows a list, with one entry for each level of nesting.
    cap = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cores, int(cap)) if cap.isdecimal() and int(cap) > 0 else cores


def threads_for(values: int, workers: int | None) -> int:
    worthwhile = values // VALUES_PER_THREAD
    return 1 if worthwhile < 2 else min(worthwhile, workers or default_threads())


def show_config() -> None:
    """Prints the version, the instruction set in use and the default number of threads."""
    print(f"smoothmean {__version__}")
    available = ", ".join(passes.instruction_sets())
    print(f"instruction set: {passes.instruction_set()} (available: {available})")
    print(f"threads: {default_threads()}")
