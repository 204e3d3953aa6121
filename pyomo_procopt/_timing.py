"""Where the time of a solve goes, recorded without cluttering the code that spends it."""

import functools
import threading
from collections.abc import Callable
from time import perf_counter
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


class _Clock(threading.local):
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.nested = self.compiling = 0.0


_clock = _Clock()


def seconds_compiling() -> float:
    """All that this thread has spent so far."""
    return _clock.compiling


def book_compiling(seconds: float) -> None:
    """Move time that has just passed out of the running phase."""
    _clock.seconds["compiling"] = _clock.seconds.get("compiling", 0.0) + seconds
    _clock.compiling += seconds
    _clock.nested += seconds


def timed(phase: str) -> Callable[[Function], Function]:
    """Book a function's time to `phase`, less that of the timed functions it calls."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def wrapper(*args: Any, **keywords: Any) -> Any:
            outer, _clock.nested, begin = _clock.nested, 0.0, perf_counter()
            try:
                return function(*args, **keywords)
            finally:
                spent = perf_counter() - begin
                _clock.seconds[phase] = _clock.seconds.get(phase, 0.0) + spent - _clock.nested
                _clock.nested = outer + spent

        return cast(Function, wrapper)

    return decorate


class Recording:
    """`with Recording() as seconds:` collects this thread's seconds by phase."""

    def __enter__(self) -> dict[str, float]:
        self._outer = _clock.seconds, _clock.nested
        _clock.seconds = {}
        return _clock.seconds

    def __exit__(self, *exception: object) -> None:
        _clock.seconds, _clock.nested = self._outer
