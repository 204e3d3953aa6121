"""A DAE's residuals and their derivatives as one piece of straight-line code.

The solvers' tapes run many instances of one shape at once. An integrator needs the whole system
at a few points, thousands of times, so here every common subexpression is computed once, and what
depends on the inputs alone once per segment.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.tape import ops
from pyomo_procopt.tape.algebra import Algebra
from pyomo_procopt.tape.folding import fold
from pyomo_procopt.tape.graph import External, Graph
from pyomo_procopt.tape.rules import Local, expand

#: The sections of the code. Each reads the results of those before it.
SETUP, RESIDUALS, JACOBIAN, HESSIAN = range(4)

Gradient = dict[int, int]  # an instruction for each leaf


class Equations(NamedTuple):
    """F as the roots of a graph. The leaves are numbered x, then v, then p, then t."""

    graph: Graph
    constants: Floats
    leaves: Ints  # of each of the graph's inputs
    n_states: int
    n_inputs: int

    @property
    def size(self) -> int:
        return len(self.graph.roots)


class Call(NamedTuple):
    """An instruction that Python runs: it takes one of the numbers that a function returns."""

    function: External
    arguments: list[int]  # registers
    varying: list[int]
    number: int


class Program(NamedTuple):
    """The first registers hold the leaves, and then a multiplier for each equation."""

    code: Ints  # per instruction: the operation, the register it writes, and three that it reads
    sections: Ints
    literals: Floats  # the first value of each register
    calls: dict[int, Call]
    residuals: Ints  # registers
    jacobian: Pattern  # equation and leaf, sorted by equation
    slopes: Ints
    hessian: Pattern  # one triangle of the sum of multiplier * F, sorted by its first leaf
    curvatures: Ints  # on the diagonal, halved


class _Node(NamedTuple):
    args: list[int]
    local: Local
    gradient: Gradient


def translate(equations: Equations, varying: Bools, second_order: bool) -> Program:
    """Derivatives are taken in x, in v, and in the inputs that are `varying`."""
    builder = _Builder(equations, varying)
    rows = [builder.nodes[root] for root in builder.roots]
    jacobian = [(r, *entry) for r, row in enumerate(rows) for entry in row.gradient.items()]
    hessian = builder.hessian() if second_order else []
    residuals = [row.local.value for row in rows]
    outputs = residuals, [entry[2] for entry in jacobian], [entry[2] for entry in hessian]
    code, sections, register = builder.schedule(outputs)
    first, second = (
        np.array(part, np.int64).reshape(-1, 3).T.copy() for part in (jacobian, hessian)
    )
    literals = np.zeros(register.max() + 1)
    for number, instruction in enumerate(builder.g.instructions):
        if instruction[0] == ops.CONSTANT and register[number] >= 0:
            literals[register[number]] = instruction[1]
    return Program(
        *builder.encode(code, sections, register, literals),
        register[residuals],
        Pattern(first[0], first[1]),
        register[first[2]],
        Pattern(second[0], second[1]),
        register[second[2]],
    )


class _Builder:
    """Carries each node's value and its sparse gradient forward through the graph."""

    def __init__(self, equations: Equations, varying: Bools) -> None:
        graph, self.externals = equations.graph, equations.graph.externals
        self.inputs = range(first := equations.n_states + equations.size, first + len(varying))
        self.n_leaves = self.inputs.stop + 1 + equations.size
        everything = np.ones(len(graph.inputs), bool)
        folded = fold(graph, equations.constants, np.zeros(len(everything)), everything)
        kinds, values = folded.kind.tolist(), folded.values.tolist()
        starts, args = graph.nodes.starts.tolist(), folded.stand_in[graph.nodes.args].tolist()
        self.roots: list[int] = folded.stand_in[graph.roots].tolist()
        self.g = g = Algebra(self.n_leaves, not {ops.SELECT, ops.MIN, ops.MAX}.isdisjoint(kinds))
        self.call_slopes: dict[int, list[int]] = {}
        leaf_of = dict(zip(graph.inputs.tolist(), equations.leaves.tolist(), strict=True))
        varies = [*[True] * first, *varying.tolist(), False]
        self.nodes: dict[int, _Node] = {}
        for node, kind in enumerate(kinds):
            if kind == ops.DATA:
                self.nodes[node] = _Node([], Local(g.constant(values[node]), {}, {}), {})
            elif kind == ops.VARIABLE:
                leaf = leaf_of[node]
                self.nodes[node] = _Node(
                    [], Local(leaf, {}, {}), {leaf: g.one} if varies[leaf] else {}
                )
            else:
                self.nodes[node] = self._operation(kind, args[starts[node] : starts[node + 1]])

    def _operation(self, kind: int, args: list[int]) -> _Node:
        g, parts = self.g, [self.nodes[arg] for arg in args]
        varying = [k for k, part in enumerate(parts) if part.gradient]
        local = expand(g, kind, [part.local.value for part in parts], varying)
        if kind == ops.CALL:
            self.call_slopes[local.value] = [k - 1 for k in varying]
        gradient: Gradient = {}
        for k, slope in local.slopes.items():
            for leaf, inner in parts[k].gradient.items():
                term = g.chain(slope, inner)
                gradient[leaf] = g.add(gradient[leaf], term) if leaf in gradient else term
        return _Node(args, local, gradient)

    def hessian(self) -> list[tuple[int, int, int]]:
        """The sum over all operations of adjoint * curvature * the outer product of gradients."""
        g, adjoints = self.g, dict[int, int]()
        for multiplier, root in enumerate(self.roots, self.inputs.stop + 1):
            adjoints[root] = g.add(adjoints.get(root, g.zero), multiplier)
        entries: dict[tuple[int, int], int] = {}
        for number, (args, local, gradient) in reversed(self.nodes.items()):
            if not gradient or (adjoint := adjoints.get(number)) is None:
                continue
            gradients = [self.nodes[arg].gradient for arg in args]
            for k, slope in local.slopes.items():
                if gradients[k]:
                    adjoints[args[k]] = g.add(
                        adjoints.get(args[k], g.zero), g.chain(adjoint, slope)
                    )
            for (i, j), curvature in local.curvatures.items():
                if curvature != g.zero and gradients[i] and gradients[j]:
                    weight = g.scale(0.5 if i == j else 1.0, g.chain(adjoint, curvature))
                    for a, left in gradients[i].items():
                        scaled = g.chain(weight, left)
                        for b, right in gradients[j].items():
                            key = (a, b) if a > b else (b, a)
                            entries[key] = g.add(entries.get(key, g.zero), g.chain(scaled, right))
        # Each distinct first leaf costs an outer product, so the busier leaf of a pair goes first.
        degree = np.bincount(np.array(list(entries), np.int64).ravel()).tolist()
        return sorted(
            (a, b, w) if degree[a] >= degree[b] else (b, a, w) for (a, b), w in entries.items()
        )

    def _reads(self, number: int) -> Sequence[int]:
        instruction = self.g.instructions[number]
        if instruction[0] <= ops.CONSTANT:
            return ()
        return instruction[1:2] if instruction[0] == ops.RESULT else instruction[1:]

    def schedule(self, outputs: Iterable[list[int]]) -> tuple[list[int], Ints, Ints]:
        """The instructions that are needed, by section; the sections' starts; all registers."""
        count, unused = len(self.g.instructions), HESSIAN + 1
        reads = [self._reads(number) for number in range(count)]
        section = [unused] * count
        for own, numbers in enumerate(outputs, RESIDUALS):
            for number in numbers:
                section[number] = min(section[number], own)
        for number in reversed(range(self.n_leaves, count)):
            own = section[number]
            for read in reads[number]:
                if own < section[read]:
                    section[read] = own
        moves = [number < self.n_leaves and number not in self.inputs for number in range(count)]
        parts: list[list[int]] = [[] for _ in range(unused)]
        for number in range(self.n_leaves, count):
            if section[number] != unused and reads[number]:
                moves[number] = any(map(moves.__getitem__, reads[number]))
                parts[section[number] if moves[number] else SETUP].append(number)
        kept = np.array(section) != unused
        kept[: self.n_leaves] = True
        starts = np.cumsum([0, *map(len, parts)])
        return [n for part in parts for n in part], starts, np.where(kept, kept.cumsum() - 1, -1)

    def encode(
        self, numbers: list[int], sections: Ints, register: Ints, literals: Floats
    ) -> tuple[Ints, Ints, Floats, dict[int, Call]]:
        instructions, listing, calls = self.g.instructions, [], {}
        for at, number in enumerate(numbers):
            op, *args = instructions[number]
            if op in (ops.CALL, ops.RESULT):
                call, wanted = (number, 0) if op == ops.CALL else args
                which, *arguments = register[list(instructions[call][1:])].tolist()
                function = self.externals[int(literals[which])]
                calls[at] = Call(function, arguments, self.call_slopes[call], wanted)
                op, args = ops.CALL, [number]
            listing.append((op, number, args[0], args[min(1, len(args) - 1)], args[-1]))
        code = np.array(listing, np.int64).reshape(-1, 5)
        code[:, 1:] = register[code[:, 1:]]
        return code, sections, literals, calls
