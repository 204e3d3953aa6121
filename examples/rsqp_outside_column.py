"""Optimise a column through its own Newton solver, which never hands over a Jacobian.

The model is that of Naphtali and Sandholm (1971): each stage has component balances, equilibria
and an energy balance in its vapour flows, liquid flows and temperature. Stage 0 is a partial
condenser, and the last one is the reboiler. The decisions are the reflux ratio and the pressure.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_procopt import outside_model

BOILING = np.array([353.2, 383.8, 411.5])  # K: benzene, toluene, xylene
HEAT_CAPACITY = np.array([0.145, 0.175, 0.205])  # MJ/(kmol K)
LATENT_HEAT = np.array([30.7, 33.2, 35.7])  # MJ/kmol
FEED, FEED_TEMPERATURE, BOTTOMS = np.array([40.0, 35.0, 25.0]), 372.0, 60.5  # kmol/h, K, kmol/h
VAPOUR, LIQUID, TEMPERATURE, WIDTH = slice(0, 3), slice(3, 6), 6, 7  # a stage's states


def enthalpy(flows, temperature, latent=0.0):
    return (flows * (HEAT_CAPACITY * (temperature[..., None] - 350) + latent)).sum(axis=-1)


def equations(decisions, stages, exp=np.exp):
    """A row of residuals for each row of `stages`, in numbers or in Pyomo's expressions."""
    reflux, pressure = np.split(decisions, 2)
    v, liq, t = stages[:, VAPOUR], stages[:, LIQUID], stages[:, TEMPERATURE]
    vapour, liquid, feed_stage = v.sum(axis=1), liq.sum(axis=1), len(stages) // 2
    up = np.column_stack((v, enthalpy(v, t, LATENT_HEAT) / 30))
    down = np.column_stack((liq, enthalpy(liq, t) / 30))
    balances = up + down
    balances[1:] -= down[:-1]
    balances[:-1] -= up[1:]
    balances[feed_stage] -= np.append(FEED, enthalpy(FEED, np.array(FEED_TEMPERATURE)) / 30)
    balances[0, -1] = liquid[0] - reflux[0] * vapour[0]  # specifications replace the duties
    balances[-1, -1] = liquid[-1] - BOTTOMS
    ratios = exp(10.6 * (1 - BOILING / t[:, None])) / pressure
    return np.column_stack((balances, ratios * liq * (vapour / liquid)[:, None] - v))


