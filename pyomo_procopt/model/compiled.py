"""Libraries of AMPL imported functions, called through the interface of AMPL's funcadd.h.

Pyomo's own caller passes neither a function's `funcinfo` nor the exported C routines, and does not
read its error message, all of which property libraries rely on.
"""

import atexit
import ctypes
import os
import threading
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_double, c_int, c_size_t, c_void_p
from functools import cache, cmp_to_key
from typing import Any

from pyomo.common.fileutils import find_library

_EXPORTS = """StdErr Addfunc ASLdate FprintF PrintF SprintF VfprintF VsprintF Strtod Crypto asl
    AtExit AtReset Tempmem Add_table_handler Private Qsortv StdIn StdOut Clearerr Fclose Fdopen
    Feof Ferror Fflush Fgetc Fgets Fileno Fopen Fputc Fputs Fread Freopen Fscanf Fseek
    Ftell Fwrite Pclose Perror Popen Puts Rewind Scanf Setbuf Setvbuf Sscanf Tempnam
    Tmpfile Tmpnam Ungetc AI Getenv Breakfunc Breakarg SnprintF VsnprintF Addrand
    Addrandinit""".split()
_INTERFACE_DATE = 20160307
_TAKES_TEXT, _RETURNS_TEXT = 1, 2  # bits of the type with which a function is registered
_IGNORE = CFUNCTYPE(None)(lambda: None)  # for registering what only AMPL itself can use


@CFUNCTYPE(None, c_void_p, c_size_t, c_size_t, CFUNCTYPE(c_int, *[c_void_p] * 3), c_void_p)
def _sort(base: int, count: int, size: int, compare: Any, data: int) -> None:
    """C's qsort, with a further argument for the comparison."""
    places = (base + k * size for k in range(count))
    ordered = sorted(places, key=cmp_to_key(lambda a, b: compare(a, b, data)))
    ctypes.memmove(base, b"".join(ctypes.string_at(at, size) for at in ordered), count * size)


class _Call(ctypes.Structure):
    _fields_ = (
        ("n", c_int),
        ("n_reals", c_int),
        ("places", POINTER(c_int)),  # of a real among the reals; -1 - k for the k-th string
        ("reals", POINTER(c_double)),
        ("strings", POINTER(c_char_p)),
        ("gradient", POINTER(c_double)),
        ("hessian", POINTER(c_double)),
        ("unwanted", c_char_p),
        ("funcinfo", c_void_p),
        ("exports", c_void_p),
        ("internal", c_void_p * 2),
        ("error", c_char_p),
        ("more", c_void_p * 4),
    )


class _Library:
    def __init__(self, path: str) -> None:
        self.functions: dict[str, tuple[Any, bool, int, int | None]] = {}
        self.lock = threading.Lock()  # such libraries keep caches in static storage
        self.scratch: list[Any] = []
        finishers: list[tuple[Any, int]] = []
        at_end = CFUNCTYPE(None, c_void_p, CFUNCTYPE(None, c_void_p), c_void_p)(
            lambda _, finish, data: finishers.append((finish, data))
        )
        function, details = CFUNCTYPE(c_double, POINTER(_Call)), (c_int, c_int, c_void_p, c_void_p)
        self._callbacks = {
            "Addfunc": CFUNCTYPE(None, c_char_p, function, *details)(self._add),
            "Addrand": _IGNORE,
            "Add_table_handler": _IGNORE,
            "Qsortv": _sort,
            "AtExit": at_end,
            "AtReset": at_end,
            "Tempmem": CFUNCTYPE(c_void_p, c_void_p, c_size_t)(self._allocate),
            "Addrandinit": CFUNCTYPE(
                None, c_void_p, CFUNCTYPE(None, c_void_p, ctypes.c_ulong), c_void_p
            )(lambda _, seed, data: seed(data, 1)),
        }
        self.exports = (c_void_p * len(_EXPORTS))(*map(self._export, _EXPORTS))
        self._handle = ctypes.CDLL(path)
        self._handle.funcadd_ASL(self.exports)
        atexit.register(lambda: [finish(data) for finish, data in reversed(finishers)])
        self._lasting, self.scratch = self.scratch, []

    def _export(self, name: str) -> int | None:
        """Most exports are the C library's routines, spelt with capitals."""
        if name == "ASLdate":
            return _INTERFACE_DATE
        if name in self._callbacks:
            return ctypes.cast(self._callbacks[name], c_void_p).value
        c_library = ctypes.CDLL("msvcrt" if os.name == "nt" else None)
        if not hasattr(c_library, name.lower()):
            return None
        if name.startswith("Std"):
            return c_void_p.in_dll(c_library, name.lower()).value
        return ctypes.cast(getattr(c_library, name.lower()), c_void_p).value

    def _add(self, name: bytes, function: Any, kind: int, count: int, info: int, _: int) -> None:
        if not kind & _RETURNS_TEXT:
            self.functions[name.decode()] = function, bool(kind & _TAKES_TEXT), count, info

    def _allocate(self, _: int, size: int) -> int:
        self.scratch.append(ctypes.create_string_buffer(size))
        return ctypes.addressof(self.scratch[-1])


