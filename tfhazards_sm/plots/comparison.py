"""Plots that set models, groups, causes or staffing rules side by side."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Panels
from tfhazards_sm.grid.axes import ClockAxis, Grid, axis_word
from tfhazards_sm.grid.table import EventTable
from tfhazards_sm.plots import canvas
from tfhazards_sm.plots.fit import Drawing, component

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def comparison(hazards: dict[str, Array], table: EventTable, ax: Panels) -> Figure:
    """Draw surfaces by name, of which the last two are the aggregated hazard and the raw rates."""
    count, (*_, aggregated, raw) = len(hazards), hazards
    if ax is None:
        figure = canvas.new_figure((max(11.0, 2.7 * count), 6.6))
        top, bottom = np.ravel(figure.subfigures(2, 1, squeeze=False))
        axes = [*top.subplots(1, 2), *bottom.subplots(1, count, sharey=True)]
    else:
        figure, axes = canvas.panels(ax, 1, count + 2, (0, 0))
    (by_wait, by_arrival, *surfaces), grid = axes, table.grid
    unexposed = table.time == 0
    highest = max(np.nanmax(h[~unexposed]) for name, h in hazards.items() if name != raw)

    for place, ((name, hazard), panel) in enumerate(zip(hazards.items(), surfaces, strict=True)):
        label = canvas.literal(name)
        mesh = canvas.heatmap(panel, grid, hazard, highest, unexposed)
        canvas.tidy(panel, label)
        if place:
            panel.set_ylabel("")
        if name == raw:
            with np.errstate(invalid="ignore"):
                pooled = table.counts.sum(axis=0) / table.time.sum(axis=0) / grid.duration.width
            by_wait.plot(
                canvas.middles(grid.duration),
                pooled,
                ".",
                color="#bbbbbb",
                markersize=3,
                zorder=0,
                label=" raw, pooled",
            )
            continue
        style = {
            "color": canvas.color(place),
            "linestyle": "-." if name == aggregated else "--" if place else "-",
            "label": " " + label,
        }
        canvas.curve(by_wait, grid.duration, hazard.mean(axis=0), None, **style)
        canvas.curve(by_arrival, grid.arrival, hazard.mean(axis=1) / hazard.mean(), None, **style)
    panel.figure.colorbar(mesh, ax=surfaces, label=canvas.hazard_label(grid.duration), pad=0.01, extend="max")
    by_wait.set(
        ylabel=canvas.hazard_label(grid.duration),
        ylim=(0, 1.3 * max(h.mean(axis=0).max() for name, h in hazards.items() if name != raw)),
    )
    by_arrival.set_ylabel("Relative hazard")
    canvas.legend(by_wait, loc="upper center", ncols=2)
    for panel, what in ((by_wait, "duration"), (by_arrival, "arrival")):
        canvas.along(panel, getattr(grid, what))
        canvas.tidy(panel, f"{axis_word(grid, what)} component")
    return figure


def groups(drawings: list[tuple[str, Drawing]], ax: Panels) -> Figure:
    figure, axes = canvas.panels(ax, len(drawings), 2, (9.5, 0.4 + 2.0 * len(drawings)))
    for place, (title, drawing) in enumerate(drawings):
        left, right = axes[2 * place : 2 * place + 2]
        component(drawing, "duration", left)
        component(drawing, "arrival", right)
        canvas.tidy(left, canvas.literal(title))
        if place:
            canvas.tidy(right)
    return figure


def incidence(
    grid: Grid, causes: dict[str, pd.DataFrame], waiting: pd.DataFrame, row: int, ax: Panels
) -> Figure:
    figure, (by_wait, by_arrival) = canvas.panels(ax, 1, 2, (9.5, 3.6))
    calls = isinstance(grid.arrival, ClockAxis)
    stack = np.array([frame.to_numpy() for frame in (*causes.values(), waiting)])
    colors = [*map(canvas.color, range(len(causes))), "#dddddd"]
    labels = [
        " " + canvas.literal(cause) for cause in (*causes, "still waiting" if calls else "no event yet")
    ]
    at_start = np.r_[np.zeros(len(causes)), 1.0]
    by_wait.stackplot(
        grid.duration.edges, np.column_stack([at_start, stack[:, row]]), colors=colors, labels=labels
    )
    by_arrival.stackplot(
        np.repeat(grid.arrival.edges, 2)[1:-1], np.repeat(stack[:, :, -1], 2, axis=1), colors=colors
    )
    canvas.legend(by_wait, loc="center right", frameon=True, reverse=True)
    titles = (
        ("Outcome by wait, arriving at " if calls else f"Outcome by duration, {grid.arrival.title} ")
        + grid.arrival.format(grid.arrival.edges[row]),
        f"Outcome after {grid.duration.stop:g}{grid.duration.suffix}",
    )
    for panel, axis, title in zip((by_wait, by_arrival), (grid.duration, grid.arrival), titles, strict=True):
        canvas.along(panel, axis)
        panel.set(ylabel="Probability", ylim=(0, 1))
        canvas.tidy(panel, canvas.literal(title))
    return figure
