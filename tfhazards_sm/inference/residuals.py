"""Residuals of a table of counts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from tfhazards_sm._typing import Array, Panels
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.grid.risk import Risk
from tfhazards_sm.plots.diagnostics import diagnostics

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ARRIVAL_BLOCKS, DURATION_BLOCKS = 12, 20


def pearson(observed: Array, expected: Array) -> Array:
    """NaN where nothing is expected."""
    return (observed - expected) / np.sqrt(np.where(expected > 0, expected, np.nan))


def deviance(observed: Array, expected: Array) -> Array:
    """NaN where nothing is expected."""
    unit = special.kl_div(observed, np.where(expected > 0, expected, np.nan))
    return np.sign(observed - expected) * np.sqrt(2 * np.maximum(unit, 0.0))


def block_starts(expected: Array) -> tuple[Array, Array]:
    """Cut each axis into runs, so that blocks hold enough events for their residuals to mean something.

    Cuts follow an even mixture of bins and expected events: by events alone a sparse tail
    would be one block, and by bins alone many of its blocks would be empty.
    """
    shrink = min(np.sqrt(expected.sum() / (5 * ARRIVAL_BLOCKS * DURATION_BLOCKS)), 1.0)

    def starts(totals: Array, most: int) -> Array:
        share = (totals / totals.sum() + 1 / len(totals)) / 2
        if len(totals) <= most * shrink:
            return np.arange(len(totals))
        block = ((np.cumsum(share) - share / 2) * max(round(most * shrink), 2)).astype(int)
        return np.flatnonzero(np.diff(block, prepend=-1))

    return starts(expected.sum(axis=1), ARRIVAL_BLOCKS), starts(expected.sum(axis=0), DURATION_BLOCKS)


def block_sums(values: Array, starts: tuple[Array, Array]) -> Array:
    return np.add.reduceat(np.add.reduceat(values, starts[0], axis=0), starts[1], axis=1)


def martingale(fit: Fit) -> pd.Series:
    rows, spells = fit.data.rows_for("resid_martingale"), fit.data.spells_for("resid_martingale")
    pieces = spells.pieces
    residuals = pieces.event - Risk(pieces, fit.solution.effects).expected(fit.solution.hazard)
    return pd.Series(spells.mean_by_spell(residuals), rows.used_index, name="martingale")


def plot(fit: Fit, ax: Panels) -> Figure:
    observed, expected = (table / fit.settings.design_effect for table in (fit.table.counts, fit.expected))
    starts = block_starts(expected)
    blocks = deviance(block_sums(observed, starts), block_sums(expected, starts))
    margins = [pearson(observed.sum(summed), expected.sum(summed)) for summed in (0, 1)]
    return diagnostics(fit.grid, starts, blocks, margins, ax)
