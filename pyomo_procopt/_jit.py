"""How kernels are compiled: once, cached on disk, with a notice while it happens."""

import sys
from collections.abc import Callable
from time import perf_counter
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from pyomo_procopt._timing import book_compiling

Returned = TypeVar("Returned")
#: Numba converts between integer types, so the arguments of a kernel are not checked statically.
Function = Callable[..., Returned]

_REORDERING = {"reassoc", "contract", "nsz"}


class _CompilationNotice(event.Listener):
    """Says once per process that one of our kernels is being compiled, not loaded, and times it."""

    said = False
    _depth, _began = 0, 0.0  # Numba compiles under one lock

    def on_start(self, compilation: Any) -> None:
        self._depth, self._began = self._depth + 1, self._began if self._depth else perf_counter()
        module = compilation.data["dispatcher"].py_func.__module__
        if not self.said and str(module).startswith("pyomo_procopt"):
            self.said = True
            print(
                "pyomo_procopt: compiling numerical kernels; later runs load them from disk.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, compilation: Any) -> None:
        self._depth -= 1
        if not self._depth:
            book_compiling(perf_counter() - self._began)


event.register("numba:compile", _CompilationNotice())


def _compile_lazily(function: Function[Returned], **flags: Any) -> Function[Returned]:
    flags.update(error_model="numpy", nogil=True, no_cfunc_wrapper=True)
    try:
        return cast(Function[Returned], numba.njit(cache=True, **flags)(function))
    except RuntimeError:  # Numba found no writable folder for its cache.
        return cast(Function[Returned], numba.njit(**flags)(function))


def kernel(function: Function[Returned]) -> Function[Returned]:
    """Compile with IEEE arithmetic: a domain error gives NaN or infinity, and raises nothing."""
    return _compile_lazily(function)


def lean_kernel(function: Function[Returned]) -> Function[Returned]:
    """Like `kernel`, for one that allocates nothing. It counts no references to arrays, so it
    compiles faster, and is cheap to call from another kernel."""
    return _compile_lazily(function, _nrt=False)


def lean_vector_kernel(function: Function[Returned]) -> Function[Returned]:
    """Both `lean_kernel` and `vector_kernel`."""
    return _compile_lazily(function, _nrt=False, fastmath=_REORDERING)


def vector_kernel(function: Function[Returned]) -> Function[Returned]:
    """Like `kernel`, but sums may be reordered and fused, so that they vectorise."""
    return _compile_lazily(function, fastmath=_REORDERING)
