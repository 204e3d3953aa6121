"""Plots of trajectories."""

import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import DAE_Error
from test_dae_models import BRAKING, car, collocate, decay, solve

from pyomo_procopt import plot_trajectories

matplotlib = pytest.importorskip("matplotlib")


@pytest.fixture(autouse=True)
def off_screen():
    matplotlib.use("Agg")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    yield
    pyplot.close("all")


def panels(figure):
    return {axes.get_title("left"): axes for axes in figure.axes}


def test_a_model_shows_states_controls_and_bounds(tmp_path):
    m = car()
    m.v.setub(1e6)
    solve(collocate(m, nfe=2, controls=m.u, free_lengths=True))
    figure = plot_trajectories(m)
    shown = panels(figure)
    assert set(shown) == {"u", "v", "x"}
    control, *bounds = shown["u"].lines
    assert [line.get_ydata()[0] for line in bounds] == [-BRAKING, 1]
    jump = np.abs(np.diff(control.get_ydata())).argmax()
    assert control.get_xdata()[jump : jump + 2] == pytest.approx(BRAKING / (1 + BRAKING))
    assert len(shown["v"].lines) == 1
    figure.savefig(tmp_path / "car.png")


def test_indices_slices_and_lists():
    m = collocate(decay())
    m.few = pyo.Var(m.t, ["a", "b"], initialize=1)
    m.many = pyo.Var(range(20), m.t, initialize=lambda m, k, t: k * t)
    shown = panels(plot_trajectories(m.few, m.many, [m.x, m.many[3, :]]))
    legends = {k: [text.get_text() for text in v.get_legend().texts] for k, v in shown.items()}
    assert legends == {
        "few": ["few[:,a]", "few[:,b]"],
        "many": ["many[0,:]", "many[19,:]"],
        "x, many[3,:]": ["x", "many[3,:]"],
    }
    line = shown["many"].lines[7]
    assert line.get_ydata() == pytest.approx(7 * line.get_xdata())


def test_bad_arguments():
    with pytest.raises(DAE_Error, match="nothing to plot"):
        plot_trajectories()
    with pytest.raises(DAE_Error, match="t is not discretised"):
        plot_trajectories(decay())
    m = collocate(decay())
    for k in range(20):
        m.add_component(f"y{k}", pyo.Var(m.t, initialize=k))
    with pytest.raises(DAE_Error, match=r"too many.*name those"):
        plot_trajectories(m)


def test_without_matplotlib_the_remedy_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot_trajectories(collocate(decay()))
