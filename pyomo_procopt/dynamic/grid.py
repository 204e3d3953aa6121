"""Choosing times, and extending a model to them."""

import heapq
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from fractions import Fraction
from functools import partial
from itertools import pairwise
from typing import Any

from pyomo.core import Block, BooleanVar, Constraint, Expression, Param, Piecewise, Set, Var
from pyomo.core.base.var import IndexedVar
from pyomo.dae import DerivativeVar

from pyomo_procopt.dynamic.checkpoint import Checkpoint
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.inherit import inherit, inherit_param, require_param_values
from pyomo_procopt.dynamic.timeline import Timeline, all_blocks, as_tuple, positions

#: Makes one member of a component: (component, index).
Builder = Callable[[Any, Any], None]

#: Whatever a rule may read is built before the rule runs.
_BUILD_ORDER = (Param, Var, BooleanVar, Set, Block, Expression, Constraint)


def subdivide(points: Sequence[float], intervals: int) -> list[float]:
    """Add points until there are ``intervals`` intervals, the longest as short as can be.

    Each new point is the float nearest to its decimal value, so a tenth of 3 is found as 0.3.
    """
    spans = list(pairwise(points))
    parts = [1] * len(spans)
    longest = [(a - b, k) for k, (a, b) in enumerate(spans)]
    heapq.heapify(longest)
    for _ in range(intervals - len(spans)):
        k = longest[0][1]
        parts[k] += 1
        heapq.heapreplace(longest, ((spans[k][0] - spans[k][1]) / parts[k], k))
    grid = [points[0]]
    for (a, b), n in zip(spans, parts, strict=True):
        if n > 1:
            start, end = Fraction(repr(float(a))), Fraction(repr(float(b)))
            scale = start.denominator * end.denominator
            left, right = int(start * scale), int(end * scale)
            grid += [(left * (n - k) + right * k) / (n * scale) for k in range(1, n)]
        grid.append(b)
    return grid


def merge(points: Sequence[float], extra: Iterable[float], option: str) -> list[float]:
    """Join a user's times to a grid. One that only round-off parts from a point is that point."""
    try:
        wanted = sorted(float(t) for t in extra)
    except (TypeError, ValueError):
        raise DaeError(f"{option}={extra!r} must be a list of times") from None
    first, last = points[0], points[-1]
    noise = 8 * math.ulp(max(abs(first), abs(last)))
    for t in wanted:
        if not first - noise <= t <= last + noise:
            raise DaeError(f"{option}: {t} is outside the horizon; give times in [{first}, {last}]")
    grid: list[float] = []
    given = set(points)
    for t in heapq.merge(points, wanted):
        if not grid or t - grid[-1] > noise or (t in given and grid[-1] in given and t > grid[-1]):
            grid.append(t)
        elif t in given and grid[-1] not in given:
            grid[-1] = t
    return grid


def build_member(component: Any, index: Any) -> None:
    """Make a member from its component's rule."""
    if isinstance(component, Piecewise):
        component.add(index, _is_indexed=True)
    elif isinstance(component, Constraint | Expression):
        if component._rule is not None and not component._rule.contains_indices():
            made = component._rule(component.parent_block(), index)
            if made is not component.Skip:
                component._setitem_when_not_present(index, made)
    elif not isinstance(component, Param):  # Params make their members when these are read
        component._getitem_when_not_present(index)


