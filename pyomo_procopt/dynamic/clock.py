"""A time that rules can use as an index, and that stays a symbol in what they compute.

A ``Clock`` hashes like one number, so ``m.x[t]`` finds the member at that time. It never gives
the number away: arithmetic builds Pyomo expressions, and ``math.exp(t)`` or ``value(t)`` raise.
All that a rule can learn is the outcome of a comparison, and each threshold is noted. So what a
rule returns holds between the nearest thresholds on either side.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from io import StringIO
from numbers import Real
from typing import Any

from pyomo.common.log import LoggingIntercept
from pyomo.core import Block, Constraint, Expression, Param
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import InequalityExpression

from pyomo_procopt.dynamic.grid import build_member
from pyomo_procopt.dynamic.timeline import as_tuple


class _Comparison(InequalityExpression):
    """An inequality that serves both in ``if`` and in ``Expr_if``."""

    __slots__ = ()

    def __bool__(self) -> bool:
        left, right = (a.near if isinstance(a, Clock) else a for a in self.args)
        return bool(left < right)

    def create_node_with_local_data(self, args: tuple[Any, ...]) -> Any:
        return InequalityExpression(args, self.strict)


class Clock(NumericValue):
    """Stands for any time around ``near``."""

    def __init__(self, near: float) -> None:
        self.near = near
        self.thresholds: set[float] = set()
        #: What each rule raised that needs the time as a number, by the component's name.
        self.failures: dict[str, Exception] = {}

    def __hash__(self) -> int:
        return hash(self.near)

    def __eq__(self, other: Any) -> Any:
        if isinstance(other, NumericValue) and other is not self:
            return super().__eq__(other)
        return other is self or bool(other == self.near)

    def __ne__(self, other: Any) -> bool:
        return not self == other

    def __lt__(self, other: Any) -> Any:
        return self._compare(self, other, strict=True)

    def __le__(self, other: Any) -> Any:
        return self._compare(self, other, strict=False)

    def __gt__(self, other: Any) -> Any:
        return self._compare(other, self, strict=True)

    def __ge__(self, other: Any) -> Any:
        return self._compare(other, self, strict=False)

    def _compare(self, left: Any, right: Any, strict: bool) -> Any:
        other = right if left is self else left
        if isinstance(other, NumericValue) and other.is_constant():
            other = other()
        if not isinstance(other, Real):
            return InequalityExpression((left, right), strict)
        if other == self.near:
            raise TypeError("the rule runs over the times of the grid")
        self.thresholds.add(float(other))
        return _Comparison((self, other) if left is self else (other, self), strict)

    def __call__(self, exception: bool = True) -> float:
        raise TypeError("the rule asks for the value of the time")

    def __float__(self) -> float:
        raise TypeError("the rule converts the time to a float")

    def is_fixed(self) -> bool:
        return True

    def is_potentially_variable(self) -> bool:
        return False

    def getname(self, *args: Any, **keywords: Any) -> str:
        return "t"

    def __str__(self) -> str:
        return "t"

    def build(self, component: Any, index: Any) -> None:
        """Make a member with this clock in place of its time, noting a rule that cannot."""
        if not isinstance(component, Param | Block | Expression | Constraint):
            build_member(component, index)
            return
        parts = tuple(self if part is self.near else part for part in as_tuple(index))
        symbolic = parts if len(parts) > 1 else parts[0]
        try:
            if isinstance(component, Param):
                self._build_param(component, symbolic)
            else:
                build_member(component, symbolic)
        except Exception as error:  # noqa: BLE001 - a user's rule may raise anything
            component._data.pop(index, None)
            self.failures[component.name] = error

    def _build_param(self, param: Any, index: Any) -> None:
        """Put a Param's formula in its place. Plain numbers are left to the Param itself."""
        is_table = param._rule is None or param._rule.contains_indices()
        rule = param._default if is_table else param._rule
        if rule is not None:
            formula = rule(param.parent_block(), index)
            if isinstance(formula, NumericValue):
                param._data[index] = formula

    @contextmanager
    def running(self, time: Any) -> Iterator[None]:
        """Keep rules from reading the grid around this time, and Pyomo from logging failures."""
        position = time.ord

        def guarded(item: Any) -> int:
            if item is self:
                raise TypeError("the rule asks for a neighbouring time of the grid")
            return position(item)

        time.ord = guarded
        try:
            with LoggingIntercept(StringIO(), "pyomo.core"):
                yield
        finally:
            del time.ord
