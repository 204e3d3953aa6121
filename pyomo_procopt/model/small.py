"""A block as a small square system, read without building tapes."""

import math
from itertools import compress, repeat
from typing import Any, NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt._jit import lean_kernel
from pyomo_procopt._timing import timed
from pyomo_procopt.methods.result import Result, Status
from pyomo_procopt.methods.small import System
from pyomo_procopt.model import data, suffixes
from pyomo_procopt.model.components import containers
from pyomo_procopt.model.reading import Reading
from pyomo_procopt.model.solution import Pairs, Solution
from pyomo_procopt.nlp.problem import Multipliers
from pyomo_procopt.tape import dense, ops
from pyomo_procopt.tape.folding import Folded, fold
from pyomo_procopt.tape.graph import Nodes

_MOST_CONSTRAINTS, _MOST_NODES = 128, 30_000


class SmallModel(NamedTuple):
    model: Any
    reading: Reading
    variables: list[Any]
    system: System
    objective: float


@timed("reading")
def read_small(
    model: Any, reading: Reading, tolerance: float, with_factors: bool
) -> SmallModel | None:
    """None unless it is an ordinary square system, with an objective that cannot vary."""
    graph, m = reading.graph, len(reading.constraints)
    if (
        m > _MOST_CONSTRAINTS
        or len(graph.nodes.op) > _MOST_NODES
        or graph.externals
        or reading.boxes
    ):
        return None
    folded = fold(graph, reading.constants, *data.input_values(reading))
    lists, numbers, rules = (
        np.empty((6, len(folded.kind) + m), np.int64),
        np.empty((4, m)),
        dense.rules(),
    )
    n, n_operations, objective = _select(
        graph.nodes,
        folded,
        reading.sides,
        reading.objective_node,
        rules.lengths,
        tolerance,
        lists,
        numbers,
    )
    if not n:
        return None
    variables = list(map(reading.inputs.__getitem__, lists[4, :n].tolist()))
    if any(one.ctype.__name__ == "DerivativeVar" for one in containers(variables)):
        return None
    rows = dense.Dense(
        graph.nodes,
        folded,
        rules,
        lists[0, :n],
        lists[1, :n],
        lists[2, :n],
        lists[3, :n_operations],
    )
    lower, upper = data.bounds(variables)
    system = System(
        rows, numbers[0, :n], numbers[1, :n], lower, upper, numbers[2, :n], numbers[3, :n]
    )
    if not _place_start(system.x, lower, upper):
        return None
    if with_factors and suffixes.has_scaling(model, reading):
        constraints = list(map(reading.constraints.__getitem__, lists[5, :n].tolist()))
        system.x_scale[:] = suffixes.factors(model, variables, n)
        system.c_scale[:] = suffixes.factors(model, constraints, n)
    return SmallModel(model, reading, variables, system, objective)


class Root(Solution):
    """Without an objective, all multipliers are 0."""

    def __init__(self, small: SmallModel, iterations: int) -> None:
        self.model, self._small, zeros = small.model, small, np.zeros(len(small.variables))
        self.result = Result(
            Status.OPTIMAL, small.system.x, Multipliers(zeros, zeros, zeros), iterations
        )

    def primals(self) -> Pairs:
        return zip(self._small.variables, self.result.x.tolist(), strict=True)

    def suffix(self, name: str) -> Pairs:
        _, reading, variables, system, _ = self._small
        if name == "dual":
            return zip(reading.constraints, repeat(0.0))
        if name == "rc":
            return zip(variables, repeat(0.0))
        bound = system.lower if name == "ipopt_zL_out" else system.upper
        return zip(compress(variables, np.isfinite(bound).tolist()), repeat(0.0))


@lean_kernel
def _select(
    graph: Nodes,
    folded: Folded,
    sides: Ints,
    objective: int,
    rules: Ints,
    tolerance: float,
    lists: Ints,
    numbers: Floats,
) -> tuple[int, int, float]:
    """Counts the equations, or gives 0, and the operations; with the objective's value.

    The rows of `lists` get `plus`, `minus`, `columns` and `operations` of `Dense`, then the numbers
    of the variables among the inputs and of the equations among the constraints. Those of `numbers`
    get the right side, the start, and two scalings by 1.
    """
    kind, stand_in, values = folded
    needed, objective, m = lists[3], stand_in[objective], 0
    usable = kind[objective] == ops.DATA and math.isfinite(values[objective])
    for node in range(len(kind)):
        needed[node] = 0
        usable &= graph.op[node] != ops.CONSTANT or values[node] == values[node]
    for k in range(sides.shape[1]):
        plus, minus = stand_in[sides[0, k]], stand_in[sides[1, k]]
        lower, upper = stand_in[sides[2, k]], stand_in[sides[3, k]]
        usable &= (
            kind[lower] == ops.DATA and kind[upper] == ops.DATA and values[lower] <= values[upper]
        )
        if kind[plus] == ops.DATA and kind[minus] == ops.DATA:
            body = values[plus] - values[minus]
            usable &= (
                math.isfinite(body)
                and values[lower] - tolerance <= body <= values[upper] + tolerance
            )
        else:
            usable &= values[lower] == values[upper] and math.isfinite(values[lower])
            lists[0, m], lists[1, m], lists[5, m], numbers[0, m] = plus, minus, k, values[lower]
            needed[plus] = needed[minus] = 1
            m += 1
    if not (usable and dense.mark_needed(graph, folded, rules, needed[: len(kind)])):
        return 0, 0, 0.0
    n = n_operations = n_inputs = 0
    for node in range(len(kind)):
        if needed[node] and kind[node] == ops.VARIABLE:
            if n == m:
                return 0, 0, 0.0
            lists[2, n], lists[4, n] = node, n_inputs
            numbers[1, n], numbers[2, n], numbers[3, n] = values[node], 1.0, 1.0
            n += 1
        elif needed[node] and kind[node] > ops.DATA:
            needed[n_operations] = node  # over marks that have been read
            n_operations += 1
        n_inputs += graph.op[node] == ops.INPUT
    return n if n == m else 0, n_operations, values[objective]


@lean_kernel
def _place_start(x: Floats, lower: Floats, upper: Floats) -> bool:
    """Moves x into its bounds. Returns False if some leave it no room."""
    roomy = True
    for j in range(len(x)):
        roomy &= lower[j] < upper[j]
        lower[j], upper[j] = data.widened(lower[j], upper[j])
        x[j] = data.start_within(x[j], lower[j], upper[j])
    return roomy
