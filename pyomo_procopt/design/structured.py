"""Shooting intervals that use the structure of the variational DAE: Janka (2015), section 4.3.1.

Let x be the states at a node, z those with the controls, and S the sensitivities to one parameter
there. The results y and their sensitivities Y = dy/dx S + dy/dp then have

    dY/dS = dy/dx,    d2Y/dS dz = d2y/dx dz,    d2Y/dS dS = 0.

So the large system is differentiated in z alone, however many parameters there are. The rest is
copied, or comes from the nominal system.
"""

from typing import Any, NamedTuple

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.dynamic.dae import Dae
from pyomo_procopt.dynamic.shooting.box import Intervals
from pyomo_procopt.dynamic.shooting.sparsity import directions_of
from pyomo_procopt.dynamic.shooting.transform import Shot
from pyomo_procopt.integrate.integrator import Failure, Integrator
from pyomo_procopt.integrate.program import Equations
from pyomo_procopt.integrate.sensitivity import Seeds
from pyomo_procopt.integrate.system import System
from pyomo_procopt.linalg.sparse import Pattern

#: With fewer sensitivity states than this, it is faster to treat them like any state.
FEWEST_STATES = 60


class Origins(NamedTuple):
    """For each column of (x, v), the nominal column that it belongs to, and its parameter or -1."""

    column: Ints
    parameter: Ints
    equations: Ints  # the numbers of the nominal ones


class _Places(NamedTuple):
    """Where the entries of the patterns are in the arrays that the integrators return."""

    outputs: Ints
    seeds: Seeds
    slopes: Ints
    hessian: Pattern
    curvatures: Ints