class Column:
    """A simulator: Newton's method with the block Thomas algorithm."""

    def __init__(self, stages=20):
        self.stages, self.newton_steps = stages, 0

    def residuals(self, decisions, states):
        return equations(decisions, states.reshape(-1, WIDTH)).ravel()

    def newton_step(self, decisions, states):
        self.newton_steps += 1
        self._factorise(decisions, states)
        return self._solve(-self.residuals(decisions, states)[:, None])[:, 0]

    def sensitivities(self, decisions, states):
        slopes = [self.residuals(decisions + 1e-30j * e, states + 0j).imag for e in np.eye(2)]
        return self._solve(-1e30 * np.transpose(slopes))

    def flat_profile(self, decisions):
        """Constant molar overflow, the feed's composition, and a straight temperature profile."""
        stage, distillate = np.arange(self.stages), FEED.sum() - BOTTOMS
        vapour = np.where(stage == 0, 1, decisions[0] + 1) * distillate
        liquid = decisions[0] * distillate + FEED.sum() * (stage >= self.stages // 2)
        liquid[-1], z = BOTTOMS, FEED / FEED.sum()
        temperature = np.linspace(355, 392, self.stages)
        return np.column_stack((np.outer(vapour, z), np.outer(liquid, z), temperature)).ravel()

    def simulate(self, decisions):
        states = self.flat_profile(decisions)
        for _ in range(100):
            if np.abs(self.residuals(decisions, states)).max() < 1e-8:
                return states
            states = np.maximum(states + self.newton_step(decisions, states), 0.1 * states)
        raise RuntimeError("the column did not converge")

    def _factorise(self, decisions, states):
        """Complex steps in every third stage give the three diagonals of blocks."""
        stage, blocks = np.arange(self.stages), np.zeros((3, self.stages, WIDTH, WIDTH))
        for first, k in np.ndindex(3, WIDTH):
            moved = states.reshape(-1, WIDTH) + 0j
            moved[first::3, k] += 1e-30j
            blocks[(first - stage + 1) % 3, stage, :, k] = 1e30 * equations(decisions, moved).imag
        self._left, self._inverses, self._right = blocks
        for n in stage:
            fill = self._left[n] @ self._inverses[n - 1] @ self._right[n - 1] if n else 0.0
            self._inverses[n] = np.linalg.inv(self._inverses[n] - fill)

    def _solve(self, sides):
        x = sides.reshape(self.stages, WIDTH, -1).copy()
        for n in range(self.stages):
            x[n] = self._inverses[n] @ (x[n] - self._left[n] @ x[n - 1] if n else x[n])
        for n in range(self.stages - 2, -1, -1):
            x[n] -= self._inverses[n] @ self._right[n] @ x[n + 1]
        return x.reshape(sides.shape)


def design(decisions, states):
    """The variables, the specification and the objective, but none of the column's equations."""
    m, start = pyo.ConcreteModel(), states.reshape(-1, WIDTH)
    m.reflux = pyo.Var(bounds=(0.5, 10), initialize=decisions[0])
    m.pressure = pyo.Var(bounds=(0.5, 3), initialize=decisions[1])
    m.state = pyo.Var(
        range(len(start)),
        range(WIDTH),
        bounds=lambda m, n, k: (300, 480) if k == TEMPERATURE else (0, None),
        initialize=lambda m, n, k: start[n, k],
    )
    m.steam_price = pyo.Param(initialize=0.03, mutable=True)
    top = [m.state[0, j] for j in range(3)]
    m.purity = pyo.Constraint(expr=top[0] >= 0.98 * sum(top))
    boil_up = sum(LATENT_HEAT[j] * m.state[len(start) - 1, j] for j in range(3))
    m.cost = pyo.Objective(expr=m.steam_price * boil_up + 200 * (m.pressure - 1) ** 2)
    return m


def tailored(column, decisions, states):
    m = design(decisions, states)
    m.column = outside_model(column, decisions=[m.reflux, m.pressure], states=m.state)
    return m


def written_in_pyomo(decisions, states):
    m = design(decisions, states)
    variables = np.fromiter((m.reflux, m.pressure, *m.state.values()), object)
    rows = equations(variables[:2], variables[2:].reshape(-1, WIDTH), np.frompyfunc(pyo.exp, 1, 1))
    m.column = pyo.Constraint(range(rows.size), rule=lambda m, k: rows.flat[k] == 0)
    return m


if __name__ == "__main__":
    simulator, start = Column(), np.array([3.0, 1.0])
    profile = simulator.simulate(start)
    print(f"A cold simulation takes {simulator.newton_steps} Newton steps.")

    for label, states in (
        ("the simulation", profile),
        ("a cold start", simulator.flat_profile(start)),
    ):
        column = Column()
        model = tailored(column, start, states)
        pyo.assert_optimal_termination(pyo.SolverFactory("procopt_rsqp").solve(model))
        print(f"From {label}: cost {model.cost():.6f} after {column.newton_steps} Newton steps.")

    twin = written_in_pyomo(start, profile)
    pyo.assert_optimal_termination(pyo.SolverFactory("procopt_ip").solve(twin))
    print(f"The same equations in Pyomo, by procopt_ip: cost {twin.cost():.6f}.")
    print(f"Reflux ratio {model.reflux.value:.4f}, pressure {model.pressure.value:.4f} bar.")
