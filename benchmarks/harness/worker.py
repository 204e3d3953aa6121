"""An object that lives in its own process, under a time and a memory cap."""

import multiprocessing
import os
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, Self

from harness.memory import group_memory

UNTIMED_CAP = 300.0  # seconds, for the work around a solve: compiling, building, checking
_POLL_SECONDS = 0.25


class WorkerError(Exception):
    """A call gave no result: it raised, crashed or hit a cap."""


class Worker:
    """Calls the methods of `factory()` in a process that can be killed with its children.

    After a kill or a crash, the next call starts a new process with a new object. The process
    works in a scratch folder, and what it prints goes to standard error.
    """

    def __init__(self, factory: Callable[[], Any], memory_cap: float):
        self._factory = factory
        self._memory_cap = memory_cap
        self._process = None
        self._closed = False

    def __enter__(self) -> Self:
        self._start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed = True
        self._stop()

    def call(self, method: str, *args: Any, time_cap: float = UNTIMED_CAP) -> Any:
        if self._closed:  # another thread may still be feeding it
            raise WorkerError("the worker is closed")
        if self._process is None:
            self._start()
        self._pipe.send((method, args))
        return self._reply(time_cap)

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._scratch = tempfile.TemporaryDirectory(prefix="benchmark_", ignore_cleanup_errors=True)
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(
            target=_serve, args=(far_end, self._factory, self._scratch.name)
        )
        self._process.start()
        far_end.close()
        try:
            self._reply(UNTIMED_CAP)
        except BaseException:
            self._stop()
            raise

    def _stop(self) -> int | None:
        """Kill the process and its children, and return its exit code."""
        process, self._process = self._process, None
        if process is None:
            return None
        process.kill()
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.join()
        self._scratch.cleanup()
        return process.exitcode

    def _reply(self, time_cap: float) -> Any:
        process, deadline = self._process, time.monotonic() + time_cap
        while not self._pipe.poll(min(_POLL_SECONDS, max(deadline - time.monotonic(), 0))):
            if time.monotonic() >= deadline:
                self._stop()
                raise WorkerError(f"hit the time cap of {time_cap:g} s")
            if group_memory(process.pid) > self._memory_cap:
                self._stop()
                raise WorkerError(f"hit the memory cap of {self._memory_cap:g} GB")
        try:
            result = self._pipe.recv()
        except (EOFError, ConnectionError):
            process.join(1)
            raise WorkerError(f"the process died with exit code {self._stop()}") from None
        if isinstance(result, WorkerError):
            raise result
        return result


def _serve(pipe: Connection, factory: Callable[[], Any], scratch: str) -> None:
    os.setsid()
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    os.chdir(scratch)
    os.environ["TMPDIR"] = tempfile.tempdir = scratch
    host = _attempt(factory)
    pipe.send(host if isinstance(host, WorkerError) else None)
    with suppress(EOFError):
        while True:
            method, args = pipe.recv()
            pipe.send(_attempt(getattr(host, method), *args))


def _attempt(function: Callable[..., Any], *args: Any) -> Any:
    try:
        return function(*args)
    except Exception as error:  # noqa: BLE001 - whatever a solver raises is its result
        return WorkerError(f"{type(error).__name__}: {error}")
