"""Plots of an experimental design, and of confidence regions."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.report.plots import Curve, draw_trajectories, import_pyplot

_MOST_PANELS = 16
_MOST_PARAMETERS = 10
_SAMPLE_COLOUR = "C3"


class Sampled(NamedTuple):
    """A quantity at the places where it may be measured, and its whole course if that is known."""

    name: str
    places: list[Any]
    levels: Floats
    weights: Floats
    curve: Curve | None


class _Polyline:
    def __init__(self, name: str, times: Floats, values: Floats) -> None:
        self.name, self.times, self.values = name, times, values
        self.lower, self.upper = np.full(len(times), -np.inf), np.full(len(times), np.inf)

    def __call__(self, times: Any) -> Any:
        return np.interp(times, self.times, self.values)


def draw_design(controls: Sequence[Curve], sampled: Sequence[Sampled], axis: str) -> Any:
    """The area of a sample's marker shows its weight."""
    along = [one for one in sampled if one.curve or _is_numeric(one.places)]
    if not along and not controls:
        return _draw_bars(sampled)
    if len(along) + len(controls) > _MOST_PANELS:
        raise ValueError(
            f"the design has over {_MOST_PANELS} controls and measured quantities, too many for "
            "one figure; print its plan, and choose curves with plot_trajectories"
        )
    panels: dict[str, list[Curve]] = {}
    for k, one in enumerate(along):
        order = np.argsort(one.places)
        line = _Polyline(one.name, np.array(one.places, float)[order], one.levels[order])
        title = f"{_plain(one.name)}, with its samples"
        panels[title + " " * k] = [one.curve or line]
    panels.update({f"control {_plain(u.name)}".removesuffix("[:]"): [u] for u in controls})
    figure = draw_trajectories(panels, _plain(axis))
    for axes, one in zip(figure.axes, along, strict=False):
        taken = one.weights > 0
        area = (45 if taken.sum() < 25 else 12) * one.weights[taken]
        places = np.array(one.places, float)[taken]
        axes.scatter(places, one.levels[taken], area, _SAMPLE_COLOUR, zorder=3, clip_on=False)
    return figure


def draw_ellipses(
    names: Sequence[str], centre: Floats, regions: Mapping[str, Floats], level: float
) -> Any:
    """Each region is a covariance matrix. An ellipse holds its pair with the given probability."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level={level!r} must be between 0 and 1, such as 0.95")
    if not 2 <= len(names) <= _MOST_PARAMETERS:
        raise ValueError(
            f"ellipses need 2 to {_MOST_PARAMETERS} parameters, not {len(names)}; print the summary"
        )
    size, angles = len(names) - 1, np.linspace(0, 2 * np.pi, 241)
    circle = math.sqrt(-2 * math.log(1 - level)) * np.array([np.cos(angles), np.sin(angles)])
    figure = import_pyplot().figure(figsize=(2.6 + 2 * size, 2 + 1.8 * size), layout="constrained")
    for a, b in combinations(range(len(names)), 2):
        axes = figure.add_subplot(size, size, (b - 1) * size + a + 1)
        for k, (label, covariance) in enumerate(regions.items()):
            wide, high = np.sqrt(covariance.diagonal()[[a, b]].clip(0))
            tilt = np.clip(covariance[a, b] / (wide * high or 1.0), -1, 1)
            x = centre[a] + wide * circle[0]
            y = centre[b] + high * (tilt * circle[0] + math.sqrt(1 - tilt**2) * circle[1])
            colour = "C0" if k == len(regions) - 1 else "0.55"
            axes.fill(x, y, facecolor=(colour, 0.2), edgecolor=colour, label=label)
        axes.plot(*centre[[a, b]], "k+")
        axes.set_xlabel(_plain(names[a]) if b == size else "")
        axes.set_ylabel(_plain(names[b]) if a == 0 else "")
        axes.locator_params(nbins=4)
        axes.ticklabel_format(scilimits=(-3, 4))
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(f"{100 * level:g} % confidence regions", fontsize="medium")
    if len(regions) > 1:
        handles = figure.axes[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=len(regions), frameon=False)
    return figure


def _draw_bars(sampled: Sequence[Sampled]) -> Any:
    labels = [
        _plain(one.name if place == one.name else f"{one.name}[{place}]")
        for one in sampled
        for place in one.places
    ]
    height = min(1.2 + 0.22 * len(labels), 30)
    figure, axes = import_pyplot().subplots(figsize=(6, height), layout="constrained")
    weights = np.concatenate([one.weights for one in sampled])
    axes.barh(range(len(labels)), weights, color=_SAMPLE_COLOUR, tick_label=labels)
    axes.set_xlabel("weight")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def _is_numeric(places: list[Any]) -> bool:
    return all(isinstance(place, Real) for place in places)


def _plain(text: str) -> str:
    """Matplotlib would read text between dollar signs as a formula."""
    return text.replace("$", r"\$")
