"""Plots of one fit and of its data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Panels
from tfhazards_sm.errors import NotAvailableError, TFHazardsError, check_choice
from tfhazards_sm.grid.axes import ClockAxis, Grid, axis_word
from tfhazards_sm.grid.table import EventTable
from tfhazards_sm.plots import canvas
from tfhazards_sm.plots.support import Support

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from mpl_toolkits.mplot3d import Axes3D

# A band is cut off between these multiples of the highest estimate: sooner if it flares only in a few bins.
FLARE = (1.75, 2.5)


@dataclass(frozen=True)
class Drawing:
    """A surface and its factors by axis, where the data lie, bands with a few words on them,
    whether the scale is a log one, and words on whose hazard it is."""

    hazard: Array
    factors: dict[str, Array]
    support: Support
    two_way: bool
    bands: dict[str, pd.DataFrame]
    band_words: str
    log: bool
    whom: str

    @property
    def grid(self) -> Grid:
        return self.support.grid

    @property
    def typical(self) -> str:
        """Words on whose duration curve it is."""
        if not self.two_way:
            return self.whom
        where = f"typical {axis_word(self.grid, 'arrival').lower()}"
        return f"{self.whom}; at a {where}" if self.whom else f"At a {where}"

    def limits(self, what: str, part: slice | Array) -> Array | None:
        return self.bands[what][["lower", "upper"]].to_numpy()[part] if what in self.bands else None


def _keep_in_view(ax: Axes, values: Array, band: Array | None, from_zero: bool, log: bool) -> None:
    """Set the limits by these values and their band, but do not let a band that flares flatten them."""
    band = values if band is None else band
    if log:
        if values.min() <= 0:
            raise TFHazardsError(
                "log=True cannot draw factors that change sign. Use plot_slices or plot_surface."
            )
        ax.set_yscale("log")
        low, high = max(band.min(), values.min() / 10), min(band.max(), values.max() * 10)
        margin = max((high / low) ** 0.05, 1.01)
        ax.set_ylim(low / margin, high * margin)
        canvas.plain_log_ticks(ax.yaxis)
        return
    least, most = np.abs(values).max() * np.array(FLARE)
    reach = np.clip(1.25 * np.quantile(np.abs(band), 0.975), least, most)
    floor = -reach if values.min() < 0 else 0.0
    low, high = 0.0 if from_zero else max(band.min(), floor), min(band.max(), reach)
    margin = 0.05 * max(high - low, 0.2 * high)
    ax.set_ylim(max(low - margin, floor), high + margin)


def _mark_empty_bins(ax: Axes, edges: Array, empty: Array) -> None:
    for left, right in canvas.stretches(edges, empty):
        ax.axvspan(left, right, facecolor="none", edgecolor="#cccccc", hatch="/////", linewidth=0)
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


def component(drawing: Drawing, what: str, given: Panels) -> Figure:
    figure, (ax,) = canvas.panels(given, 1, 1, (5.5, 3.4))
    axis, values, support = getattr(drawing.grid, what), drawing.factors[what], drawing.support
    rank = values.shape[1]
    for layer in range(rank):
        limits = drawing.limits(what, slice(layer, None, rank))
        canvas.curve(
            ax, axis, values[:, layer], limits, color=canvas.color(layer), label=f"Layer {layer + 1}"
        )
    if what == "arrival" or rank > 1:
        ax.axhline(float(what == "arrival" and rank == 1), color=canvas.GREY, linewidth=0.6, linestyle=":")
    if rank > 1:
        canvas.legend(ax)
    if what == "arrival":
        _mark_empty_bins(ax, axis.edges, ~support.exposed.any(axis=1) & support.shown)
        canvas.along(ax, axis, support.view)
        canvas.caption(ax, support.left_out)
        ax.set_ylabel("Relative hazard" if rank == 1 else "Factor")
    else:
        _mark_empty_bins(ax, axis.edges, np.sum(support.exposed, axis=0) == 0)
        canvas.along(ax, axis)
        canvas.caption(ax, drawing.typical)
        ax.set_ylabel(canvas.hazard_label(axis))
    known = ~support.thin if what == "arrival" else np.ones(axis.size, bool)
    band = drawing.limits(what, known.repeat(rank))
    _keep_in_view(ax, values[known], band, from_zero=what == "duration" and rank == 1, log=drawing.log)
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
    _heatmap(drawing, axes[0])
    components(drawing, axes[1:])
    return figure


def _heatmap(drawing: Drawing, ax: Axes) -> None:
    hazard, support = drawing.hazard, drawing.support
    top = hazard[support.known].max() if drawing.log else support.highest(hazard)
    mesh = canvas.heatmap(ax, support, hazard, top, drawing.log)
    beyond = "max" if hazard[support.shown][support.exposed[support.shown]].max() > top else "neither"
    ax.figure.colorbar(mesh, ax=ax, label=canvas.hazard_label(drawing.grid.duration), pad=0.02, extend=beyond)
    canvas.tidy(ax, "Hazard surface" + " (hatched: no exposure)" * support.has_gaps)


def surface(drawing: Drawing, given: Panels, kind: str) -> Figure:
    check_choice("kind", kind, ("heatmap", "3d"))
    if kind == "3d":
        return _relief(drawing, given or canvas.new_figure((7.0, 5.2)).add_subplot(projection="3d"))
    figure, (ax,) = canvas.panels(given, 1, 1, (6.5, 4.0))
    _heatmap(drawing, ax)
    canvas.caption(ax, ". ".join(filter(None, [drawing.whom, drawing.support.left_out])))
    return figure


def _relief(drawing: Drawing, ax: Axes3D) -> Figure:
    from matplotlib import colormaps

    if ax.name != "3d":
        raise TFHazardsError('kind="3d" needs an ax made with projection="3d".')
    grid, support = drawing.grid, drawing.support
    hazard = drawing.hazard[support.shown]
    colors = colormaps["viridis"](hazard / support.highest(drawing.hazard))
    colors[~support.exposed[support.shown]] = (0.8, 0.8, 0.8, 1.0)
    wait, arrival = np.meshgrid(canvas.middles(grid.duration), canvas.middles(grid.arrival)[support.shown])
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
    canvas.label_arrival(ax.yaxis, grid.arrival, most=5, view=support.view)
    ax.set_zlabel("log10 of " * drawing.log + canvas.hazard_label(grid.duration), labelpad=12)
    ax.tick_params(axis="z", pad=6)
    ax.xaxis.labelpad = ax.yaxis.labelpad = 10
    ax.view_init(28, -55)
    ax.set_box_aspect((1.4, 1.0, 0.7), zoom=0.92)
    lines = ["Hazard surface" + " (grey: no exposure)" * support.has_gaps, drawing.whom, support.left_out]
    ax.set_title(canvas.literal("\n".join(filter(None, lines))), fontsize="medium")
    return ax.figure.figure


def slices(drawing: Drawing, rows: list[int] | None, given: Panels) -> Figure:
    grid, hazard = drawing.grid, drawing.hazard
    if rows is None:
        rows = drawing.support.rows_at([1 / 6, 1 / 2, 5 / 6])
    cells = np.arange(hazard.size).reshape(hazard.shape)
    figure, (ax,) = canvas.panels(given, 1, 1, (6.5, 3.8))
    for place, row in enumerate(rows):
        own = drawing.limits("hazard", cells[row])
        color, exposed = canvas.color(place), drawing.support.exposed[row]
        label = " " + canvas.literal(grid.arrival.format(grid.arrival.edges[row]))
        canvas.curve(ax, grid.duration, hazard[row], own, color=color, linestyle=":")
        canvas.curve(ax, grid.duration, np.where(exposed, hazard[row], np.nan), color=color, label=label)
    canvas.along(ax, grid.duration)
    _keep_in_view(
        ax, hazard[rows], drawing.limits("hazard", cells[rows].ravel()), from_zero=True, log=drawing.log
    )
    canvas.caption(ax, drawing.whom)
    ax.set_ylabel(canvas.hazard_label(grid.duration))
    canvas.legend(ax, title=canvas.literal(grid.arrival.title), title_fontsize="small")
    dotted = " (dotted: no exposure)" if not drawing.support.exposed[rows].all() else ""
    canvas.tidy(
        ax,
        f"Hazard by {'wait' if isinstance(grid.arrival, ClockAxis) else 'duration'}"
        + drawing.band_words
        + dotted,
    )
    return figure


def histograms(table: EventTable, weighted: bool, ax: Panels) -> Figure:
    if table.endings is None or table.arrivals is None:
        raise NotAvailableError("Histograms need rows, and this model was made from a table.")
    figure, (left, right) = canvas.panels(ax, 1, 2, (9.5, 3.4))
    grid, ended, calls = table.grid, table.endings.copy(), isinstance(table.grid.arrival, ClockAxis)
    noun = "weighted " * weighted + ("calls" if calls else "rows")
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
    longer = f" ({table.censored_at_stop:,.0f} longer ones not shown)" if table.censored_at_stop else ""
    for panel, axis, title in (
        (left, grid.duration, ("Waits" if calls else "Durations") + longer),
        (right, grid.arrival, "Arrivals, with or without a wait" if calls else "Cohorts"),
    ):
        canvas.along(panel, axis)
        panel.set_ylabel(f"{noun.capitalize()} per bin")
        canvas.tidy(panel, title)
    return figure
