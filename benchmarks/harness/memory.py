"""Resident memory of processes, in GB, from Linux's /proc."""

import ctypes
import gc
import mmap
from contextlib import suppress
from pathlib import Path

GB = 1e9


def group_memory(group: int) -> float:
    """Resident memory of all the processes in a process group."""
    pages = 0
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, IndexError):  # the process ended meanwhile
            fields = stat.read_text().rpartition(")")[2].split()  # proc(5), from field 3 on
            if int(fields[2]) == group:
                pages += int(fields[21])
    return pages * mmap.PAGESIZE / GB


def reset_peak() -> float:
    """Start measuring this process's peak afresh, and return what it holds now.

    Freed memory goes back to the system first: reusing it would not show as growth.
    """
    gc.collect()
    with suppress(AttributeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return peak()


def peak() -> float:
    """The most that this process has held since `reset_peak`."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / GB
