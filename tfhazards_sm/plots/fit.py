"""Plots of one fit and of its data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import NotAvailableError, TFHazardsError, check_choice
from tfhazards_sm.grid.table import EventTable
from tfhazards_sm.plots import canvas

if TYPE_CHECKING:
    from tfhazards_sm.results import TFHazardsResults


def _limits(
    res: TFHazardsResults, what: str, bands: Any, alpha: float, simultaneous: bool
) -> tuple[Array | None, str]:
    """The band's limits, (entries, 2), and a few words on what it is."""
    if bands is None or bands is False or (bands is True and res._solution.posterior is None):
        return None, ""
    source = res if bands is True else bands
    if source is not res and getattr(source, "_results", None) is not res:
        raise TFHazardsError("bands must be True, False, or the result of this fit's bootstrap().")
    words = f"{100 * (1 - alpha):g}% {'simultaneous ' if simultaneous else ''}band"
    words += "" if source is res else f" by {source._unit}"
    return source.conf_band(what, alpha, simultaneous)[["lower", "upper"]].to_numpy(), words


def _keep_in_view(ax: Any, values: Array, from_zero: bool) -> None:
    """Do not let a band that flares where there are no data flatten the estimate."""
    low, high = ax.get_ylim()
    reach = 2.5 * np.abs(values).max()
    ax.set_ylim(0.0 if from_zero else max(low, -reach * (values.min() < 0)), min(high, reach))


def component(
    res: TFHazardsResults, what: str, ax: Any, bands: Any, alpha: float, simultaneous: bool
) -> Figure:
    check_choice("what", what, ("arrival", "duration"))
    figure, (ax,) = canvas.panels(ax, 1, 1, (5.5, 3.4))
    axis, values = getattr(res._grid, what), res._factors.u if what == "arrival" else res._factors.v
    limits, words = _limits(res, what, bands, alpha, simultaneous)
    for layer in range(res.rank):
        own = None if limits is None else limits[layer :: res.rank]
        canvas.curve(ax, axis, values[:, layer], own, color=canvas.color(layer), label=f"Layer {layer + 1}")
    empty = res.model.table.time.sum(axis=int(what == "arrival")) == 0
    for left, right in axis.edges[np.flatnonzero(np.diff(empty, prepend=False, append=False))].reshape(-1, 2):
        ax.axvspan(left, right, facecolor="none", edgecolor="#cccccc", hatch="/////", linewidth=0)
    if what == "arrival" or res.rank > 1:
        ax.axhline(
            float(what == "arrival" and res.rank == 1), color=canvas.GREY, linewidth=0.6, linestyle=":"
        )
    if res.rank > 1:
        canvas.legend(ax)
    canvas.along(ax, axis)
    _keep_in_view(ax, values, from_zero=what == "duration" and res.rank == 1)
    ax.set_ylabel(
        canvas.hazard_label(axis) if what == "duration" else "Relative hazard" if res.rank == 1 else "Factor"
    )
    if empty.any():
        ax.annotate(
            "hatched: no exposure",
            (0.5, 0.98),
            xycoords="axes fraction",
            ha="center",
            va="top",
            fontsize="x-small",
            color=canvas.GREY,
        )
    canvas.tidy(ax, f"{what.capitalize()} component" + (f", {words}" if words else ""))
    return figure


def components(res: TFHazardsResults, ax: Any, bands: Any, alpha: float, simultaneous: bool) -> Figure:
    if res.model._parts.reader.formula.arrival is None:
        return component(res, "duration", ax, bands, alpha, simultaneous)
    figure, axes = canvas.panels(ax, 1, 2, (9.5, 3.4))
    for what, panel in zip(("duration", "arrival"), axes, strict=True):
        component(res, what, panel, bands, alpha, simultaneous)
    return figure


def overview(res: TFHazardsResults, ax: Any, bands: Any, alpha: float, simultaneous: bool) -> Figure:
    if res.model._parts.reader.formula.arrival is None:
        return components(res, ax, bands, alpha, simultaneous)
    figure, axes = canvas.panels(ax, 1, 3, (13.0, 3.7))
    surface(res, axes[0], "heatmap")
    components(res, axes[1:], bands, alpha, simultaneous)
    return figure


