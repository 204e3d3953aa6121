"""The times at which rules branch, which have to be element boundaries.

No polynomial follows a jump inside its element, and a pulse between two collocation points is not
seen at all. Unlike a ``Clock``, the time that finds them is a float, so any rule can run on it.
"""

import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from io import StringIO
from itertools import pairwise
from numbers import Real
from typing import Any

from pyomo.common.log import LoggingIntercept
from pyomo.core import Constraint, Param, Var
from pyomo.core.expr.numvalue import NumericValue

from pyomo_procopt._wording import listed
from pyomo_procopt.dynamic.analysis import MOST_PHASES, inside
from pyomo_procopt.dynamic.checkpoint import Checkpoint
from pyomo_procopt.dynamic.expressions import integrand
from pyomo_procopt.dynamic.grid import build_member, extend
from pyomo_procopt.dynamic.timeline import as_tuple

logger = logging.getLogger(__name__)


class _Probe(float):
    """A time that notes each threshold, and whether equality would fall on the later side."""

    tests: set[tuple[float, bool]]

    def _note(self, other: Any, opens: bool) -> Any:
        if isinstance(other, NumericValue) and other.is_constant():
            other = other()
        if isinstance(other, Real):
            self.tests.add((float(other), opens))
        return other

    def __lt__(self, other: Any) -> Any:
        return float(self) < self._note(other, opens=True)

    def __ge__(self, other: Any) -> Any:
        return float(self) >= self._note(other, opens=True)

    def __le__(self, other: Any) -> Any:
        return float(self) <= self._note(other, opens=False)

    def __gt__(self, other: Any) -> Any:
        return float(self) > self._note(other, opens=False)


@dataclass
class Switches:
    """The thresholds inside the horizon that rules compare the time with."""

    times: set[float] = field(default_factory=set)
    #: Those at which an equation, or what it reads, already has its later formula, with its name.
    early: dict[float, str] = field(default_factory=dict)

    def warn_of_early(self, time: Any, repaired: Collection[float]) -> None:
        """For a scheme whose elements include their end."""
        early = sorted(t for t in self.early if t not in repaired)
        if early:
            logger.warning(
                "%s: the formula that starts at %s = %s also enters the Radau element that ends "
                "there, which is inaccurate if it jumps; compare with <= or >, not with < or >=",
                listed(dict.fromkeys(self.early[t] for t in early)),
                time.name,
                listed(f"{t:g}" for t in early),
            )


def find_switches(model: Any, time: Any, controls: Sequence[Any]) -> Switches:
    """Run the rules once between every two thresholds. The model is left as it was."""
    found, checkpoint = Switches(), Checkpoint(model, time)
    first, last = time.first(), time.last()
    unread = [(first, last)]
    while unread:
        if len(found.times) > MOST_PHASES:
            logger.warning(
                "the rules branch on %s at over %d times, which are not made element boundaries; "
                "put those that matter in the set",
                time.name,
                MOST_PHASES,
            )
            return Switches()
        start, end = unread.pop()
        trial = _Trial(inside(start, end), first, last, found)
        try:
            trial.run(model, time, controls)
        finally:
            checkpoint.restore()
        cuts = sorted(t for t in trial.thresholds if start < t < end)
        if cuts:
            unread += [(a, b) for a, b in pairwise([start, *cuts, end]) if not a < trial.now < b]
    return found


class _Trial:
    """Every rule at one new time. Failures are left for the transformation to report."""

    def __init__(self, now: float, first: float, last: float, found: Switches) -> None:
        self.now, self.first, self.last, self.found = now, first, last, found
        self.thresholds: set[float] = set()
        self.probe = _Probe(now)

    def run(self, model: Any, time: Any, controls: Sequence[Any]) -> None:
        with LoggingIntercept(StringIO(), "pyomo.core"), suppress(Exception):
            timeline = extend(model, time, [self.now], controls, announce=False, build=self._build)
            for integral in timeline.integrals:
                for index in integral if integral.get_continuousset() is time else ():
                    with self._watching(integral, index):
                        integrand(integral, index, self.probe)

    def _build(self, component: Any, index: Any) -> None:
        parts = tuple(self.probe if part is self.now else part for part in as_tuple(index))
        probed, block = parts if len(parts) > 1 else parts[0], component.parent_block()
        if isinstance(component, Var):
            # A starting value that branches is no reason for a boundary.
            build_member(component, index)
            if component._rule_bounds is not None and not component._rule_bounds.constant():
                with self._watching(component, index):
                    component._rule_bounds(block, probed)
        elif isinstance(component, Param):
            is_table = component._rule is None or component._rule.contains_indices()
            if (rule := component._default if is_table else component._rule) is not None:
                with self._watching(component, index):
                    rule(block, probed)
        else:
            with self._watching(component, index):
                build_member(component, probed)

    @contextmanager
    def _watching(self, component: Any, index: Any) -> Iterator[None]:
        self.probe.tests = tests = set[tuple[float, bool]]()
        with suppress(Exception):
            yield
        if not tests or any(t == self.now for t, _ in tests):  # the rule runs over the grid
            return
        is_limit = isinstance(component, Var) or (
            isinstance(component, Constraint)
            and not getattr(component._data.get(index), "equality", False)
        )
        for t, opens in tests:
            if self.first < t < self.last:
                self.thresholds.add(t)
                self.found.times.add(t)
                if opens and not is_limit:
                    self.found.early.setdefault(t, component.name)
