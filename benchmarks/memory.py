"""The most memory that a process holds."""

import multiprocessing
import re
from collections.abc import Callable
from pathlib import Path


def own_peak() -> float:
    """In megabytes, on Linux. `getrusage` would count what the parent held too."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def peak_megabytes(work: Callable[[], object]) -> float:
    """Of a new process that does nothing else."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_peak_after, [work])


def _peak_after(work: Callable[[], object]) -> float:
    work()
    return own_peak()