def surface(res: TFHazardsResults, ax: Any, kind: str) -> Figure:
    check_choice("kind", kind, ("heatmap", "3d"))
    grid, hazard, unexposed = res._grid, res.hazard.to_numpy(), res.model.table.time == 0
    norm = Normalize(0.0, hazard[~unexposed].max())
    if kind == "heatmap":
        figure, (ax,) = canvas.panels(ax, 1, 1, (6.5, 4.0))
        mesh = canvas.heatmap(ax, grid, hazard, norm, unexposed)
        ax.figure.colorbar(mesh, ax=ax, label=canvas.hazard_label(grid.duration), pad=0.02)
        canvas.tidy(ax, "Hazard surface" + (" (hatched: no exposure)" if unexposed.any() else ""))
        return figure

    if ax is None:
        ax = plt.figure(figsize=(7.0, 5.2), layout="constrained").add_subplot(projection="3d")
    if ax.name != "3d":
        raise TFHazardsError('kind="3d" needs an ax made with projection="3d".')
    colors = plt.get_cmap("viridis")(norm(hazard))
    colors[unexposed] = (0.8, 0.8, 0.8, 1.0)
    wait, arrival = np.meshgrid(canvas.middles(grid.duration), canvas.middles(grid.arrival))
    ax.plot_surface(
        wait,
        arrival,
        hazard,
        facecolors=colors,
        rcount=100,
        ccount=400,
        linewidth=0,
        antialiased=False,
        shade=False,
    )
    canvas.label_duration(ax.xaxis, grid.duration)
    canvas.label_arrival(ax.yaxis, grid.arrival, most=5)
    ax.set_zlabel(canvas.hazard_label(grid.duration), labelpad=12)
    ax.tick_params(axis="z", pad=6)
    ax.xaxis.labelpad = ax.yaxis.labelpad = 10
    ax.view_init(28, -55)
    ax.set_box_aspect((1.4, 1.0, 0.7), zoom=0.92)
    ax.set_title("Hazard surface" + (" (grey: no exposure)" if unexposed.any() else ""), fontsize="medium")
    return ax.figure.figure


def slices(res: TFHazardsResults, at: Any, ax: Any, bands: Any, alpha: float) -> Figure:
    grid, hazard = res._grid, res.hazard.to_numpy()
    m, p = grid.shape
    if at is None:
        rows = sorted({m // 6, m // 2, 5 * m // 6})
    else:
        rows = [res.model._parts.reader.row_at(value) for value in (at if np.ndim(at) else [at])]
    figure, (ax,) = canvas.panels(ax, 1, 1, (6.5, 3.8))
    limits, words = _limits(res, "hazard", bands, alpha, False)
    for place, row in enumerate(rows):
        own = None if limits is None else limits[row * p : row * p + p]
        color, exposed = canvas.color(place), res.model.table.time[row] > 0
        label = " " + canvas.literal(grid.arrival.format(grid.arrival.edges[row]))
        canvas.curve(ax, grid.duration, hazard[row], own, color=color, linestyle=":")
        canvas.curve(ax, grid.duration, np.where(exposed, hazard[row], np.nan), color=color, label=label)
    canvas.along(ax, grid.duration)
    _keep_in_view(ax, hazard[rows], from_zero=True)
    ax.set_ylabel(canvas.hazard_label(grid.duration))
    canvas.legend(ax, title=canvas.literal(grid.arrival.title), title_fontsize="small")
    dotted = " (dotted: no exposure)" if (res.model.table.time[rows] == 0).any() else ""
    canvas.tidy(ax, "Hazard by wait" + (f", {words}" if words else "") + dotted)
    return figure


def histograms(table: EventTable, ax: Any) -> Figure:
    if table.endings is None or table.arrivals is None:
        raise NotAvailableError("Histograms need calls, and this model was made from a table.")
    figure, (left, right) = canvas.panels(ax, 1, 2, (9.5, 3.4))
    grid, ended = table.grid, table.endings.copy()
    ended[-1] -= table.censored_at_stop
    left.stairs(ended, grid.duration.edges, fill=True, color="#bbbbbb", label="All calls")
    left.stairs(
        table.counts.sum(axis=0), grid.duration.edges, fill=True, color=canvas.color(0), label="Events"
    )
    right.stairs(table.arrivals, grid.arrival.edges, fill=True, color="#bbbbbb", label="All calls")
    right.stairs(
        table.counts.sum(axis=1), grid.arrival.edges, fill=True, color=canvas.color(0), label="Events"
    )
    canvas.legend(left)
    longer = f" ({table.censored_at_stop:,} longer ones not shown)" if table.censored_at_stop else ""
    for panel, axis, title in (
        (left, grid.duration, f"Waits{longer}"),
        (right, grid.arrival, "Arrivals, with or without a wait"),
    ):
        canvas.along(panel, axis)
        panel.set_ylabel("Calls per bin")
        canvas.tidy(panel, title)
    return figure
