"""Plots that set models or groups side by side."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from tfhazards_sm._typing import Array, Panels
from tfhazards_sm.grid.axes import axis_word
from tfhazards_sm.grid.table import EventTable
from tfhazards_sm.plots import canvas
from tfhazards_sm.plots.fit import Drawing, component
from tfhazards_sm.plots.support import Support

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def comparison(hazards: dict[str, Array], table: EventTable, support: Support, ax: Panels) -> Figure:
    """Draw surfaces by name, of which the last two are the aggregated hazard and the raw rates."""
    count, (*_, aggregated, raw) = len(hazards), hazards
    if ax is None:
        figure = canvas.new_figure((max(11.0, 2.7 * count), 6.6))
        top, bottom = np.ravel(figure.subfigures(2, 1, squeeze=False))
        axes = [*top.subplots(1, 2), *bottom.subplots(1, count, sharey=True)]
    else:
        figure, axes = canvas.panels(ax, 1, count + 2, (0, 0))
    (by_wait, by_arrival, *surfaces), grid = axes, table.grid
    smooth = {name: hazard for name, hazard in hazards.items() if name != raw}
    highest = max(map(support.highest, smooth.values()))
    typical = {name: np.average(hazard, 0, support.weights) for name, hazard in smooth.items()}
    relative = {name: hazard.mean(axis=1) / typical[name].mean() for name, hazard in smooth.items()}

    for place, ((name, hazard), panel) in enumerate(zip(hazards.items(), surfaces, strict=True)):
        label = canvas.literal(name)
        mesh = canvas.heatmap(panel, support, hazard, highest)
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
        canvas.curve(by_wait, grid.duration, typical[name], None, **style)
        canvas.curve(by_arrival, grid.arrival, relative[name], None, **style)
    panel.figure.colorbar(mesh, ax=surfaces, label=canvas.hazard_label(grid.duration), pad=0.01, extend="max")
    by_wait.set(
        ylabel=canvas.hazard_label(grid.duration),
        ylim=(0, 1.3 * np.max(list(typical.values()))),
    )
    known = np.array(list(relative.values()))[:, ~support.thin]
    by_arrival.set(ylabel="Relative hazard", ylim=(0.95 * known.min(), 1.05 * known.max()))
    canvas.legend(by_wait, loc="upper center", ncols=2)
    canvas.along(by_wait, grid.duration)
    canvas.along(by_arrival, grid.arrival, support.view)
    canvas.caption(by_arrival, support.left_out)
    for panel, what in ((by_wait, "duration"), (by_arrival, "arrival")):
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
