"""A small set of specifications that cannot hold together.

At a point of least violation, the rows and bounds with multipliers are in conflict. A deletion
filter then drops each in turn: if the model stays infeasible without it, it is not needed.
"""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.nlp.magnitudes import variable_sizes
from pyomo_procopt.report.diagnosis.findings import MOST_SHOWN, Finding, count, names, shown, valued
from pyomo_procopt.report.diagnosis.specifications import Fixed, fixed_in_rows
from pyomo_procopt.search.diagnosis.trials import Trials
from pyomo_procopt.search.diagnosis.violation import LeastViolation, Soft, least_violation

_TAKES_PART = 1e-5
_MOST_TESTS = 10
_FEW_EQUATIONS = 4
#: The order of suspicion: a bound that excludes its variable's own value; a limit with signs of an
#: edit; a fixed value with such signs; any other limit; an equation; any other fixed value.
_EXCLUDING, _EDITED, _EDITED_VALUE, _STOCK, _EQUATION, _VALUE = range(6)


class Limit(NamedTuple):
    """A row, or one bound of a variable."""

    part: str  # a field of `Soft`
    place: int


class Suspect(NamedTuple):
    rank: tuple[int, float]
    component: Any
    text: str


class Conflict:
    def __init__(self, trials: Trials, least: LeastViolation) -> None:
        self._trials, self._survey, self._least = trials, trials.survey, least
        self._dropped: list[Limit] = []
        #: A feasible point without each limit, or None where its test did not finish.
        self._tested: dict[Limit, Floats | None] = {}
        self._elsewhere: list[Limit] = []
        self._shared: dict[str, Counter[tuple[int, float]]] = {}
        self._isolate()
        for _ in range(_MOST_TESTS):
            waiting = [limit for limit in self._limits() if limit not in self._tested]
            if not waiting or not trials.seconds_left:
                break
            self._test(waiting[-1] if len(waiting) <= _MOST_TESTS else waiting[0])

    def _without(self, limits: list[Limit], x: Floats, soft: Soft) -> LeastViolation:
        sides = "c_lower", "c_upper", "x_lower", "x_upper"
        bounds = {side: getattr(self._survey.problem, side).copy() for side in sides}
        for part, place in limits:
            for side in sides[:2] if part == "c" else (part,):
                bounds[side][place] = -np.inf if side.endswith("lower") else np.inf
        return least_violation(self._trials, x, soft, **bounds)

    def _test(self, limit: Limit) -> None:
        trial = self._without([*self._dropped, limit], self._least.x, self._least.soft)
        if trial.feasible or not trial.stationary:
            self._tested[limit] = trial.x if trial.feasible else None
        else:
            self._dropped.append(limit)
            self._least = trial

    def _isolate(self) -> None:
        """Of separate conflicts, keep the largest."""
        survey, least, rows = self._survey, self._least, self._rows()
        labels = np.full(survey.shape[0], -1)
        labels[rows] = survey.groups(rows)
        entries, column_labels = survey.incidence[rows].tocoo(), np.full(survey.shape[1], -1)
        column_labels[entries.col] = labels[rows[entries.row]]
        sizes = np.append(least.outside * least.scaling.c, least.beyond / variable_sizes(least.x))
        worst = np.bincount(np.append(labels, column_labels) + 1, sizes).argmax() - 1
        others = [
            limit
            for limit in self._limits()
            if (labels if limit.part == "c" else column_labels)[limit.place] != worst
        ]
        violated = ((labels != worst) & (least.outside > 0)).nonzero()[0].tolist()
        if others := list(dict.fromkeys([*others, *(Limit("c", row) for row in violated)])):
            rest = self._without(others, least.x, least.soft)
            if rest.stationary and not rest.feasible:
                self._least, self._dropped, self._elsewhere = rest, list(others), others

    def _rows(self) -> Ints:
        least = self._least
        force = np.abs(least.multipliers.y) / least.scaling.c
        return ((force > 1e-2 * _TAKES_PART) | (least.outside > 0)).nonzero()[0]

    def _limits(self) -> list[Limit]:
        """The most suspicious first."""
        survey, least, rows = self._survey, self._least, self._rows()
        problem, (y, z_lower, z_upper), x = survey.problem, least.multipliers, least.x
        rows = rows[rows < survey.n_rows]
        stated = survey.is_specification[rows]
        few = np.count_nonzero(~stated) <= _FEW_EQUATIONS
        firm = (np.abs(y) / least.scaling.c > _TAKES_PART) | (least.outside > 0)
        found = [Limit("c", row) for row in rows[(stated | few) & firm[rows]].tolist()]
        sizes = 1.0 / least.scaling.x
        for part, z, room in (
            ("x_lower", z_lower, x - problem.x_lower),
            ("x_upper", z_upper, problem.x_upper - x),
        ):
            held = (z * sizes > _TAKES_PART) & (room < 1e-4 * variable_sizes(x)) & survey.is_free
            held |= (room < 0) & (least.beyond > 0)
            found += [Limit(part, column) for column in held.nonzero()[0].tolist()]
        dropped = set(self._dropped)
        return sorted((limit for limit in found if limit not in dropped), key=self._rank)

    def _rank(self, limit: Limit) -> tuple[int, float]:
        """Then by the relative change that would end the conflict, to first order."""
        survey, least, (part, k) = self._survey, self._least, limit
        y, z_lower, z_upper = least.multipliers
        if part == "c":
            force, size = y[k], 1 / least.scaling.c[k]
            tier = _EDITED if survey.disturbed[k] else _STOCK
            tier = tier if survey.is_specification[k] else _EQUATION
        else:
            bound = getattr(survey.problem, part)[k]
            force, size = z_lower[k] - z_upper[k], abs(bound)
            excludes = survey.given[k] > bound if part == "x_upper" else survey.given[k] < bound
            tier = _EXCLUDING if excludes else _STOCK if self._is_stock(limit) else _EDITED
        return tier, least.total / (least.total + abs(force) * size)

    def _is_stock(self, limit: Limit) -> bool:
        """Whether a bound came with the model: it is 0 or 1, or its variable's peers share it."""
        bounds, peers = getattr(self._survey.problem, limit.part), self._survey.peers
        if limit.part not in self._shared:
            self._shared[limit.part] = Counter(zip(peers.tolist(), bounds.tolist(), strict=True))
        bound = bounds[limit.place]
        shared = self._shared[limit.part][peers[limit.place], bound] > 1
        return bool(shared or min(abs(bound), abs(bound - 1)) < 2e-3)

    def finding(self) -> Finding:
        survey, least, rows, limits = self._survey, self._least, self._rows(), self._limits()
        fixed = fixed_in_rows(survey, rows, least.x, least.multipliers.y)
        suspects = [self._of_limit(limit, k < MOST_SHOWN) for k, limit in enumerate(limits)]
        suspects += filter(None, map(self._of_fixed, fixed))
        suspects.sort(key=lambda suspect: suspect.rank)
        rest = np.setdiff1d(rows, np.array([k for part, k in limits if part == "c"], int))
        order = np.argsort(-(least.outside * least.scaling.c)[rest], kind="stable")
        links = survey.constraints(rest[order])
        details = shown(suspects, lambda suspect: suspect.text)
        if links:
            details.append(f"linked by {count(len(links), 'equation')}, such as {links[0].name}")
        if self._elsewhere:
            others = [self._component(limit) for limit in self._elsewhere]
            details.append(f"in separate conflicts: {names(others)}")
        return Finding(
            "conflict",
            "No feasible point was found. These cannot hold together, the likeliest cause first:",
            "Relax or correct one of them. A nonconvex model may yet be feasible far from here.",
            [*(suspect.component for suspect in suspects), *links],
            details,
        )

    def _component(self, limit: Limit) -> Any:
        look_up = self._survey.constraints if limit.part == "c" else self._survey.variables
        return look_up([limit.place])[0]

    def _of_limit(self, limit: Limit, measure: bool) -> Suspect:
        component, (part, k) = self._component(limit), limit
        text = component.name
        if part != "c":
            text = f"the {part[2:]} bound {getattr(self._survey.problem, part)[k]:.6g} of {text}"
        if (freed := self._tested.get(limit)) is not None:
            text += (
                self._shortfall(limit, freed) if measure else ""
            ) or "; dropping it ends this conflict"
        return Suspect(self._rank(limit), component, text)

    def _shortfall(self, limit: Limit, freed: Floats) -> str:
        """How near to this limit the model comes while all others hold."""
        if not self._trials.seconds_left:
            return ""
        soft, (part, k) = Soft(*map(np.zeros_like, self._least.soft)), limit
        getattr(soft, part)[k] = True
        nearest = self._without(self._dropped, freed, soft)
        if nearest.feasible or not nearest.stationary:
            return ""
        if part == "c":
            return f"; if the others hold, it is missed by {nearest.outside[k]:.4g}"
        return f"; if the others hold, it has to be {nearest.x[k]:.6g}"

    def _of_fixed(self, fixed: Fixed) -> Suspect | None:
        value = fixed.value
        if not abs(fixed.slope) * variable_sizes(np.array(value)) > _TAKES_PART * self._least.total:
            return None
        change = -self._least.total / fixed.slope
        rank = _EDITED_VALUE if fixed.disturbed else _VALUE, 1 / (1 + abs(value / change))
        text = f"{valued(fixed.variable)}; {'raising' if change > 0 else 'lowering'} it helps"
        return Suspect(rank, fixed.variable, text)
