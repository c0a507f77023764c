"""Plots that check a fit and its rank."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from tfhazards_sm._typing import Array, Panels
from tfhazards_sm.grid.axes import Grid, axis_word
from tfhazards_sm.plots import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def diagnostics(
    grid: Grid, starts: tuple[Array, Array], blocks: Array, margins: list[Array], ax: Panels
) -> Figure:
    """Draw residuals of the blocks that begin at `starts`, then of each duration and each arrival bin."""
    figure, (mapped, normal, *rest) = canvas.panels(ax, 2, 2, (9.5, 6.6))
    up, across = grid.arrival.edges[np.r_[starts[0], -1]], grid.duration.edges[np.r_[starts[1], -1]]
    mesh = mapped.pcolormesh(across, up, np.ma.masked_invalid(blocks), cmap="RdBu_r", vmin=-4, vmax=4)
    mapped.set_facecolor("#bbbbbb")
    mapped.figure.colorbar(mesh, ax=mapped, label="Deviance residual", extend="both", pad=0.02)
    canvas.along(mapped, grid.duration)
    canvas.label_arrival(mapped.yaxis, grid.arrival)
    canvas.tidy(mapped, "Blocks of cells (red: more events than fitted)")

    ordered = np.sort(blocks[np.isfinite(blocks)])
    normal.axline((0, 0), slope=1, color=canvas.GREY, linewidth=0.8)
    normal.plot(
        special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)), ordered, ".", color=canvas.color(0)
    )
    normal.set(xlabel="Normal quantile", ylabel="Deviance residual")
    canvas.tidy(normal, "The same blocks, against a normal")

    for panel, values, what in zip(rest, margins, ("duration", "arrival"), strict=True):
        axis = getattr(grid, what)
        panel.axhspan(-2, 2, color="#eeeeee")
        panel.axhline(0, color=canvas.GREY, linewidth=0.8)
        panel.plot(canvas.middles(axis), values, ".", color=canvas.color(0))
        panel.set_ylabel("Pearson residual")
        canvas.along(panel, axis)
        canvas.tidy(panel, f"Totals by {axis_word(grid, what).lower()} bin (shaded: within 2)")
    return figure


def scree(spectrum: pd.DataFrame, residuals: pd.DataFrame, suggested_rank: int, ax: Panels) -> Figure:
    from matplotlib import ticker

    figure, (raw, residual) = canvas.panels(ax, 1, 2, (9.5, 3.4))
    shares = spectrum["share"].iloc[:15]
    raw.plot(shares.index, shares, "o-", color=canvas.color(0), markersize=4)
    raw.set(xlabel="Layer", ylabel="Share of the sum of squares", ylim=(0, None))
    raw.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    raw.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    canvas.tidy(raw, "Scree of the raw rates")

    for place, (rank, values) in enumerate(residuals.groupby(level="rank")):
        x = rank + np.linspace(-0.32, 0.32, len(values)) * (len(values) > 1)
        residual.vlines(
            x,
            values["lower"],
            values["upper"],
            color="#cccccc",
            linewidth=7,
            label="" if place else "Noise",
        )
        residual.plot(
            x,
            values["observed"],
            "o-",
            color=canvas.color(0),
            markersize=4,
            label="" if place else "Observed",
        )
    residual.set(
        xlabel="Residuals after rank",
        ylabel="Leading singular values",
        xticks=residuals.index.unique("rank"),
        ylim=(0, None),
    )
    canvas.legend(residual, loc="lower left", ncols=2)
    canvas.tidy(residual, f"Scree of the residuals (suggests rank {suggested_rank})")
    return figure


def rank_selection(table: pd.DataFrame, suggested_rank: int, folds: str, given: Panels) -> Figure:
    figure, (ax,) = canvas.panels(given, 1, 1, (5.5, 3.6))
    ax.errorbar(
        table.index,
        table["cv_diff"],
        table["cv_se"],
        fmt="o-",
        color=canvas.color(0),
        capsize=3,
        label="Cross-validated deviance, ±1 se",
    )
    for place, name in enumerate(("aic", "bic"), 1):
        ax.plot(
            table.index,
            table[name] - table[name].min(),
            ".--",
            color=canvas.color(place),
            linewidth=1,
            label=name.upper(),
        )
    ax.set(xlabel="Rank", ylabel="Excess over the best", xticks=table.index)
    canvas.legend(ax)
    canvas.tidy(ax, f"Suggested rank: {suggested_rank} ({folds})")
    return figure
