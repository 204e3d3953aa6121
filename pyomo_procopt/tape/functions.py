"""Rows of a folded graph as functions of its variables, with exact sparse derivatives."""

from functools import cached_property

import numpy as np

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt.linalg.sparse import Pattern, add_product, run_starts
from pyomo_procopt.tape import lifting, ops, terms
from pyomo_procopt.tape.differentiate import tape_of
from pyomo_procopt.tape.folding import Folded, evaluate
from pyomo_procopt.tape.graph import Graph
from pyomo_procopt.tape.sweep import Instances, Sweep
from pyomo_procopt.tape.terms import Terms


class Functions:
    """Row r is the sum of weight * node over the `roots` that have `rows == r`.

    The columns are the graph's `variables` that these rows use. After both come `n_defined` rows
    and columns of defined variables (see `lifting`): row k reads expression - variable, and uses
    only earlier ones. A defined variable is always computed from the others, whatever x says, so
    its row's value is 0.
    """

    def __init__(
        self, graph: Graph, folded: Folded, roots: Terms, n_rows: int, lift: bool = True
    ) -> None:
        self.graph, self.folded = graph, folded
        self._own_rows = n_rows
        roots = roots._replace(nodes=folded.stand_in[roots.nodes])
        self._lifted = self._needed = roots.nodes[:0]
        self._room, overflowed = 6 * len(graph.nodes.args) + 4 * len(roots.rows) + 20_000, False
        while True:
            if lift:
                self._lifted, self._needed = lifting.choose(
                    graph.nodes, folded, roots.nodes, lift_shared=overflowed
                )
            self._define(roots)
            if found := self._decompose():
                break
            self._room, overflowed = 2 * self._room, True
        self.n_defined = len(self._lifted)
        self.n_rows = n_rows + self.n_defined
        self._index(*found)
        self._take_data(found[0])

    def update(self, folded: Folded) -> None:
        """Take new data, from a folding of the same structure."""
        values, self.folded = self._view.values, folded
        same_weights = (values[self._factors] == folded.values[self._factors]).all()
        values[: len(folded.values)] = folded.values
        if same_weights:
            self._sum_constants()
            return
        found = terms.split(self.graph.nodes, self._view, self._roots, self._room)
        assert found is not None
        self._take_data(found)

    def complete(self, x: Floats) -> Floats:
        """x with its defined variables computed."""
        self._load(x)
        return self._view.values[self._column_nodes]

    def values(self, x: Floats) -> Floats:
        self._load(x)
        rows, values = self._constant.copy(), self._view.values
        add_product(self._linear_rows, self._linear_nodes, self._linear_weights, values, rows)
        self._value_sweep.run(values, self._weights, rows)
        if self.n_defined:
            rows[self._own_rows :] = 0.0 * rows[self._own_rows :]  # an undefined one stays NaN
        return rows

    def jacobian(self, x: Floats) -> Floats:
        """The entries of `jacobian_pattern`, which is sorted by row and has no repeats."""
        self._load(x)
        entries = self._linear_jacobian.copy()
        self._jacobian_sweep.run(self._view.values, self._weights, entries)
        return entries

    @property
    def hessian_pattern(self) -> Pattern:
        """The lower triangle."""
        return self._second_order[0]

    def hessian(self, x: Floats, multipliers: Floats) -> Floats:
        """The entries of the sum of multiplier * Hessian over all rows."""
        pattern, sweep = self._second_order
        self._load(x)
        entries = np.zeros(len(pattern.rows))
        sweep.run(self._view.values, self._weights * multipliers[self._instance_rows], entries)
        return entries

    @property
    def nonlinear(self) -> Bools:
        """Which columns occur in a nonlinear term."""
        found = np.zeros(len(self._column), bool)
        found[self._instances.leaves] = True
        return found[self._column_nodes]

    @property
    def linear_rows(self) -> Bools:
        return np.bincount(self._instance_rows, minlength=self.n_rows) == 0

    def opaque_terms(self) -> list[tuple[Ints, Ints]]:
        """The columns and the row of each term that calls a function without second derivatives."""
        blocks = []
        starts, leaf_starts, leaves = self._instances
        for shape, key in enumerate(self._keys if self.graph.externals else ()):
            tape = tape_of(key, 0)
            for k in range(starts[shape], starts[shape + 1]) if tape.calls else ():
                own = leaves[leaf_starts[k] : leaf_starts[k] + tape.n_leaves]
                called = (self._view.values[own[c.arguments[0]]] for c in tape.calls.values())
                if not all(self.graph.externals[int(k)].has_hessian for k in called):
                    columns = self._column[own]
                    blocks.append((columns[columns >= 0], self._instance_rows[k : k + 1]))
        return blocks

    def _define(self, roots: Terms) -> None:
        """Let a new variable stand in for each lifted node, and add the rows that define them."""
        kind, stand_in, values = self.folded
        self._view, self._roots = self.folded, roots
        if count := len(self._lifted):
            fresh, rows = len(kind) + np.arange(count), self._own_rows + np.arange(count)
            renamed = np.arange(len(kind))
            renamed[self._lifted] = fresh
            self._view = Folded(
                np.append(kind, np.full(count, ops.VARIABLE, np.uint8)),
                np.append(renamed[stand_in], fresh),
                np.append(values, np.zeros(count)),
            )
            self._roots = Terms(
                np.concatenate((roots.rows, rows, rows)),
                np.concatenate((renamed[roots.nodes], self._lifted, fresh)),
                np.concatenate((roots.weights, np.ones(count), -np.ones(count))),
            )

    def _decompose(self) -> tuple[Terms, terms.Shapes] | None:
        found = terms.split(self.graph.nodes, self._view, self._roots, self._room)
        if found is None:
            return None
        tops = found.nodes[self._view.kind[found.nodes] > ops.DATA]
        shapes = terms.sort_by_shape(self.graph.nodes, self._view, tops, self._room)
        return None if shapes is None else (found, shapes)

    def _index(self, found: Terms, shapes: terms.Shapes) -> None:
        """Number the columns, and work out where each term's derivatives go."""
        kind = self._view.kind
        term_kind = kind[found.nodes]
        self._constant_terms = (term_kind == ops.DATA).nonzero()[0]
        self._linear_terms = (term_kind == ops.VARIABLE).nonzero()[0]
        by_shape = shapes.of_term.argsort(kind="stable")
        self._instance_terms = (term_kind > ops.DATA).nonzero()[0][by_shape]
        self._instance_rows = found.rows[self._instance_terms]
        self._linear_rows = found.rows[self._linear_terms]
        self._linear_nodes = found.nodes[self._linear_terms]
        self._keys = [shapes.key(shape) for shape in range(len(shapes.starts) - 1)]
        self._instances = Instances(
            run_starts(shapes.of_term, len(self._keys)),
            shapes.leaf_starts[by_shape],
            shapes.leaves.astype(np.uint32),
        )

        used = np.zeros(len(kind), bool)
        used[self._linear_nodes] = used[shapes.leaves] = True
        self._column_nodes = (used & (kind == ops.VARIABLE)).nonzero()[0]
        self.n_columns = len(self._column_nodes)
        self.variables = self._column_nodes[: self.n_columns - self.n_defined]
        self._column = np.full(len(kind), -1)
        self._column[self._column_nodes] = np.arange(self.n_columns)

        self._value_sweep, self._jacobian_sweep = self._sweep(0), self._sweep(1)
        self._value_sweep.targets = self._instance_rows.astype(np.uint32)
        instance, leaf, _ = self._jacobian_sweep.outputs()
        self.jacobian_pattern, place = Pattern.joined(
            (self._instance_rows[instance], self._column[leaf]),
            (self._linear_rows, self._column[self._linear_nodes]),
        ).merged(max(self.n_rows, self.n_columns))
        self._jacobian_sweep.targets = place[: len(instance)].astype(np.uint32)
        self._linear_places = place[len(instance) :]

    @cached_property
    def _second_order(self) -> tuple[Pattern, Sweep]:
        sweep = self._sweep(2)
        _, first, second = sweep.outputs()
        entries = Pattern(self._column[first], self._column[second]).lower()
        pattern, place = entries.merged(self.n_columns)
        sweep.targets = place.astype(np.uint32)
        return pattern, sweep

    def _sweep(self, order: int) -> Sweep:
        tapes = [tape_of(key, order) for key in self._keys]
        return Sweep(tapes, self._instances, self.graph.externals)

    @cached_property
    def _factors(self) -> Ints:
        """The data that may go into the weights of terms; literal constants never change."""
        (op, starts, args), (kind, stand_in, _) = self.graph.nodes, self.folded
        products = starts[:-1][(kind == ops.MUL) | (kind == ops.DIV)]
        found = stand_in[np.concatenate((args[products], args[products + 1]))]
        return found[(kind[found] == ops.DATA) & (op[found] != ops.CONSTANT)]

    def _sum_constants(self) -> None:
        self._constant = np.zeros(self.n_rows)
        add_product(*self._constant_parts, self._view.values, self._constant)

    def _take_data(self, found: Terms) -> None:
        self._constant_parts = Terms(*(part[self._constant_terms] for part in found))
        self._sum_constants()
        self._weights = found.weights[self._instance_terms]
        self._linear_weights = found.weights[self._linear_terms]
        self._linear_jacobian = np.zeros(len(self.jacobian_pattern.rows))
        np.add.at(self._linear_jacobian, self._linear_places, self._linear_weights)

    def _load(self, x: Floats) -> None:
        values = self._view.values
        values[self._column_nodes] = x
        if self.n_defined:
            evaluate(self.graph, self.folded._replace(values=values), self._needed)
            values[-self.n_defined :] = values[self._lifted]