_library, _loading = cache(_Library), threading.Lock()


class CompiledFunction:
    """An `fgh` callback, in Pyomo's convention. An error of the library becomes a `ValueError`."""

    def __init__(self, component: Any, n_args: int, has_text: bool) -> None:
        name, given = component._function, component._library
        where = f"{component.name} needs the function {name} from"
        if name == "pyomo_socket_server":
            raise ValueError(
                f"{component.name} is written in Python, and no file can carry it; "
                "use the solver in Python"
            )
        if given is None or not os.path.exists(path := find_library(given) or given):
            raise ValueError(
                f"{where} {given or 'a library that is not installed'}"
                f"{', which cannot be found' if given else ''}; give the library's path, or for "
                "IDAES run `idaes get-extensions`"
            )
        try:
            with _loading:
                self._library = _library(os.path.abspath(path))
        except (OSError, AttributeError) as error:
            raise ValueError(
                f"{where} {path}, which cannot be loaded ({error}); rebuild it"
            ) from None
        if name not in self._library.functions:
            known = ", ".join(self._library.functions)
            raise ValueError(f"{where} {path}, which has only {known}; correct the name")
        self._function, takes_text, count, self._info = self._library.functions[name]
        if has_text and not takes_text:
            raise ValueError(f"{component.name} is called with a string; give it only numbers")
        if n_args < -count - 1 or 0 <= count != n_args:
            needed = count if count >= 0 else f"at least {-count - 1}"
            raise ValueError(
                f"{component.name} is called with {n_args} arguments; give it {needed}"
            )

    def __call__(self, args: list[Any], order: int, fixed: list[bool]) -> tuple[float, Any, Any]:
        numeric = [k for k, arg in enumerate(args) if not isinstance(arg, str | bytes)]
        strings = [
            a.encode() if isinstance(a, str) else a for a in args if isinstance(a, str | bytes)
        ]
        size, text = len(numeric), iter(range(-1, -len(args) - 1, -1))
        places = [numeric.index(k) if k in numeric else next(text) for k in range(len(args))]
        gradient = (c_double * size)() if order >= 1 else None
        hessian = (c_double * (size * (size + 1) // 2))() if order == 2 else None
        call = _Call(
            len(args),
            size,
            (c_int * len(args))(*places),
            (c_double * size)(*(args[k] for k in numeric)),
            (c_char_p * len(strings))(*strings),
            gradient,
            hessian,
            bytes(fixed[k] for k in numeric),
            self._info,
            ctypes.addressof(self._library.exports),
        )
        with self._library.lock:
            value, error = self._function(call), call.error
            self._library.scratch.clear()
        if error is not None and error.startswith(b'"'):  # it has no second derivatives
            hessian = None
        elif error is not None:
            raise ValueError(error.decode(errors="replace").lstrip("'"))
        slopes = gradient and [gradient[place] if place >= 0 else 0.0 for place in places]
        pairs = ((i, j) for at, i in enumerate(places) for j in places[: at + 1])
        curvatures = hessian and [
            hessian[j + i * (i + 1) // 2] if min(i, j) >= 0 else 0.0 for i, j in pairs
        ]
        return value, slopes, curvatures