def extend(
    model: Any,
    time: Any,
    points: Iterable[float],
    controls: Sequence[Any] = (),
    *,
    announce: bool = True,
    build: Builder = build_member,
    checkpoint: Checkpoint | None = None,
) -> Timeline:
    """Add points to a ContinuousSet, and members to all that is indexed by it.

    The new members inherit what was set on the old ones (see ``inherit``); ``controls`` are the
    variables that never inherit being fixed. Integrals and the set's discretisation info are
    left to the caller, who also holds a ``Checkpoint``, because a rule may fail. Given that
    checkpoint, a rule that reads neighbouring times is run again at the old times too.
    """
    old = list(time)
    new = {t for t in points if t not in time}
    components = [
        (component, found)
        for block in all_blocks(model)
        for component in block.component_objects(descend_into=False)
        if hasattr(component, "is_reference")
        and not component.is_reference()
        and (found := positions(component, time))
    ]
    components.sort(key=lambda entry: _build_rank(entry[0], time))
    time._update_impl(sorted(new))
    time.set_changed(True)
    for component, found in components:
        if isinstance(component, Param):
            inherit_param(component, found[0], old, new)
        if hasattr(component, "update_after_discretization"):
            component.update_after_discretization()
        elif checkpoint is not None and isinstance(component, Constraint | Expression):
            stale = list(component._data.items())
            with _noting_neighbours(time) as asked:
                _extend_component(component, found, new, build)
            _rebuild(component, stale if asked else [], checkpoint)
        else:
            _extend_component(component, found, new, build)
    for component, _ in components:
        if isinstance(component, Param) and component.mutable:
            _fill(component)
    timeline = Timeline(model, time)
    require_param_values(timeline, new)
    inherit(timeline, old, sorted(new), controls, announce)
    return timeline


@contextmanager
def _noting_neighbours(time: Any) -> Iterator[set[float]]:
    """Collect the times whose position is asked for, as ``prev`` and ``next`` do."""
    asked: set[float] = set()
    position = time.ord

    def noted(item: float) -> int:
        asked.add(item)
        return position(item)

    time.ord = noted
    try:
        yield asked
    finally:
        del time.ord


def _rebuild(component: Any, members: list[tuple[Any, Any]], checkpoint: Checkpoint) -> None:
    for index, member in members:
        try:
            made = component._rule(component.parent_block(), index)
        except Exception as error:
            raise rule_failure(component, index, error) from error
        if made is not component.Skip:
            checkpoint.on_restore(partial(member.set_value, member.expr))
            member.set_value(made)


def _fill(param: Any) -> None:
    """Make the members that no rule has read yet, so that a timeline lists them."""
    if param._default is not None or not (param._rule is None or param._rule.contains_indices()):
        for index in param.index_set():
            # A rule that knows only some times is reported where its value is needed.
            with suppress(Exception):
                param[index]


def _build_rank(component: Any, time: Any) -> int:
    for rank, kind in enumerate(_BUILD_ORDER):
        if isinstance(component, kind):
            return rank
    raise DaeError(
        f"{component.name}: a {component.ctype.__name__} indexed by {time.name} cannot be "
        "extended to new times; add it after the transformation"
    )


def _extend_component(component: Any, found: list[int], new: set[float], build: Builder) -> None:
    if component.dim() == 1:
        indices = [t for t in component.index_set() if t in new]
    elif len(found) == 1:
        indices = [index for index in component.index_set() if index[found[0]] in new]
    else:
        indices = [i for i in component.index_set() if any(i[at] in new for at in found)]
    if build is build_member and _has_uniform_limits(component):
        build = _Copier()
    for index in indices:
        if index not in component._data:
            try:
                build(component, index)
            except Exception as error:
                raise rule_failure(component, index, error) from error


def _has_uniform_limits(component: Any) -> bool:
    return (
        type(component) in (IndexedVar, DerivativeVar)
        and component._rule_domain.constant()
        and (component._rule_bounds is None or component._rule_bounds.constant())
    )


class _Copier:
    """Makes the members of a Var as copies of the first, as Pyomo does at the declaration."""

    first: Any = None

    def __call__(self, variable: Any, index: Any) -> None:
        if self.first is None:
            self.first = variable._getitem_when_not_present(index)
            return
        member = variable._data[index] = self.first.copy(self.first)
        member._index, start = index, variable._rule_init
        if start is not None and not start.constant():
            member.set_value(start(variable.parent_block(), index))


def rule_failure(component: Any, index: Any, error: Exception) -> DaeError:
    cause = " ".join(str(error).split())
    return DaeError(
        f"{component.name}[{','.join(map(str, as_tuple(index)))}]: the rule fails at this new "
        f"time ({type(error).__name__}: {cause}). A rule must work at any time: give data that "
        "it reads a rule or a default, build the contents of time-indexed blocks in their rule, "
        "and reach components through the rule's own block"
    )
