"""Plots of solutions over time. Matplotlib is imported by the first plot."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from pyomo_procopt._arrays import Floats

_SAMPLES = 600
_MOST_ROWS = 4
#: More curves than this in a panel get a colour scale, and a legend for the outermost two.
_MOST_LABELS = 8
#: A bound is drawn if it lies within this many times the curves' range from them.
_REACH = 0.5


class Curve(Protocol):
    """A function of time, with its values and bounds at grid points."""

    name: str
    times: Floats
    values: Floats
    lower: Floats
    upper: Floats

    def __call__(self, times: Any) -> Any: ...


def draw_trajectories(panels: Mapping[str, Sequence[Curve]], time_label: str) -> Any:
    """A Matplotlib figure with the labelled panels on one time axis."""
    pyplot = import_pyplot()
    columns = math.ceil(len(panels) / _MOST_ROWS)
    rows = math.ceil(len(panels) / columns)
    figure = pyplot.figure(figsize=(2.5 + 4.5 * columns, 0.8 + 1.9 * rows), layout="constrained")
    for k, (label, curves) in enumerate(panels.items()):
        column, row = divmod(k, rows)
        shared = figure.axes[0] if k else None
        axes = figure.add_subplot(rows, columns, row * columns + column + 1, sharex=shared)
        _draw_panel(axes, curves, pyplot)
        axes.set_title(label, loc="left", fontsize="medium")
        if row == rows - 1 or k == len(panels) - 1:
            axes.set_xlabel(time_label)
        else:
            axes.tick_params(labelbottom=False)
    return figure


def import_pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need Matplotlib: pip install matplotlib") from error
    return pyplot


def _draw_panel(axes: Any, curves: Sequence[Curve], pyplot: Any) -> None:
    many = len(curves) > _MOST_LABELS
    shades = pyplot.get_cmap("viridis")(np.linspace(0, 0.9, len(curves)))
    for k, curve in enumerate(curves):
        times = _sample_times(curve.times)
        axes.plot(
            times,
            curve(times),
            label=curve.name,
            color=shades[k] if many else None,
            linewidth=1 if many else 1.6,
        )
    lines = list(axes.lines)
    _draw_bounds(axes, curves, [line.get_color() for line in lines])
    if len(curves) > 1:
        named = [lines[0], lines[-1]] if many else lines
        axes.legend(
            handles=named, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
        )
    axes.margins(x=0)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def _sample_times(grid: Floats) -> Floats:
    """Both sides of each grid point are sampled, so that a jump is drawn upright."""
    even = np.linspace(grid[0], grid[-1], _SAMPLES)
    return np.unique(np.concatenate([grid, np.nextafter(grid[:-1], np.inf), even]))


def _draw_bounds(axes: Any, curves: Sequence[Curve], colours: Sequence[Any]) -> None:
    """A bound of one curve has its colour; one that several share is grey."""
    low, high = axes.dataLim.intervaly
    reach = _REACH * max(high - low, 1e-3 * abs(high))
    owners: dict[bytes, tuple[Floats, Floats, Any]] = {}
    for curve, colour in zip(curves, colours, strict=True):
        for bound in (curve.lower, curve.upper):
            near = np.where((bound >= low - reach) & (bound <= high + reach), bound, np.nan)
            if not np.isnan(near).all():
                is_shared = len(curves) == 1 or near.tobytes() in owners
                owners[near.tobytes()] = curve.times, near, "0.4" if is_shared else colour
    for times, bound, colour in owners.values():
        present = np.pad(~np.isnan(bound), 1)
        lone = present[1:-1] & ~present[:-2] & ~present[2:]
        marker = "_" if lone.any() else None
        axes.plot(
            times, bound, "--", color=colour, linewidth=1, zorder=1, marker=marker, markevery=lone
        )
