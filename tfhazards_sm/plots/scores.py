"""Plots of how well survival curves predict."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Panels
from tfhazards_sm.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = {
    "log_score": "Log score (higher is better)",
    "brier": "Brier score (lower is better)",
    "concordance": "Concordance, and AUC in open points (higher is better)",
}


def _with_errors(panel: Axes, table: pd.DataFrame, score: str, shift: float = 0.0, **style: Any) -> None:
    for place, (value, error) in enumerate(zip(table[score], table[f"{score}_se"], strict=True)):
        panel.errorbar(value, place + shift, xerr=2 * error, fmt="o", color=canvas.color(place), **style)
    best = table[score].iloc[table[f"{score}_diff"].fillna(np.inf).argmin()]
    panel.axvline(best, color=canvas.GREY, ls=":", lw=1)


def scores(table: pd.DataFrame, brier: pd.DataFrame, ax: Panels) -> Figure:
    figure, axes = canvas.panels(ax, 2, 2, (11, max(6.0, 0.7 * len(table))))
    names = [canvas.literal(name) for name in table.index]
    for panel, (score, title) in zip(axes, _TITLES.items(), strict=False):
        _with_errors(panel, table, score)
        panel.set_yticks(np.arange(len(names)), names)
        panel.set(ylim=(len(names) - 0.5, -0.5), xlabel="Bars: 2 standard errors of the gap to the best")
        panel.locator_params(axis="x", nbins=5)
        canvas.tidy(panel, title)
    _with_errors(axes[2], table, "auc", 0.25, markerfacecolor="white")
    for place, (name, values) in enumerate(zip(names, brier.T.to_numpy(), strict=True)):
        axes[3].plot(brier.index, values, ".-", color=canvas.color(place), label=" " + name)
    axes[3].set(xlabel=canvas.literal(brier.index.name), ylabel="Brier score")
    canvas.tidy(axes[3], "Brier score over time")
    canvas.legend(axes[3])
    return figure


def calibration(groups: pd.DataFrame, span: str, ax: Panels) -> Figure:
    figure, (panel,) = canvas.panels(ax, 1, 1, (5, 5))
    top = min(1.05 * groups[["predicted", "observed", "upper"]].max().max(), 1.0)
    panel.plot([0, top], [0, top], color=canvas.GREY, linestyle=":", linewidth=1)
    panel.vlines(groups["predicted"], groups["lower"], groups["upper"], color=canvas.color(0))
    panel.plot(groups["predicted"], groups["observed"], "o", color=canvas.color(0), clip_on=False)
    panel.set(
        xlim=(0, top), ylim=(0, top), xlabel="Predicted", ylabel="Observed (Kaplan-Meier, 95% interval)"
    )
    title = f"Risk {span}" + f", in {len(groups)} groups of like risk" * (len(groups) > 1)
    short = groups["cut_short"].sum()
    canvas.tidy(
        panel, title + f"\nFor {short} of {len(groups)}, only as far as the follow-up goes" * bool(short)
    )
    return figure
