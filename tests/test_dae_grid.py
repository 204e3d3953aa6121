"""Choosing times, extending a model to them, and taking that back."""

import math
from itertools import pairwise

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import DAE_Error
from test_dae_models import decay, horizon, listing

from pyomo_procopt.dynamic.checkpoint import Checkpoint
from pyomo_procopt.dynamic.grid import extend, merge, subdivide


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.sets(st.integers(-500, 500), min_size=2, max_size=8), st.integers(1, 60))
def test_subdivision_keeps_the_points_and_minimises_the_longest_interval(ticks, intervals):
    points = [tick / 7 for tick in sorted(ticks)]
    grid = subdivide(points, intervals)
    assert set(points) <= set(grid)
    assert len(grid) - 1 == max(intervals, len(points) - 1)
    assert all(a < b for a, b in pairwise(grid))
    shorter = max(b - a for a, b in pairwise(grid)) * (1 - 1e-9)
    assert sum(math.ceil((b - a) / shorter) for a, b in pairwise(points)) > intervals


def test_decimal_times_can_be_looked_up():
    assert subdivide([0.1, 0.8], 7) == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8]


def test_merging_ignores_round_off():
    assert merge([0, 0.3, 1], [0.1 + 0.2, 0.7 - 0.4, 0.5, 0.5, 1.0], "at") == [0, 0.3, 0.5, 1]


def test_edits_made_at_every_time_reach_new_times(caplog):
    m = decay()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.feed, m.guess = pyo.Var(["a", "b"], m.t), pyo.Var(m.t, initialize=0)
    m.price = pyo.Param(m.t, initialize=1, mutable=True)
    m.table = pyo.Param(m.t, initialize={0: 4, 1: 4})
    m.off = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= m.price[t] * m.table[t])
    m.feed["a", :].fix(2)
    m.feed["b", 0].fix(2)
    m.x.setlb(-3)
    m.guess[0], m.guess[1] = 2, 6
    m.guess.domain = pyo.NonNegativeReals
    m.off.deactivate()
    for t in m.t:
        m.price[t] = 5
        m.scaling_factor[m.x[t]] = 10
    extend(m, m.t, [0.25])
    assert (m.feed["a", 0.25].fixed, m.feed["a", 0.25].value) == (True, 2)
    assert not m.feed["b", 0.25].fixed
    assert "feed[a,:]" in caplog.text
    assert "feed[b" not in caplog.text
    assert (m.x[0.25].lb, m.guess[0.25].lb, m.guess[0.25].value) == (-3, 0, 3)
    assert (m.off[0.25].active, m.off[0.25].ub) == (False, 20)
    assert m.scaling_factor[m.x[0.25]] == 10


def test_declarations_that_agree_at_the_ends_are_not_taken_for_edits():
    m = decay()
    m.x[1].fix(1)
    m.dx[:].fix(0)
    m.y = pyo.Var(m.t, bounds=lambda m, t: (t * (1 - t), None), initialize=lambda m, t: t - t * t)
    m.p = pyo.Param(m.t, initialize=lambda m, t: t * (1 - t), mutable=True)
    m.u = pyo.Var(m.t)
    m.u.fix(1)
    extend(m, m.t, [0.5], controls=[m.u])
    assert (m.y[0.5].lb, m.y[0.5].value, m.p[0.5].value) == (0.25, 0.25, 0.25)
    assert not any(v[0.5].fixed for v in (m.x, m.dx, m.u))


def test_sets_derived_from_the_time_and_piecewise_functions_grow():
    m = decay()
    m.later = pyo.Constraint(m.t - [0], rule=lambda m, t: m.x[t] <= t)
    m.y, m.w = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 2))
    m.curve = pyo.Piecewise(m.t, m.y, m.w, pw_pts=[0, 1, 2], f_rule=[0, 1, 3], pw_constr_type="LB")
    extend(m, m.t, [0.5])
    assert m.later[0.5].ub == 0.5
    assert 0.5 in m.curve


def test_a_checkpoint_removes_what_rules_added_elsewhere():
    m = horizon()
    m.all = pyo.ConstraintList()
    m.extra = pyo.Block()

    @m.Block(m.t)
    def stage(b, t):
        b.x = pyo.Var()
        m.all.add(b.x >= t)
        m.extra.add_component(f"at {t}", pyo.Var())

    before, checkpoint = listing(m), Checkpoint(m, m.t)
    extend(m, m.t, [0.3, 0.6])
    assert len(m.all) == 4
    checkpoint.restore()
    assert listing(m) == before
    assert m.all.add(m.stage[0].x <= 1).index() == 3


def test_a_component_that_cannot_grow_is_named():
    m = decay()
    m.goals = pyo.Objective(m.t, rule=lambda m, t: m.x[t])
    with pytest.raises(DAE_Error, match=r"goals.*after the transformation"):
        extend(m, m.t, [0.5])
