"""Where the time of a solve goes, recorded without cluttering the code that spends it."""

import functools
import threading
from collections.abc import Callable
from time import perf_counter
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


class _Clock:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.nested = self.compiling = 0.0


class _Thread(threading.local):
    def __init__(self) -> None:
        self.clock = _Clock()


_thread = _Thread()


def seconds_compiling() -> float:
    """All that this thread has spent so far."""
    return _thread.clock.compiling


def book_compiling(seconds: float) -> None:
    """Move time that has just passed out of the running phase."""
    clock = _thread.clock
    clock.seconds["compiling"] = clock.seconds.get("compiling", 0.0) + seconds
    clock.compiling += seconds
    clock.nested += seconds


def timed(phase: str) -> Callable[[Function], Function]:
    """Book a function's time to `phase`, less that of the timed functions it calls."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def wrapper(*args: Any, **keywords: Any) -> Any:
            clock = _thread.clock
            outer, clock.nested, begin = clock.nested, 0.0, perf_counter()
            try:
                return function(*args, **keywords)
            finally:
                spent = perf_counter() - begin
                clock.seconds[phase] = clock.seconds.get(phase, 0.0) + spent - clock.nested
                clock.nested = outer + spent

        return cast(Function, wrapper)

    return decorate


class Recording:
    """`with Recording() as seconds:` collects this thread's seconds by phase."""

    def __enter__(self) -> dict[str, float]:
        clock = _thread.clock
        self._outer = clock.seconds, clock.nested
        clock.seconds = {}
        return clock.seconds

    def __exit__(self, *exception: object) -> None:
        _thread.clock.seconds, _thread.clock.nested = self._outer
