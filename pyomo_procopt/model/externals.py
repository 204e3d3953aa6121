"""Pyomo's ExternalFunction, as tapes call it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.expr.numvalue import NonNumericValue

from pyomo_procopt._arrays import Floats
from pyomo_procopt.model.compiled import CompiledFunction
from pyomo_procopt.model.differences import OUT_OF_RANGE, central
from pyomo_procopt.tape.graph import External


class Externals:
    """Numbers the distinct functions of a model. Arguments that are not numbers are bound."""

    def __init__(self) -> None:
        self.all: list[External] = []
        self._numbers: dict[tuple[Any, ...], int] = {}

    def arguments_of(self, call: Any) -> tuple[Any, ...]:
        """The function's number, then the call's numeric arguments."""
        function, args = call._fcn, list(call.args)
        if isinstance(function, PythonCallbackFunction):
            args.pop()  # Pyomo's own handle on the callback
        bound = {}
        for k, arg in enumerate(args):
            if isinstance(arg, NonNumericValue):
                bound[k] = arg.value
            elif arg is None or isinstance(arg, str | bytes | int):  # an int stays an int
                bound[k] = arg
        key = (
            id(function),
            len(args),
            *((k, v if isinstance(v, str | int) else id(v)) for k, v in bound.items()),
        )
        if self._numbers.setdefault(key, len(self.all)) == len(self.all):
            self.all.append(_Bound(function, len(args), bound))
        return self._numbers[key], *(arg for k, arg in enumerate(args) if k not in bound)


class _Bound:
    def __init__(self, function: Any, n_args: int, bound: dict[int, Any]) -> None:
        self._function, self.name = function, function.name
        self._template = [bound.get(k) for k in range(n_args)]
        self._numeric = [k for k in range(n_args) if k not in bound]
        in_python = isinstance(function, PythonCallbackFunction)
        has_text = any(isinstance(arg, str | bytes) for arg in bound.values())
        self._fgh = function._fgh if in_python else CompiledFunction(function, n_args, has_text)
        self._has_gradient = bool(self._fgh or function._grad)
        self.has_hessian = bool(self._fgh or (function._grad and function._hess))
        self.failure = ""

    def __call__(self, point: Floats, order: int, varying: Sequence[int]) -> Floats:
        count = len(varying)
        numbers = np.zeros(1 + count + count * (count + 1) // 2)
        given = min(order, 2 if self.has_hessian else int(self._has_gradient))
        numbers[0], gradient, hessian = self._evaluate(point, given, varying)
        if np.isnan(numbers[0]):
            return numbers + np.nan
        places = [self._numeric[k] for k in varying]
        if order >= 1 and gradient is not None:
            numbers[1 : 1 + count] = [gradient[place] for place in places]
        elif order >= 1:
            numbers[1 : 1 + count] = central(lambda x: self(x, 0, ())[0], point, varying)
        if order == 2 and hessian is not None:  # Pyomo packs one triangle the same way
            pairs = ((i, j) for at, i in enumerate(places) for j in places[: at + 1])
            numbers[1 + count :] = [hessian[j + i * (i + 1) // 2] for i, j in pairs]
        elif order == 2 and self.has_hessian:  # an fgh callback that leaves h out
            rows = central(lambda x: self(x, 1, varying)[1 : 1 + count], point, varying)
            numbers[1 + count :] = rows[np.tril_indices(count)]
        return numbers

    def _evaluate(
        self, point: Floats, order: int, varying: Sequence[int]
    ) -> tuple[float, Any, Any]:
        args, fixed = list(self._template), [True] * len(self._template)
        for k, (place, number) in enumerate(zip(self._numeric, point.tolist(), strict=True)):
            args[place], fixed[place] = number, k not in varying
        try:
            if np.isfinite(point).all():
                value, gradient, hessian = self._call(args, order, fixed)
                if isinstance(value, np.ndarray) and value.size == 1:
                    value = value.item()
                if value is None or isinstance(value, np.ndarray | str | list | tuple):
                    raise TypeError(f"{self.name} returned {value!r}; make it return one number")
                if not isinstance(value, complex):
                    return float(value), gradient if order else None, hessian if order > 1 else None
        except OUT_OF_RANGE as error:
            self.failure = str(error)
        return np.nan, None, None

    def _call(self, args: list[Any], order: int, fixed: list[bool]) -> tuple[Any, Any, Any]:
        """Pyomo's own wrapper appends to what the callbacks return, which only lists survive."""
        function = self._function
        if self._fgh:
            value, gradient, hessian = self._fgh(args, order, fixed)
            return value, gradient, hessian
        return (
            function._fcn(*args),
            function._grad(args, fixed) if order >= 1 else None,
            function._hess(args, fixed) if order == 2 else None,
        )
