"""The shooting intervals as rows of a problem, for our own solvers."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from pyomo.core import Reals
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import breadth_first_order

from pyomo_procopt._arrays import Bools, Floats
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.model.grey_box import GreyBox
from pyomo_procopt.tape import ops
from pyomo_procopt.tape.folding import Folded
from pyomo_procopt.tape.terms import Terms, split


class Rows(GreyBox):
    """A free, unbounded output gets no row if nothing uses it, or only the objective and that
    linearly. The box then adds its share of the objective, and the variable is set at the end.

    Such a row constrains nothing, but a line search would count its residual as infeasibility,
    and would judge a step by a linearised objective. Either can cost many times the iterations.
    """

    def __init__(self, block: Any) -> None:
        super().__init__(block)
        #: The outputs that are differentiated, the row of each, and its factor there.
        self._used, self._rows, self._factors = self.live, 1 + self.live, np.ones(len(self.live))

    def row_name(self, row: int) -> str:
        return super().row_name(row and 1 + self.live[row - 1])

    def scaling(self, lookup: Callable[..., Floats | None]) -> Floats:
        """A row is in the units of its output."""
        found = lookup([self.outputs[k] for k in self.live], 1.0)
        return np.ones(self.n_rows) if found is None else found

    def choose_rows(self, reading: Any, folded: Folded, sense: float) -> bytes:
        earlier = reading.boxes[: reading.boxes.index(self)]
        first = sum(len(box.inputs) + len(box.outputs) for box in earlier) + len(self.inputs)
        first += len(reading.graph.roots) - len(reading.box_nodes)
        own = slice(first, first + len(self.outputs))
        needed, prices = _uses(reading, folded, own)
        for k in (~needed).nonzero()[0].tolist():
            one = self.outputs[k]
            bounded = one._lb is not None or one._ub is not None or one._domain is not Reals
            needed[k] = bounded or one._fixed
        prices[needed] = 0.0
        self.has_objective = bool(prices.any())
        needed[-1] |= not (self.has_objective or needed.any())  # a row to show when the box fails
        self.live, used = needed.nonzero()[0], (needed | (prices != 0.0)).nonzero()[0]
        self._used = self._used if np.array_equal(used, self._used) else used
        self._rows = (needed * needed.cumsum())[used]
        self._factors, self.n_rows = np.where(needed, 1.0, sense * prices)[used], len(self.live)
        idle = reading.graph.roots[own][~needed]
        folded.kind[idle], folded.values[idle] = ops.DATA, 0.0
        return needed.tobytes() + used.tobytes()

    def idle_values(self, point: Floats) -> Iterable[tuple[Any, float]]:
        found = self._guarded(point, self.model.evaluate_outputs)
        if found is None:
            return ()
        idle = np.delete(np.arange(len(found)), self.live).tolist()
        return zip([self.outputs[k] for k in idle], found[idle].tolist(), strict=True)

    def forget(self) -> None:
        super().forget()
        self.model.prepare()

    def find_patterns(self, point: Floats) -> None:
        (places, cols), self.hessian_pattern = self.model.patterns(self._used)
        self.jacobian_pattern = Pattern(self._rows[places], cols)
        self._priced = (self.jacobian_pattern.rows == 0).nonzero()[0]
        self._priced_places = places[self._priced]

    def jacobian(self, point: Floats) -> Floats:
        found = self._guarded(point, lambda: self.model.jacobian_entries(self._used))
        if found is None:
            return np.full(len(self.jacobian_pattern.rows), np.nan)
        found[self._priced] *= self._factors[self._priced_places]
        return found

    def hessian(self, point: Floats, multipliers: Floats) -> Floats:
        weights = multipliers[self._rows] * self._factors
        found = self._guarded(point, lambda: self.model.hessian_entries(self._used, weights))
        return np.full(len(self.hessian_pattern.rows), np.nan) if found is None else found

    def repairs(self, problem: Any, placed: Any, x: Floats) -> Iterator[Floats]:
        """Close the gaps from the first interval on: Janka (2015), Algorithm 8.

        A point is offered after 1, 2, 4, ... intervals and after the last, so that trying them all
        costs a few evaluations of the problem, and not one for each interval.
        """
        column_of = {id(variable): k for k, variable in enumerate(problem.variables)}
        columns = np.array([column_of.get(id(variable), -1) for variable in self.outputs])
        given = np.array([one.value if one.fixed else None for one in self.outputs], float)
        lower = np.where(columns < 0, np.fmax(given, -np.inf), problem.x_lower[columns])
        upper = np.where(columns < 0, np.fmin(given, np.inf), problem.x_upper[columns])
        x, pending = x.copy(), False
        intervals = self.model.propagate(problem.box_inputs(placed, x), lower, upper)
        for count, found in enumerate(intervals, 1):
            self._point = None
            if not isinstance(found, ArithmeticError):
                own, values = columns[found[0]], found[1]
                x[own[own >= 0]], pending = values[own >= 0], True
            if pending and count.bit_count() == 1:
                pending = False
                yield x.copy()
        if pending:
            yield x

    def _values(self) -> Floats:
        terms = self._factors * self.model.evaluate_outputs()[self._used]
        return np.bincount(self._rows, terms, 1 + self.n_rows).astype(float, copy=False)


def _uses(reading: Any, folded: Folded, own: slice) -> tuple[Bools, Floats]:
    """For some of the graph's roots: whether anything holds them but a linear term of the
    objective, and the weight of that term."""
    graph, size = reading.graph, len(folded.kind)
    objective = Terms(np.zeros(1, np.int64), folded.stand_in[[reading.objective_node]], np.ones(1))
    found = split(graph.nodes, folded, objective, len(graph.nodes.args) + 1)
    assert found is not None
    others = np.delete(graph.roots, own)
    others = np.delete(others, (others == reading.objective_node).argmax())
    tops = np.append(others, found.nodes[folded.kind[found.nodes] > ops.DATA])
    below = np.append(graph.nodes.args, tops)
    edges = np.ones(len(below)), below, np.append(graph.nodes.starts, len(below))
    held = np.zeros(size + 1, bool)
    held[breadth_first_order(csr_matrix(edges, (size + 1, size + 1)), size, True, False)] = True
    nodes = graph.roots[own]
    return held[nodes], np.bincount(found.nodes, found.weights, size)[nodes]
