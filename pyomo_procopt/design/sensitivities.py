"""The derivatives of an experiment's variables in the parameters, as variables and equations.

Shooting gets the variational DAE, Janka (2015), eqs. 3.24 and 3.25. Its initial and boundary
conditions, like all equations of a steady or discretised model, are differentiated as they stand.
By Theorem 3.4, that gives the covariance of the constrained estimation problem.

A sensitivity exists only where a parameter can reach the variable and a measurement needs it.
The partial derivatives of an equation are formed once, and serve every parameter.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

from pyomo.core import ConstraintList, Set, Var, VarList, quicksum

from pyomo_procopt.design.differentiate import Differentiator
from pyomo_procopt.design.errors import DesignError
from pyomo_procopt.design.experiment import Experiment
from pyomo_procopt.design.roles import reached
from pyomo_procopt.design.structured import exploit
from pyomo_procopt.dynamic.dae import Dae, Equation, Signal, State
from pyomo_procopt.dynamic.timeline import Key

#: The derivative in each parameter, by its number; those that vanish are left out.
Tangent = dict[int, Any]

_HIDDEN: Key = (("", ()),)


class Sensitivities:
    """Each derivative is multiplied by its parameter's `scale`."""

    def __init__(
        self, experiment: Experiment, parameters: list[Any], names: list[str], scales: list[Any]
    ) -> None:
        self._experiment, self._names = experiment, names
        self._block = block = experiment.block
        block.slope, block.slope_equation = VarList(initialize=0.0), ConstraintList()
        self._seeds = {id(p): {k: scales[k]} for k, p in enumerate(parameters)}
        self._reach: dict[int, list[int]] = {}
        for k, parameter in enumerate(parameters):
            for node in reached(experiment.edges, [id(experiment.symbol(parameter))]):
                self._reach.setdefault(node, []).append(k)
        self._tangents: dict[int, Tangent] = {}
        #: The series whose sensitivities the integrator hands out, with their names.
        self._shown: dict[Key, str] = {}
        self._waiting: list[Any] = []
        self._differentiator = Differentiator(self._varies)
        self._pieces: set[int] = set()
        self._origins: dict[int, tuple[Any, int]] = {}

    def of(self, expression: Any, owner: str) -> Tangent:
        terms: dict[int, list[Any]] = {}
        for leaf, slope in self._differentiator.gradient(expression, owner).values():
            if id(leaf) in self._pieces:
                raise DesignError(
                    f"{owner} needs the sensitivity of an Integral; make the integral a state, or "
                    "use method='collocation'"
                )
            for k, inner in self._tangent(leaf).items():
                terms.setdefault(k, []).append(slope * inner)
        return {k: own[0] if len(own) == 1 else quicksum(own) for k, own in terms.items()}

    def shoot(self, needed: Iterable[Any], keywords: dict[str, Any]) -> None:
        """Beside those of the states, the sensitivities of `needed` leaves get variables."""
        experiment, first = self._experiment, self._experiment.time.first()
        self._show(experiment.dae, needed)
        dae = self._variational(experiment.dae)
        shot = experiment.shoot(dae, keywords)
        exploit(shot, experiment.dae, dae, self._origins)
        experiment.square.box = shot.block.intervals
        self._pieces = set(map(id, shot.block.integral.values()))
        for key in filter(self._shown.__contains__, shot.states):
            self._waiting.append(experiment.timeline.variables[key].members[first])

    def _variational(self, dae: Dae) -> Dae:
        first = dae.wrt.first()
        states, algebraics, equations = list(dae.states), list(dae.algebraics), list(dae.equations)
        for state in dae.states:
            for k, symbol in self._symbols(state.symbol).items():
                rate = self._symbols(state.rate, self._reach[id(state.symbol)])[k]
                keys = self._key(state.key, k), self._key(state.rate_key, k)
                is_twin = self._experiment.symbols.get(state.rate_key) is not state.rate
                name = self._name(state.name, k)
                states.append(State(name, keys[0], symbol, rate, _HIDDEN if is_twin else keys[1]))
                symbol.fix()
                if state.key in self._shown:
                    self._block.sensitivity[self._shown[state.key], self._names[k], first].fix()
                if k not in self._reach.get(id(state.rate), ()):
                    equations.append(Equation(name, None, rate))
        for z in dae.algebraics:
            for k, symbol in self._symbols(z.symbol).items():
                algebraics.append(Signal(self._name(z.name, k), self._key(z.key, k), symbol))
        for equation in dae.equations:
            for k, residual in self.of(equation.residual, equation.name).items():
                equations.append(Equation(self._name(equation.name, k), None, residual))
        return dataclasses.replace(dae, states=states, algebraics=algebraics, equations=equations)

    def finish(self) -> list[Any]:
        """Write the equations of all sensitivities that were asked for, and return them."""
        roles, rows, done = self._experiment.roles, self._block.slope_equation, set()
        while self._waiting:
            variable = self._waiting.pop()
            if id(variable) in done or not (tangent := self._tangent(variable)):
                continue
            done.add(id(variable))
            if id(variable) in roles.doubts:
                raise DesignError(roles.doubts[id(variable)])
            if (equation := roles.equation_of.get(id(variable))) is None:
                sides = {k: tangent[k] - seed for k, seed in self._own_seeds(variable).items()}
            else:
                left, right = equation.expr.args
                sides = self.of(left - right, equation.name)
            for k, slope in tangent.items():
                slope.fixed = k not in sides
                if k in sides:
                    rows.add(sides[k] == 0)
        return list(rows.values())

    def _own_seeds(self, variable: Any) -> Tangent:
        return self._seeds.get(id(variable), {})

    def _varies(self, leaf: Any) -> bool:
        return id(self._experiment.symbol(leaf)) in self._reach or id(leaf) in self._pieces

    def _tangent(self, leaf: Any) -> Tangent:
        if id(leaf) not in self._tangents:
            self._tangents[id(leaf)] = self._new_tangent(leaf)
        return self._tangents[id(leaf)]

    def _new_tangent(self, leaf: Any) -> Tangent:
        experiment = self._experiment
        series, t = experiment.place(leaf)
        numbers = self._reach.get(id(experiment.symbol(leaf)), [])
        if not experiment.is_later(leaf):
            self._waiting.append(leaf)
        if series is not None and series.key in self._shown:
            name = self._shown[series.key]
            return {k: self._block.sensitivity[name, self._names[k], t] for k in numbers}
        if experiment.is_later(leaf):
            raise DesignError(
                f"{leaf.name} is measured at some times only; make the measured quantity a Var "
                "with an equation of its own"
            )
        if id(leaf) in experiment.roles.equation_of:
            return {k: self._block.slope.add() for k in numbers}
        self._waiting.pop()
        return self._own_seeds(leaf)

    def _show(self, dae: Dae, needed: Iterable[Any]) -> None:
        experiment, roles = self._experiment, self._experiment.roles
        wanted = [leaf for c in roles.equation_of.values() for leaf in roles.leaves[id(c)]]
        wanted = [*filter(experiment.is_later, wanted), *needed]
        keys = [state.key for state in dae.states]
        keys += [series.key for leaf in wanted if (series := experiment.place(leaf)[0])]
        index = []
        for key in dict.fromkeys(keys):
            numbers = self._reach.get(id(experiment.symbols.get(key)))
            if numbers and key in experiment.timeline.variables:
                self._shown[key] = name = experiment.timeline.variables[key].name
                index += [(name, self._names[k]) for k in numbers]
        self._block.pairs = Set(initialize=index, dimen=2)
        self._block.sensitivity = Var(self._block.pairs, dae.wrt, initialize=0.0)

    def _symbols(self, symbol: Any, numbers: Sequence[int] = ()) -> Tangent:
        if id(symbol) not in self._tangents:
            made = {k: Var(initialize=0.0) for k in numbers or self._reach.get(id(symbol), ())}
            for k, one in made.items():
                one.construct()
                self._origins[id(one)] = symbol, k
            self._tangents[id(symbol)] = made
        return self._tangents[id(symbol)]

    def _name(self, name: str, k: int) -> str:
        return f"d {name.removesuffix('[:]')} / d {self._names[k]}"

    def _key(self, key: Key, k: int) -> Key:
        if key not in self._shown:
            return (*_HIDDEN, *key, ("", (k,)))
        index = self._shown[key], self._names[k], ":"
        return (self._block.local_name, ()), ("sensitivity", index)
