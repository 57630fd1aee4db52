"""The memory that a call takes, on Linux."""

import ctypes
import re
from pathlib import Path


def resident_megabytes(field):
    return (
        int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
    )


def extra_megabytes(call):
    """The rise in the process's peak resident memory, less the result. This sees C's memory too."""
    ctypes.CDLL(None).malloc_trim(0)  # or the call could hide in freed pages
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident_megabytes("VmRSS")
    result = call()
    return resident_megabytes("VmHWM") - before - getattr(result, "nbytes", 0) / 1e6
