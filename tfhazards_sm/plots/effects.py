"""Hazard ratios: a forest plot of the constant ones, and a curve for each that varies."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Panels
from tfhazards_sm.grid.axes import DurationAxis
from tfhazards_sm.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _forest(ax: Axes, table: pd.DataFrame, words: str) -> None:
    ratios, places = np.exp(table), -np.arange(len(table))
    ax.axvline(1, color=canvas.GREY, linewidth=0.6, linestyle=":")
    if "lower" in ratios:
        ax.hlines(places, ratios["lower"], ratios["upper"], color=canvas.color(0))
    ax.plot(ratios["estimate"], places, "o", color=canvas.color(0))
    ax.set_yticks(places, list(map(canvas.literal, table.index)))
    ax.set(xscale="log", xlabel="Hazard ratio", ylim=(0.4 - len(table), 0.6))
    canvas.plain_log_ticks(ax.xaxis)
    canvas.tidy(ax, "Constant effects" + words.replace("band", "intervals"))


def effects(
    table: pd.DataFrame, curves: dict[str, pd.DataFrame], axis: DurationAxis, words: str, ax: Panels
) -> Figure:
    """`table` and each of the `curves` hold log hazard ratios: `estimate`, with any `lower` and `upper`."""
    count = bool(len(table)) + len(curves)
    figure, axes = canvas.panels(
        ax, 1, count, (0.7 + 4.6 * count, max(3.4 if curves else 2.0, 1 + 0.28 * len(table)))
    )
    if len(table):
        _forest(axes.pop(0), table, words)
    for panel, (name, band) in zip(axes, curves.items(), strict=True):
        ratios = np.exp(band)
        panel.axhline(1, color=canvas.GREY, linewidth=0.6, linestyle=":")
        canvas.curve(
            panel, axis, ratios["estimate"], ratios[["lower", "upper"]].to_numpy(), color=canvas.color(0)
        )
        canvas.along(panel, axis)
        panel.set(yscale="log", ylabel="Hazard ratio")
        canvas.plain_log_ticks(panel.yaxis)
        canvas.tidy(panel, canvas.literal(name) + words)
    return figure
