"""Plots of one fit and of its data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Panels
from tfhazards_sm.errors import NotAvailableError, TFHazardsError, check_choice
from tfhazards_sm.grid.axes import ClockAxis, Grid, axis_word
from tfhazards_sm.grid.table import EventTable
from tfhazards_sm.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from mpl_toolkits.mplot3d import Axes3D


@dataclass(frozen=True)
class Drawing:
    """A surface and its factors by axis, the cells that had exposure, bands with a few words on them,
    whether the scale is a log one, and words on whose hazard it is."""

    grid: Grid
    hazard: Array
    factors: dict[str, Array]
    exposed: Array
    two_way: bool
    bands: dict[str, pd.DataFrame]
    band_words: str
    log: bool
    whom: str

    def limits(self, what: str, part: slice) -> Array | None:
        return self.bands[what][["lower", "upper"]].to_numpy()[part] if what in self.bands else None


def _keep_in_view(ax: Axes, values: Array, from_zero: bool, log: bool) -> None:
    """Do not let a band that flares where there are no data flatten the estimate."""
    if log:
        if values.min() <= 0:
            raise TFHazardsError(
                "log=True cannot draw factors that change sign. Use plot_slices or plot_surface."
            )
        ax.set_yscale("log")
        low, high = np.clip(ax.get_ylim(), values.min() / 10, values.max() * 10)
        ax.set_ylim(low, high)
        canvas.plain_log_ticks(ax.yaxis)
        return
    low, high = ax.get_ylim()
    reach = 2.5 * np.abs(values).max()
    ax.set_ylim(0.0 if from_zero else max(low, -reach * (values.min() < 0)), min(high, reach))


def component(drawing: Drawing, what: str, given: Panels) -> Figure:
    figure, (ax,) = canvas.panels(given, 1, 1, (5.5, 3.4))
    axis, values = getattr(drawing.grid, what), drawing.factors[what]
    rank = values.shape[1]
    for layer in range(rank):
        limits = drawing.limits(what, slice(layer, None, rank))
        canvas.curve(
            ax, axis, values[:, layer], limits, color=canvas.color(layer), label=f"Layer {layer + 1}"
        )
    empty = ~drawing.exposed.any(axis=int(what == "arrival"))
    for left, right in axis.edges[np.flatnonzero(np.diff(empty, prepend=False, append=False))].reshape(-1, 2):
        ax.axvspan(left, right, facecolor="none", edgecolor="#cccccc", hatch="/////", linewidth=0)
    if what == "arrival" or rank > 1:
        ax.axhline(float(what == "arrival" and rank == 1), color=canvas.GREY, linewidth=0.6, linestyle=":")
    if rank > 1:
        canvas.legend(ax)
    canvas.along(ax, axis)
    _keep_in_view(ax, values, from_zero=what == "duration" and rank == 1, log=drawing.log)
    canvas.caption(ax, drawing.whom * (what == "duration"))
    ax.set_ylabel(
        canvas.hazard_label(axis) if what == "duration" else "Relative hazard" if rank == 1 else "Factor"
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
    canvas.tidy(ax, f"{axis_word(drawing.grid, what)} component" + drawing.band_words)
    return figure


def components(drawing: Drawing, ax: Panels) -> Figure:
    if not drawing.two_way:
        return component(drawing, "duration", ax)
    figure, axes = canvas.panels(ax, 1, 2, (9.5, 3.4))
    for what, panel in zip(("duration", "arrival"), axes, strict=True):
        component(drawing, what, panel)
    return figure


def overview(drawing: Drawing, ax: Panels) -> Figure:
    if not drawing.two_way:
        return components(drawing, ax)
    figure, axes = canvas.panels(ax, 1, 3, (13.0, 3.7))
    surface(replace(drawing, whom=""), axes[0], "heatmap")
    components(drawing, axes[1:])
    return figure


def surface(drawing: Drawing, given: Panels, kind: str) -> Figure:
    check_choice("kind", kind, ("heatmap", "3d"))
    if kind == "3d":
        return _relief(drawing, given or canvas.new_figure((7.0, 5.2)).add_subplot(projection="3d"))
    grid, hazard, unexposed = drawing.grid, drawing.hazard, ~drawing.exposed
    figure, (ax,) = canvas.panels(given, 1, 1, (6.5, 4.0))
    mesh = canvas.heatmap(ax, grid, hazard, hazard[~unexposed].max(), unexposed, drawing.log)
    canvas.caption(ax, drawing.whom)
    ax.figure.colorbar(mesh, ax=ax, label=canvas.hazard_label(grid.duration), pad=0.02)
    canvas.tidy(ax, "Hazard surface" + (" (hatched: no exposure)" if unexposed.any() else ""))
    return figure


def _relief(drawing: Drawing, ax: Axes3D) -> Figure:
    from matplotlib import colormaps

    if ax.name != "3d":
        raise TFHazardsError('kind="3d" needs an ax made with projection="3d".')
    grid, hazard, unexposed = drawing.grid, drawing.hazard, ~drawing.exposed
    colors = colormaps["viridis"](hazard / hazard[~unexposed].max())
    colors[unexposed] = (0.8, 0.8, 0.8, 1.0)
    wait, arrival = np.meshgrid(canvas.middles(grid.duration), canvas.middles(grid.arrival))
    ax.plot_surface(
        wait,
        arrival,
        np.log10(hazard) if drawing.log else hazard,
        facecolors=colors,
        rcount=100,
        ccount=400,
        linewidth=0,
        antialiased=False,
        shade=False,
    )
    canvas.label_duration(ax.xaxis, grid.duration)
    canvas.label_arrival(ax.yaxis, grid.arrival, most=5)
    ax.set_zlabel("log10 of " * drawing.log + canvas.hazard_label(grid.duration), labelpad=12)
    ax.tick_params(axis="z", pad=6)
    ax.xaxis.labelpad = ax.yaxis.labelpad = 10
    ax.view_init(28, -55)
    ax.set_box_aspect((1.4, 1.0, 0.7), zoom=0.92)
    title = "Hazard surface" + (" (grey: no exposure)" if unexposed.any() else "")
    ax.set_title(f"{title}\n{canvas.literal(drawing.whom)}".strip(), fontsize="medium")
    return ax.figure.figure


def slices(drawing: Drawing, rows: list[int] | None, given: Panels) -> Figure:
    grid, hazard = drawing.grid, drawing.hazard
    m, p = grid.shape
    if rows is None:
        rows = sorted({m // 6, m // 2, 5 * m // 6})
    figure, (ax,) = canvas.panels(given, 1, 1, (6.5, 3.8))
    for place, row in enumerate(rows):
        own = drawing.limits("hazard", slice(row * p, row * p + p))
        color, exposed = canvas.color(place), drawing.exposed[row]
        label = " " + canvas.literal(grid.arrival.format(grid.arrival.edges[row]))
        canvas.curve(ax, grid.duration, hazard[row], own, color=color, linestyle=":")
        canvas.curve(ax, grid.duration, np.where(exposed, hazard[row], np.nan), color=color, label=label)
    canvas.along(ax, grid.duration)
    _keep_in_view(ax, hazard[rows], from_zero=True, log=drawing.log)
    canvas.caption(ax, drawing.whom)
    ax.set_ylabel(canvas.hazard_label(grid.duration))
    canvas.legend(ax, title=canvas.literal(grid.arrival.title), title_fontsize="small")
    dotted = " (dotted: no exposure)" if not drawing.exposed[rows].all() else ""
    canvas.tidy(
        ax,
        f"Hazard by {'wait' if isinstance(grid.arrival, ClockAxis) else 'duration'}"
        + drawing.band_words
        + dotted,
    )
    return figure


def histograms(table: EventTable, ax: Panels) -> Figure:
    if table.endings is None or table.arrivals is None:
        raise NotAvailableError("Histograms need rows, and this model was made from a table.")
    figure, (left, right) = canvas.panels(ax, 1, 2, (9.5, 3.4))
    grid, ended, calls = table.grid, table.endings.copy(), isinstance(table.grid.arrival, ClockAxis)
    noun = "calls" if calls else "rows"
    ended[-1] -= table.censored_at_stop
    left.stairs(ended, grid.duration.edges, fill=True, color="#bbbbbb", label=f"All {noun}")
    left.stairs(
        table.counts.sum(axis=0), grid.duration.edges, fill=True, color=canvas.color(0), label="Events"
    )
    right.stairs(table.arrivals, grid.arrival.edges, fill=True, color="#bbbbbb", label=f"All {noun}")
    right.stairs(
        table.counts.sum(axis=1), grid.arrival.edges, fill=True, color=canvas.color(0), label="Events"
    )
    canvas.legend(left)
    longer = f" ({table.censored_at_stop:,} longer ones not shown)" if table.censored_at_stop else ""
    for panel, axis, title in (
        (left, grid.duration, ("Waits" if calls else "Durations") + longer),
        (right, grid.arrival, "Arrivals, with or without a wait" if calls else "Cohorts"),
    ):
        canvas.along(panel, axis)
        panel.set_ylabel(f"{noun.capitalize()} per bin")
        canvas.tidy(panel, title)
    return figure
