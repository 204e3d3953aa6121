"""Run the tasks of a job here, on a `concurrent.futures` executor, or on a Dask client.

A job is a callable that holds the model. Each worker thread unpacks its own copy once. A task's
result must not depend on the tasks that ran before it.
"""

import pickle
import queue
import threading
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, ProcessPoolExecutor
from typing import Any

from pyomo_procopt.methods.result import Status, Stopped
from pyomo_procopt.search.packing import packed

#: After a task has been under way at this many deaths of a worker, it runs alone. If that worker
#: dies too, the task is the cause.
_SUSPECT = 2
_MOST_UNDER_WAY = 256
_unpacked = threading.local()

#: Called with a task and the seconds that are left.
Job = Callable[[Any, float], Any]


class Dispatcher:
    def __init__(self, job: Job, executor: Any, deadline: float) -> None:
        """`deadline` is a time of `time.perf_counter`."""
        self._job, self._deadline = job, deadline
        self._executor = None if isinstance(executor, str) else executor
        self._own_pool: ProcessPoolExecutor | None = None
        self.notes: list[str] = []
        if self._executor is not None:
            self._token, self._parcel = uuid.uuid4().hex, packed(job)
            self._keywords = {}
            if hasattr(executor, "scatter"):  # Dask; unlike scattered data, a task survives a death
                self._keywords = {"pure": False}
                self._parcel = executor.submit(bytes, self._parcel, key=f"model-{self._token}")

    def __enter__(self) -> "Dispatcher":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._own_pool is not None:
            self._own_pool.shutdown(wait=False, cancel_futures=True)

    def run(self, tasks: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
        """Each key with its task's result, as they finish; None if the task kills its worker.

        Raises `Stopped` at the deadline.
        """
        waiting = deque(tasks)
        if self._executor is not None:
            yield from self._remotely(waiting)
        for key, task in waiting:
            yield key, self._job(task, self._seconds_left())

    def is_late(self) -> bool:
        return time.perf_counter() >= self._deadline

    def _remotely(self, waiting: deque[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
        """Leaves tasks in `waiting` if the executor breaks for good."""
        running: dict[Any, tuple[int, Any]] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        deaths: Counter[int] = Counter()
        broken = False
        try:
            while running or (waiting and self._executor is not None):
                while waiting and not broken and self._has_room(waiting[0], running, deaths):
                    if broken := (future := self._submit(waiting[0][1])) is None:
                        break
                    running[future] = waiting.popleft()
                    future.add_done_callback(finished.put)
                if not running:
                    broken = self._replace_executor()
                    continue
                key, task = running.pop(future := self._next(finished))
                try:
                    result = pickle.loads(future.result())
                except Exception as error:
                    if not _is_death(error):
                        raise
                    self._note("A worker died, and its work was repeated.")
                    deaths[key] += 1
                    if deaths[key] <= _SUSPECT:
                        waiting.append((key, task))
                        continue
                    result = None
                yield key, result
        finally:
            for future in running:
                future.cancel()

    def _has_room(
        self, task: tuple[int, Any], running: dict[Any, Any], deaths: Counter[int]
    ) -> bool:
        if not running:
            return True
        most = 2 * getattr(self._executor, "_max_workers", _MOST_UNDER_WAY // 2)
        keys = task[0], next(iter(running.values()))[0]
        return len(running) < most and all(deaths[key] < _SUSPECT for key in keys)

    def _submit(self, task: Any) -> Any:
        """None if the executor is broken."""
        assert self._executor is not None
        arguments = self._token, self._parcel, pickle.dumps(task), self._seconds_left()
        try:
            return self._executor.submit(_work, *arguments, **self._keywords)
        except BrokenExecutor:
            return None

    def _next(self, finished: "queue.SimpleQueue[Any]") -> Any:
        while True:
            try:
                return finished.get(timeout=min(self._seconds_left(), 0.5))
            except queue.Empty:
                continue

    def _replace_executor(self) -> bool:
        """One death breaks a process pool for good, so a pool like it takes over."""
        old: Any = self._executor
        if type(old) is ProcessPoolExecutor:
            names = "_max_workers", "_mp_context", "_initializer", "_initargs"
            self._executor = ProcessPoolExecutor(*(getattr(old, name) for name in names))
            self._own_pool = self._executor
            self._note("The process pool broke, and a new one took over.")
            if self._executor.submit(int).exception() is None:
                return False
        self._executor = None
        self._note("The executor broke, and the rest ran in this process.")
        return True

    def _seconds_left(self) -> float:
        if (left := self._deadline - time.perf_counter()) <= 0:
            raise Stopped(Status.TIME_LIMIT)
        return left

    def _note(self, fallback: str) -> None:
        if fallback not in self.notes:
            self.notes.append(fallback)


def _is_death(error: Exception) -> bool:
    return isinstance(error, BrokenExecutor | CancelledError) or (
        type(error).__name__ == "KilledWorker"
    )


def _work(token: str, parcel: bytes, task: bytes, seconds: float) -> bytes:
    """Tasks and results go as bytes, since Dask looks into tuples and lists."""
    if getattr(_unpacked, "token", None) != token:
        _unpacked.job, _unpacked.token = pickle.loads(parcel), token
    return pickle.dumps(_unpacked.job(pickle.loads(task), seconds))
