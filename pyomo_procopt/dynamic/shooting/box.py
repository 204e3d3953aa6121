"""All shooting intervals as one grey box, so that one call integrates them in parallel."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxModel
from pyomo.core import value
from scipy.sparse import coo_matrix

from pyomo_procopt._arrays import Bools, Floats, Ints
from pyomo_procopt.dynamic.errors import DaeError
from pyomo_procopt.dynamic.shooting.guard import Guard
from pyomo_procopt.dynamic.shooting.rows import Rows
from pyomo_procopt.dynamic.shooting.sparsity import Sparsity
from pyomo_procopt.dynamic.shooting.wiring import Wiring
from pyomo_procopt.dynamic.simulate_flow import IntegrationError, Names
from pyomo_procopt.integrate.integrator import Failure, Integrator, Tolerances
from pyomo_procopt.integrate.program import Equations
from pyomo_procopt.linalg.sparse import Pattern
from pyomo_procopt.model.grey_box import Staged


class Dynamics(NamedTuple):
    equations: Equations
    names: Names
    tolerances: Tolerances
    threads: int | None


class Intervals(Staged, ExternalGreyBoxModel):
    """The inputs are the states at the nodes, the controls and the parameters. The outputs are the
    states, rates and algebraic variables at every later point, and each interval's integrals.

    A state at a node is both: its row is the continuity condition, Janka (2015), eq. 2.13c.
    Derivatives are taken only in the inputs that are not fixed when a solve begins.
    """

    rows_class = Rows

    def __init__(
        self, dynamics: Dynamics, wiring: Wiring, output_names: list[str], guard: Guard
    ) -> None:
        self.dynamics, self.wiring, self._output_names = dynamics, wiring, output_names
        self._guard, self._everything = guard, np.arange(len(wiring.results))
        self._exposed = np.flatnonzero(wiring.outputs >= 0)
        number = {id(variable): k for k, variable in enumerate(wiring.variables)}
        #: The input that each output is, or -1.
        self._feeds = np.array([number.get(id(variable), -1) for variable in wiring.results])
        self._numbers = np.zeros(len(wiring.variables) + len(wiring.params))
        self._numbers = np.append(self._numbers, wiring.constants)
        self._multipliers = np.zeros(len(wiring.results))
        #: A guess for v, where the model has no values.
        self.typical = np.zeros(dynamics.equations.size)
        self._free: Bools | None = None
        self._integrator: Any = None
        self._sparsity: Any = None
        self._is_current = False

    def __getstate__(self) -> dict[str, Any]:
        """A copy makes its own work space."""
        empty = {"_free": None, "_integrator": None, "_sparsity": None, "_is_current": False}
        return vars(self) | empty

    def prepare(self) -> None:
        """Take in whatever has changed in the model."""
        self._guard.check()
        self.arrange()
        self._numbers[len(self.wiring.variables) :] = self._data()
        self._integrator.forget()
        self._integrator.guesses[:] = self._guesses()

    def arrange(self) -> Integrator:
        """The integrator, for the variables that are free now."""
        wiring, (equations, names, tolerances, threads) = self.wiring, self.dynamics
        free = np.zeros(len(self._numbers), bool)
        free[: len(wiring.variables)] = [not variable.fixed for variable in wiring.variables]
        varying = free[wiring.inputs].any(axis=0)
        if self._free is None or (self._free[wiring.inputs].any(axis=0) != varying).any():
            system = names.system(equations, varying, second_order=True)
            self._integrator = Integrator(
                system, wiring.times, wiring.segments, tolerances, threads
            )
        if self._free is None or (self._free != free).any():
            self._free, self._sparsity = free, None
        self._is_current = False
        return self._integrator

    def patterns(self, outputs: Ints) -> tuple[Pattern, Pattern]:
        """Of the Jacobian of these outputs, and of their Hessian's lower triangle."""
        sparsity = self._layout(outputs)
        return sparsity.jacobian, sparsity.hessian

    def jacobian_entries(self, outputs: Ints) -> Floats:
        integrator, sparsity = self._integrated(), self._layout(outputs)
        # Only points that a solver accepts steer later searches for the algebraic variables.
        integrator.guesses[:] = integrator.starts
        return sparsity.jacobian_entries(integrator.jacobian(sparsity.seeds))

    def hessian_entries(self, outputs: Ints, multipliers: Floats) -> Floats:
        integrator, sparsity = self._integrated(), self._layout(outputs)
        weights = np.zeros(integrator.ends.shape)
        weights.put(self._exposed[outputs], multipliers)
        return sparsity.hessian_entries(integrator.hessian(sparsity.seeds, weights))

    def propagate(
        self, point: Floats, lower: Floats, upper: Floats
    ) -> Iterator[tuple[Ints, Floats] | ArithmeticError]:
        """Integrate interval after interval, each from the end of the last, held within bounds.

        Yields the numbers and the values of an interval's outputs, or why there are none.
        """
        wiring, integrator, numbers = self.wiring, self._integrator, self._numbers.copy()
        numbers[: len(point)] = point
        for interval, sources in enumerate(wiring.states):
            own = slice(*wiring.segments[interval : interval + 2])
            integrator.states[interval] = numbers[sources]
            integrator.inputs[own], self._is_current = numbers[wiring.inputs[own]], False
            try:
                ends = integrator.run(interval)[own]
            except Failure as failure:
                yield self.explain(failure)
                continue
            if interval + 1 < len(wiring.states):
                integrator.guesses[interval + 1] = ends[-1, len(sources) :]
            exposed = wiring.outputs[own] >= 0
            outputs = wiring.outputs[own][exposed]
            values = np.minimum(np.maximum(ends[exposed], lower[outputs]), upper[outputs])
            feeds = self._feeds[outputs]
            numbers[feeds[feeds >= 0]] = values[feeds >= 0]
            yield outputs, values

    def dense(self) -> Integrator:
        """A new integrator that has run from the model's present values, for dense output."""
        wiring, (equations, names, tolerances, threads) = self.wiring, self.dynamics
        system = names.system(equations, np.zeros(equations.n_inputs))
        tolerances = tolerances._replace(between=True)
        integrator = Integrator(system, wiring.times, wiring.segments, tolerances, threads)
        integrator.guesses[:] = self._guesses()
        self._run(integrator, self.present_numbers())
        return integrator

    def present_numbers(self) -> Floats:
        given = [variable.value for variable in self.wiring.variables]
        if None in given:
            name = self.wiring.variables[given.index(None)].name
            raise DaeError(f"{name} has no value; solve the model first")
        return np.append(given, self._data())

    def explain(self, failure: Failure) -> IntegrationError:
        ends = self.wiring.times[self.wiring.segments[failure.interval : failure.interval + 2]]
        return self.dynamics.names.explain(failure, *ends)

    def input_names(self) -> list[str]:
        return [f"input {k}" for k in range(len(self.wiring.variables))]

    def output_names(self) -> list[str]:
        return self._output_names

    def set_input_values(self, input_values: Floats) -> None:
        if self._integrator is None:
            self.prepare()
        self._numbers[: len(input_values)], self._is_current = input_values, False

    def set_output_constraint_multipliers(self, output_con_multiplier_values: Floats) -> None:
        self._multipliers = np.array(output_con_multiplier_values, float)

    def evaluate_outputs(self) -> Floats:
        return self._integrated().ends.take(self._exposed)

    def evaluate_jacobian_outputs(self) -> Any:
        shape = len(self.wiring.results), len(self.wiring.variables)
        return coo_matrix(
            (self.jacobian_entries(self._everything), self.patterns(self._everything)[0]), shape
        )

    def evaluate_hessian_outputs(self) -> Any:
        entries, size = (
            self.hessian_entries(self._everything, self._multipliers),
            len(self.wiring.variables),
        )
        return coo_matrix((entries, self.patterns(self._everything)[1]), (size, size))

    def _layout(self, outputs: Ints) -> Sparsity:
        if self._sparsity is None or self._sparsity.outputs is not outputs:
            assert self._free is not None
            self._sparsity = Sparsity(self._integrator.system, self.wiring, self._free, outputs)
        return self._sparsity

    def _data(self) -> Floats:
        given = [value(param, exception=False) for param in self.wiring.params]
        if None in given:
            raise DaeError(f"{self.wiring.params[given.index(None)].name} has no value; give one")
        return np.append(given, self.wiring.constants)

    def _guesses(self) -> Floats:
        """The values that the model has for v at each node."""
        wiring = self.wiring
        at_nodes = wiring.outputs[wiring.segments[1:-1] - 1, wiring.states.shape[1] :]
        rows = [
            [wiring.results[k].value if k >= 0 else None for k in row] for row in at_nodes.tolist()
        ]
        first = [None if variable is None else variable.value for variable in wiring.first_results]
        guesses = np.array([first, *rows], float)
        guesses[0] = np.where(np.isnan(guesses[0]), self.typical, guesses[0])
        return np.where(np.isnan(guesses), guesses[0], guesses)

    def _integrated(self) -> Integrator:
        if not self._is_current:
            self._run(self._integrator, self._numbers)
            self._is_current = True
        return self._integrator

    def _run(self, integrator: Integrator, numbers: Floats) -> None:
        integrator.states[:] = numbers[self.wiring.states]
        integrator.inputs[:] = numbers[self.wiring.inputs]
        try:
            integrator.run()
        except Failure as failure:
            raise self.explain(failure) from None
