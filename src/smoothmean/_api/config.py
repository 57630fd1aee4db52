"""The version, and the choice of an instruction set."""

import os

from smoothmean._core import passes
from smoothmean._util import checks
from smoothmean._util.threads import default_threads

__version__ = "0.4.0"

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")


def choose_instruction_set() -> None:
    cap = os.environ.get("SMOOTHMEAN_SIMD", "").strip().lower() or INSTRUCTION_SETS[-1]
    if cap not in INSTRUCTION_SETS:
        raise ValueError(checks.must_be("SMOOTHMEAN_SIMD", f"one of {INSTRUCTION_SETS}", cap))
    passes.use_instruction_set(passes.instruction_sets()[: INSTRUCTION_SETS.index(cap) + 1][-1])


def show_config() -> None:
    """Print the version, the instruction set in use and the default number of threads.

    Examples
    --------
    >>> import smoothmean as sm
    >>> sm.show_config()
    smoothmean ...
    instruction set: ...
    threads: ...
    """
    print(f"smoothmean {__version__}")
    available = ", ".join(passes.instruction_sets())
    print(f"instruction set: {passes.instruction_set()} (available: {available})")
    print(f"threads: {default_threads()}")
