"""A square flowsheet of blocks, with named expressions, parameters and fixed variables."""

import random

import pyomo.environ as pyo

SPECIES = ("A", "B", "C")
BOILING_POINT = {"A": 350.0, "B": 365.0, "C": 385.0}  # K
FRESH_FEED = {"A": 1.0, "B": 0.3, "C": 0.2}  # mol/s

# Heat capacities, rate laws and activity coefficients differ from stage to stage, as they do
# between property packages, which gives the model many distinct expression shapes.
ENTHALPY_TERMS = (
    lambda tau: 0.4 * (tau**2 - 1),
    lambda tau: 0.1 * (tau**3 - 1),
    lambda tau: 0.5 * pyo.log(tau),
    lambda tau: 0.3 * (1 - 1 / tau),
    lambda tau: 0.6 * (pyo.sqrt(tau) - 1),
)
RATE_LAWS = (
    lambda x: x["A"],
    lambda x: 2 * x["A"] ** 2,
    lambda x: x["A"] - x["B"] / 8,
    lambda x: 2 * x["A"] / (1 + x["A"] + 2 * x["C"]) ** 2,
    lambda x: x["A"] * pyo.sqrt(x["B"] + 0.1),
)
ACTIVITIES = (
    lambda x: 1,
    lambda x: pyo.exp(0.2 * (1 - x) ** 2),
    lambda x: 1 + 0.15 * (1 - x),
    lambda x: 10 ** (0.1 * (1 - x) ** 2 / (1 + 0.3 * x)),
)


def _stream(b, enthalpy, flow):
    b.flow = pyo.Var(bounds=(1e-4, None), initialize=flow)
    b.x = pyo.Var(SPECIES, bounds=(0, 1), initialize=1 / 3)
    b.T = pyo.Var(bounds=(250, 600), initialize=355)
    b.moles = pyo.Expression(SPECIES, rule=lambda b, s: b.flow * b.x[s])
    b.heat = pyo.Expression(expr=sum(b.moles[s] * enthalpy[s](b.T / 300) for s in SPECIES))
    b.closure = pyo.Constraint(expr=sum(b.x.values()) == 1)


def _enthalpy(rng):
    slope, terms = rng.uniform(25, 35), rng.sample(ENTHALPY_TERMS, rng.randint(1, 3))
    return lambda tau: slope * (tau - 1) + 10 * sum(term(tau) for term in terms)


def _mixer(b, inlets, enthalpy):
    @b.Constraint(SPECIES)
    def mixing(b, s):
        return b.mixed.moles[s] == FRESH_FEED[s] + sum(f * inlet.moles[s] for f, inlet in inlets)

    b.feed_temperature = pyo.Param(initialize=340, mutable=True)
    fresh = sum(FRESH_FEED[s] * enthalpy[s](b.feed_temperature / 300) for s in SPECIES)
    b.mixing_heat = pyo.Constraint(expr=b.mixed.heat == fresh + sum(f * i.heat for f, i in inlets))


def _reactor(b, rng):
    b.volume, b.coolant = pyo.Var(), pyo.Var()
    b.volume.fix(rng.uniform(0.5, 1.5))
    b.coolant.fix(rng.uniform(340, 360))
    b.activation = pyo.Param(initialize=rng.uniform(1500, 2500), mutable=True)
    b.k = pyo.Expression(expr=b.volume * pyo.exp(b.activation * (1 / 350 - 1 / b.reacted.T)))
    b.extent = pyo.Var([1, 2], initialize=0.1)
    b.first = pyo.Constraint(expr=b.extent[1] == b.k * rng.choice(RATE_LAWS)(b.reacted.x))
    b.second = pyo.Constraint(expr=b.extent[2] == 0.3 * b.k * b.reacted.x["B"])
    made = {"A": -b.extent[1], "B": b.extent[1] - b.extent[2], "C": b.extent[2]}
    b.reaction = pyo.Constraint(
        SPECIES, rule=lambda b, s: b.reacted.moles[s] == b.mixed.moles[s] + made[s]
    )
    released = 6 * b.extent[1] + 3 * b.extent[2] - 0.3 * (b.reacted.T - b.coolant)
    b.reaction_heat = pyo.Constraint(expr=b.reacted.heat == b.mixed.heat + released)


def _flash(b, rng):
    b.pressure, b.vaporised, b.duty = pyo.Var(), pyo.Var(), pyo.Var(initialize=0)
    b.pressure.fix(rng.uniform(0.9, 1.3))
    b.vaporised.fix(rng.uniform(0.3, 0.6))

    @b.Constraint(SPECIES)
    def equilibrium(b, s):
        x = b.liquid.x[s]
        saturation = pyo.exp(9.3 * (1 - (BOILING_POINT[s] - 45) / (b.liquid.T - 45)))
        return b.vapour.x[s] * b.pressure == rng.choice(ACTIVITIES)(x) * x * saturation

    b.split = pyo.Constraint(
        SPECIES, rule=lambda b, s: b.reacted.moles[s] == b.vapour.moles[s] + b.liquid.moles[s]
    )
    b.boil_up = pyo.Constraint(expr=b.vapour.flow == b.vaporised * b.reacted.flow)
    b.same_temperature = pyo.Constraint(expr=b.vapour.T == b.liquid.T)
    b.flash_heat = pyo.Constraint(
        expr=b.reacted.heat + b.duty == b.vapour.heat + b.liquid.heat + 30 * b.vapour.flow
    )


def reactor_train(stages=120):
    """Mixer, reactor and flash in each stage; liquid goes forward and vapour goes back."""
    rng = random.Random(7)
    m = pyo.ConcreteModel()
    m.forward = pyo.Param(initialize=0.5, mutable=True)
    m.recycle = pyo.Param(initialize=0.4, mutable=True)
    m.stage = pyo.Block(range(stages))
    enthalpies = [{s: _enthalpy(rng) for s in SPECIES} for _ in m.stage]
    for n, stage in m.stage.items():
        for name, flow in (("mixed", 2), ("reacted", 2), ("vapour", 1), ("liquid", 1)):
            stage.add_component(name, pyo.Block())
            _stream(stage.component(name), enthalpies[n], flow)
    for n, stage in m.stage.items():
        inlets = [(m.forward, m.stage[n - 1].liquid)] if n > 0 else []
        inlets += [(m.recycle, m.stage[n + 1].vapour)] if n + 1 < stages else []
        _mixer(stage, inlets, enthalpies[n])
        _reactor(stage, rng)
        _flash(stage, rng)
    m.total_duty = pyo.Objective(expr=sum(stage.duty for stage in m.stage.values()))
    return m
