"""Find the operation at which a model cannot be evaluated."""

from typing import Any

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.tape import ops
from pyomo_procopt.tape.folding import arguments, evaluate

_FUNCTION_NAMES = {op: name for name, op in ops.FUNCTIONS.items()}
_SYMBOLS = {ops.DIV: " / ", ops.POW: " ** ", ops.MUL: " * ", ops.SUM: " + "}
_NEEDS = {
    **dict.fromkeys((ops.LOG, ops.LOG10, ops.SQRT), "the argument is positive"),
    **dict.fromkeys((ops.ASIN, ops.ACOS, ops.ATANH), "the argument is between -1 and 1"),
    ops.ACOSH: "the argument exceeds 1",
    ops.DIV: "the divisor is not zero",
    ops.POW: "the base is positive",
    ops.CALL: "the function is in its range",
}


def locate(problem: ModelProblem, x: Floats) -> str:
    """Names the constraint, the operation and the variables in it."""
    search = _Search(problem, x)
    reading = problem.reading
    used = (problem.all_lower != -np.inf) | (problem.all_upper != np.inf)
    roots = [(reading.objective, reading.objective_node)]
    for part, fails in (
        (reading.plus, np.isinf),
        (reading.minus, np.isinf),
        (reading.lower, np.isnan),
        (reading.upper, np.isnan),
    ):
        values = search.values[search.folded.stand_in[part]]
        failing = used & (np.isnan(values) | fails(values))
        roots += [(reading.constraints[k], part[k]) for k in failing.nonzero()[0][:1]]
    for owner, root in roots:
        if not np.isfinite(search.values[node := search.folded.stand_in[root]]):
            return f"{owner.name}: {search.describe(search.first_undefined(node), 'is undefined')}"
    return _failing_box(problem, x) or _infinite_slope(problem, x, search)


def _failing_box(problem: ModelProblem, x: Floats) -> str | None:
    for placed in problem.structure.boxes:
        box, point = placed.box, problem.box_inputs(placed, x)
        if not (np.isfinite(box.values(point)).all() and np.isfinite(box.jacobian(point)).all()):
            cause = box.failure or "it returned NaN or infinity"
            return f"{box.block.name} is undefined at the start ({cause}); start it in its range"
    return None


def _infinite_slope(problem: ModelProblem, x: Floats, search: "_Search") -> str:
    reading, (gradient, jacobian) = problem.reading, problem.derivatives(x)
    rows = problem.jacobian_pattern.rows[~np.isfinite(jacobian)]
    owner, roots = reading.objective, [reading.objective_node]
    if np.isfinite(gradient).all() and len(rows):
        numbers = problem.structure.constraint_numbers
        if rows[0] >= len(numbers):
            return "a derivative is infinite at the start; start the variables elsewhere"
        k = numbers[rows[0]]
        owner, roots = reading.constraints[k], [reading.plus[k], reading.minus[k]]
    for node in sorted(search.beneath(*roots)):
        if search.is_steep(node):
            return f"{owner.name}: {search.describe(node, 'has no finite derivative')}"
    name = "the objective" if owner is None else owner.name
    return f"{name} has no finite derivative at the start; start its variables elsewhere"


class _Search:
    """The whole graph, evaluated node by node."""

    def __init__(self, problem: ModelProblem, x: Floats) -> None:
        self._reading, self._graph = problem.reading, problem.reading.graph
        self.values = problem.folded.values.copy()
        self.folded = problem.folded._replace(values=self.values)
        self.values[problem.functions.variables] = x[: len(problem.variables)]
        evaluate(self._graph, self.folded, (self.folded.kind > ops.DATA).nonzero()[0])

    def _arguments(self, node: int) -> list[int]:
        """Of a branch, the condition and the side that it takes."""
        args = arguments(self._graph, self.folded, node).tolist()
        if self._graph.nodes.op[node] == ops.SELECT:
            return [args[0], args[1 if self.values[args[0]] else 2]]
        return args

    def first_undefined(self, node: int) -> int:
        while failing := [a for a in self._arguments(node) if not np.isfinite(self.values[a])]:
            node = failing[0]
        return node

    def beneath(self, *roots: int) -> list[int]:
        found = list(dict.fromkeys(self.folded.stand_in[list(roots)].tolist()))
        seen = set(found)
        for node in found:
            fresh = [arg for arg in dict.fromkeys(self._arguments(node)) if arg not in seen]
            seen.update(fresh)
            found += fresh
        return found

    def is_steep(self, node: int) -> bool:
        op, args = self._graph.nodes.op[node], self.values[self._arguments(node)]
        if self.folded.kind[node] <= ops.DATA:
            return False
        return bool(
            not np.isfinite(self.values[node])
            or (op == ops.SQRT and args[0] == 0)
            or (op == ops.POW and args[0] == 0 and args[1] < 1)
            or (self.folded.kind[node] == ops.POW and args[0] < 0)
            or (op in (ops.ASIN, ops.ACOS, ops.ACOSH) and abs(args[0]) == 1)
        )

    def describe(self, node: int, fault: str) -> str:
        graph, op = self._graph, int(self._graph.nodes.op[node])
        args = self._arguments(node)
        shown = [f"{self.values[arg]:.6g}" for arg in args[:6]]
        if op == ops.CALL:
            function = graph.externals[int(self.values[args[0]])]
            text = f"{function.name}({', '.join(shown[1:])})"
            fault += f" ({function.failure})" if function.failure else ""
        elif op in _FUNCTION_NAMES:
            text = f"{_FUNCTION_NAMES[op]}({shown[0]})"
        else:
            wrapped = (f"({one})" if one.startswith("-") else one for one in shown)
            text = _SYMBOLS.get(op, ", ").join(wrapped) or f"the value {self.values[node]}"
        culprit = args[1] if op == ops.DIV else node
        inputs = [n for n in self.beneath(culprit) if graph.nodes.op[n] == ops.INPUT]
        free = [n for n in inputs if self.folded.kind[n] == ops.VARIABLE]
        names = ", ".join(self._input(n).name for n in (free or inputs)[:5]) or "its data"
        needed = _NEEDS.get(op, "the result is finite")
        action = f"give {names} a start value or bounds" if free else f"change {names}"
        return f"{text} {fault} at the start; {action} such that {needed}"

    def _input(self, node: int) -> Any:
        return self._reading.inputs[self._graph.inputs.searchsorted(node)]
