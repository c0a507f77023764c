"""Hazard ratios: a forest plot of the constant ones, and a panel for each curve."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Panels
from tfhazards_sm.grid.axes import DurationAxis
from tfhazards_sm.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FOREST, COEFFICIENTS, RANKED, ALONG_X, ALONG_DURATION = "forest", "coefficients", "ranked", "x", "duration"
FEW_POINTS, MOST_LABELS = 5, 20
WIDEST = 100.0  # log hazard ratio that a log axis can hold
NO_EFFECT: dict[str, Any] = {"color": canvas.GREY, "linewidth": 0.6, "linestyle": ":"}


@dataclass(frozen=True)
class Panel:
    """`table` holds log hazard ratios: `estimate`, with any `lower` and `upper`, which the `words` name."""

    kind: str
    name: str
    table: pd.DataFrame
    words: str
    caption: str = ""

    @property
    def n_labels(self) -> int:
        is_listed = self.kind in (FOREST, COEFFICIENTS) or (
            self.kind == RANKED and len(self.table) <= MOST_LABELS
        )
        return len(self.table) * is_listed


def _limits(ratios: pd.DataFrame) -> Array | None:
    return ratios[["lower", "upper"]].to_numpy() if "lower" in ratios else None


def _forest(ax: Axes, table: pd.DataFrame, as_ratios: bool) -> None:
    values, places = np.exp(table) if as_ratios else table, -np.arange(len(table))
    ax.axvline(float(as_ratios), **NO_EFFECT)
    if "lower" in values:
        ax.hlines(places, values["lower"], values["upper"], color=canvas.color(0))
    ax.plot(values["estimate"], places, "o", color=canvas.color(0))
    ax.set_yticks(places, list(map(canvas.literal, table.index)))
    ax.set(xlabel="Coefficient of the spline's basis", ylim=(0.4 - len(table), 0.6))
    if as_ratios:
        ax.set(xscale="log", xlabel="Hazard ratio")
        canvas.plain_log_ticks(ax.xaxis)


def _along_x(ax: Axes, x: Array, ratios: pd.DataFrame, label: str) -> None:
    color, limits, few = canvas.color(0), _limits(ratios), len(x) <= FEW_POINTS
    if limits is not None and few:
        ax.vlines(x, *limits.T, color=color)
    elif limits is not None:
        ax.fill_between(x, *limits.T, color=color, alpha=0.22, linewidth=0)
    ax.plot(x, ratios["estimate"].to_numpy(), "o" if few else "-", color=color, linewidth=1.4)
    ax.set_xlabel(canvas.literal(label))
    ax.margins(x=0.2 * few)
    if few:
        ax.set_xticks(x)


def _along_duration(ax: Axes, ratios: pd.DataFrame, axis: DurationAxis) -> None:
    """With more levels than colours, bands and a legend would hide the curves."""
    if ratios.index.nlevels == 1:
        canvas.curve(ax, axis, ratios["estimate"], _limits(ratios), color=canvas.color(0))
    elif len(levels := ratios.groupby(level=0, sort=False)) > len(canvas.COLORS):
        for _, own in levels:
            canvas.curve(ax, axis, own["estimate"], color=canvas.color(0), linewidth=0.6)
    else:
        for number, (_, own) in enumerate(levels):
            canvas.curve(ax, axis, own["estimate"], _limits(own), color=canvas.color(number))
        labels = [canvas.literal(level) for level, _ in levels]
        canvas.legend(ax, handles=ax.lines[-len(labels) :], labels=labels)
    canvas.along(ax, axis)


def _draw(ax: Axes, panel: Panel, axis: DurationAxis) -> None:
    table, words = panel.table.sort_values("estimate") if panel.kind == RANKED else panel.table, panel.words
    table = table if panel.kind == COEFFICIENTS else table.clip(-WIDEST, WIDEST)
    if panel.n_labels:
        _forest(ax, table, as_ratios=panel.kind != COEFFICIENTS)
        words = words.replace("band", "intervals")
    else:
        ax.axhline(1, **NO_EFFECT)
        if panel.kind == ALONG_DURATION:
            _along_duration(ax, np.exp(table), axis)
            words *= bool(ax.collections)
        elif panel.kind == RANKED:
            _along_x(ax, np.arange(1, len(table) + 1), np.exp(table), "Levels, in the order of their effects")
        else:
            _along_x(ax, table.index.to_numpy(), np.exp(table), table.index.name)
        ax.set(yscale="log", ylabel="Hazard ratio")
        canvas.plain_log_ticks(ax.yaxis)
    canvas.tidy(ax, canvas.literal(textwrap.fill(panel.name + words, 50)))
    canvas.caption(ax, panel.caption)


def effects(panels: list[Panel], axis: DurationAxis, ax: Panels) -> Figure:
    count = len(panels)
    in_one_row = count <= 3 or (ax is not None and np.size(np.array(ax, dtype=object)) > 1)
    columns = count if in_one_row else min(int(np.ceil(np.sqrt(count))), 4)
    rows, labels = -(-count // columns), max(panel.n_labels for panel in panels)
    height = max(2.0 if count == 1 and labels else 3.4, min(1 + 0.28 * labels, 150 / rows))
    figure, axes = canvas.panels(ax, rows, columns, (0.7 + 4.6 * columns, height * rows))
    for own, panel in zip(axes, panels, strict=False):
        _draw(own, panel, axis)
    for spare in axes[count:]:
        spare.remove()
    return figure