class VariationalIntervals(Intervals):
    origins: Origins
    _places: Any = None
    _nominal: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_places": None, "_nominal": None}

    def arrange(self) -> Integrator:
        before, integrator = self._integrator, super().arrange()
        if self._sparsity is None:
            self._places = None
        if integrator is not before:
            self._nominal = self._nominal_integrator()
        self._nominal.forget()
        return integrator

    def patterns(self, outputs: Ints) -> tuple[Pattern, Pattern]:
        return self._layout(outputs).jacobian, self._find_places(outputs).hessian

    def jacobian_entries(self, outputs: Ints) -> Floats:
        integrator, places = self._integrated(), self._find_places(outputs)
        integrator.guesses[:] = integrator.starts
        return integrator.jacobian(places.seeds).take(places.slopes)

    def hessian_entries(self, outputs: Ints, multipliers: Floats) -> Floats:
        large, small, places = self._integrated(), self._nominal, self._find_places(outputs)
        column, parameter, _ = self.origins
        weights = np.zeros(large.ends.shape)
        weights.put(self._exposed[outputs], multipliers)
        blocks = [large.hessian(places.seeds, weights)]
        nominal, nx = (parameter < 0).nonzero()[0], large.states.shape[1]
        states = nominal[nominal < nx]
        small.states[:], small.inputs[:] = large.states[:, states], large.inputs
        small.guesses[:] = large.starts[:, nominal[nominal >= nx] - nx]
        try:
            small.run()
        except Failure as failure:
            raise ArithmeticError("the nominal system cannot be integrated") from failure
        seeds = places.seeds._replace(states=places.seeds.states[:, states].copy())
        for k in range(parameter.max() + 1):
            own = np.zeros(small.ends.shape)
            own[:, nominal.searchsorted(column[parameter == k])] = weights[:, parameter == k]
            blocks.append(small.hessian(seeds, own))
        return np.stack(blocks).take(places.curvatures)

    def _nominal_integrator(self) -> Integrator:
        """Its equations are some of the large system's; no sensitivity is left in them."""
        (whole, _, tolerances, threads), wiring = self.dynamics, self.wiring
        nominal, nx = self.origins.parameter < 0, whole.n_states
        is_kept = np.append(nominal, np.ones(whole.n_inputs + 1, bool))
        number = np.where(is_kept, is_kept.cumsum(), is_kept.sum()) - 1
        graph = whole.graph._replace(roots=whole.graph.roots[self.origins.equations])
        count = int(nominal[:nx].sum())
        equations = Equations(graph, whole.constants, number[whole.leaves], count, whole.n_inputs)
        assert self._free is not None
        varying = np.array(self._free[wiring.inputs].any(axis=0))
        system = System(equations, varying, second_order=True)
        tolerances = tolerances._replace(absolute=tolerances.absolute[nominal[nx:]])
        return Integrator(system, wiring.times, wiring.segments, tolerances, threads)

    def _find_places(self, outputs: Ints) -> _Places:
        if self._places is not None and self._places.outputs is outputs:
            return self._places
        assert self._free is not None
        wiring, (column, parameter, _), free = self.wiring, self.origins, self._free
        nx, count = wiring.states.shape[1], len(wiring.states)
        moving = (parameter[:nx] >= 0).nonzero()[0]
        seeded = free.copy()
        seeded[wiring.states[:, moving]] = False
        seeded[wiring.states[:, column[moving]]] = True
        seeds, sources = directions_of(wiring, seeded)
        width = sources.shape[1]
        # For each interval: the inputs of the box, the direction that stands for each, and the
        # block of the Hessian that it is found in.
        inputs = np.hstack((sources, wiring.states[:, moving]))
        directions = np.hstack((np.indices(sources.shape)[1], seeds.states[:, column[moving]]))
        block = np.append(np.zeros(width, np.int64), parameter[moving] + 1)
        present = (inputs >= 0) & free[inputs]

        rows, columns = self._layout(outputs).jacobian
        segment, result = np.divmod(self._exposed[outputs][rows], len(column))
        interval = wiring.interval_of_segment()[segment]
        keys = np.where(present, np.arange(count)[:, None] * len(free) + inputs, -1).ravel()
        order = keys.argsort()
        at = order[keys.searchsorted(interval * len(free) + columns, sorter=order)] % len(block)
        result = np.where(block[at] > 0, column[result], result)
        slopes = (segment * len(column) + result) * width + directions[interval, at]

        pairs = present[:, :, None] & present[:, None, :width] & np.tri(len(block), width, 0, bool)
        own, a, b = pairs.nonzero()
        hessian = Pattern(inputs[own, a], inputs[own, b]).lower()
        curvatures = ((block[a] * count + own) * width + directions[own, a]) * width + b
        self._places = _Places(outputs, seeds, slopes, hessian, curvatures)
        return self._places


def exploit(shot: Shot, nominal: Dae, dae: Dae, origin: dict[int, tuple[Any, int]]) -> None:
    """Replace the box, if that pays. `origin` has the nominal symbol and the parameter of each
    sensitivity's symbol, by ``id``."""
    old = shot.record.box
    wiring, count = old.wiring, len(dae.states)
    starts_are_inputs = np.isin(wiring.states[0, :count], wiring.inputs).any()
    if count - len(nominal.states) < FEWEST_STATES or starts_are_inputs:
        return
    totals = [None] * len(dae.integrals)
    symbols = [s.symbol for s in dae.states] + totals + [s.rate for s in dae.states] + totals
    symbols += [z.symbol for z in dae.algebraics]
    number = {id(symbol): k for k, symbol in enumerate(symbols)}
    columns = [
        (number[id(origin[id(symbol)][0])], origin[id(symbol)][1])
        if id(symbol) in origin
        else (k, -1)
        for k, symbol in enumerate(symbols)
    ]
    equations = np.append(
        range(len(nominal.equations)), len(dae.equations) + np.arange(len(totals))
    )
    column, parameter = np.array(columns).T
    box = VariationalIntervals(old.dynamics, wiring, old.output_names(), old._guard)
    box.typical, box.origins = old.typical, Origins(column, parameter, equations)
    shot.block.del_component("intervals")
    shot.block.intervals = ExternalGreyBoxBlock(concrete=True)
    shot.block.intervals.set_external_model(box, wiring.variables, wiring.results)
    shot.record.box = box
