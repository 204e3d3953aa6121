"""Work space for each thread, and the sharing out of intervals."""

import os
import threading
import time
from collections.abc import Callable
from typing import Any

from pyomo_procopt._arrays import Ints
from pyomo_procopt.integrate.sensitivity import Linearisation
from pyomo_procopt.integrate.system import System

_SECONDS_PER_THREAD = 5e-4  # less work than this does not pay for starting one


class Worker:
    def __init__(self, system: System) -> None:
        self.host, self.newton, self.point = system.host(), system.newton(), system.point()
        self.linearisation: Linearisation | None = None


class Crew:
    """Runs jobs on as many threads as their last run was worth.

    Threads end with their job, so none is left over when a process forks or exits.
    """

    def __init__(self, system: System, threads: int | None) -> None:
        self._system, self._workers = system, [Worker(system)]
        self._most = 1 if system.program.calls else threads or _processors()
        self._forced = threads is not None
        self._seconds: dict[str, float] = {}  # per interval, by kind of job

    @property
    def first(self) -> Worker:
        return self._workers[0]

    def run(self, kind: str, job: Callable[[Worker, Ints], Any], intervals: Ints) -> list[Any]:
        """Returns what the job returned on each share of the intervals."""
        worth = int(self._seconds.get(kind, 0.0) * len(intervals) / _SECONDS_PER_THREAD)
        count = max(1, min(self._most, len(intervals), self._most if self._forced else worth))
        self._workers += [Worker(self._system) for _ in range(count - len(self._workers))]
        results: list[Any] = [None] * count
        errors: list[Exception] = []

        def work(k: int) -> None:
            try:
                results[k] = job(self._workers[k], intervals[k::count].copy())
            except Exception as error:  # noqa: BLE001 - raised again in the calling thread
                errors.append(error)

        threads = [threading.Thread(target=work, args=(k,)) for k in range(1, count)]
        for thread in threads:
            thread.start()
        try:
            began = time.thread_time()
            work(0)
            self._seconds[kind] = (time.thread_time() - began) / len(intervals[::count])
        finally:
            for thread in threads:
                thread.join()
        self.first.host.reraise()
        if errors:
            raise errors[0]
        return results


def _processors() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
