"""Statistics: few variables, much data, and dense derivatives."""

import math
import random

import pyomo.environ as pyo


def spectrum_fit(points=3000, peaks=4):
    """Gaussian peaks on a decaying baseline: 14 parameters in one objective of many terms."""
    rng = random.Random(3)
    truth = [(rng.uniform(1, 3), 2 * k + 2, rng.uniform(0.3, 0.6)) for k in range(peaks)]

    def signal(t, lines, level, decay, exp):
        bumps = sum(h * exp(-(((t - centre) / width) ** 2)) for h, centre, width in lines)
        return bumps + level * exp(-decay * t)

    m = pyo.ConcreteModel()
    m.peaks = pyo.RangeSet(0, peaks - 1)
    m.height = pyo.Var(m.peaks, bounds=(0, None), initialize=1)
    m.centre = pyo.Var(m.peaks, initialize=lambda m, k: 2 * k + 2.25)
    m.width = pyo.Var(m.peaks, bounds=(0.05, 2), initialize=0.7)
    m.level = pyo.Var(initialize=0.5)
    m.decay = pyo.Var(bounds=(0, 5), initialize=0.1)
    lines = [(m.height[k], m.centre[k], m.width[k]) for k in m.peaks]
    times = [10 * i / points for i in range(points)]
    data = {t: signal(t, truth, 1.5, 0.3, math.exp) + rng.gauss(0, 0.05) for t in times}
    m.misfit = pyo.Objective(
        expr=sum((signal(t, lines, m.level, m.decay, pyo.exp) - y) ** 2 for t, y in data.items())
    )
    return m


def logistic_regression(samples=1200, features=40):
    """Ridge logistic regression: a long linear sum inside each nonlinear term."""
    rng = random.Random(4)
    truth = [rng.gauss(0, 0.5) for _ in range(features)]
    m = pyo.ConcreteModel()
    m.features = pyo.RangeSet(0, features - 1)
    m.weight = pyo.Var(m.features, initialize=0)
    m.bias = pyo.Var(initialize=0)
    m.ridge = pyo.Param(initialize=0.5, mutable=True)
    losses = []
    for _ in range(samples):
        x = [rng.gauss(0, 1) for _ in m.features]
        odds = math.exp(sum(w * value for w, value in zip(truth, x, strict=True)))
        label = 1 if rng.random() < odds / (1 + odds) else -1
        score = m.bias + sum(x[f] * m.weight[f] for f in m.features)
        losses.append(pyo.log(1 + pyo.exp(-label * score)))
    m.loss = pyo.Objective(expr=sum(losses) + m.ridge * sum(w**2 for w in m.weight.values()))
    return m
