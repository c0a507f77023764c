"""Screes: the paper's, of the raw rates, and one of residuals that can decide a rank."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Panels, Seed
from tfhazards_sm.errors import check_alpha, warn
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.inference.rank import possible_ranks
from tfhazards_sm.inference.residuals import block_starts, block_sums
from tfhazards_sm.plots import diagnostics
from tfhazards_sm.solvers.sample import Sample
from tfhazards_sm.solvers.solve import solve
from tfhazards_sm.solvers.threads import one_blas_thread

if TYPE_CHECKING:
    from matplotlib.figure import Figure


SIMULATIONS = 500
LEADING = 5


@dataclass(frozen=True, repr=False, eq=False)
class Scree:
    """The outcome of `scree`.

    Attributes
    ----------
    table : DataFrame
        By rank: that `singular_value` of the raw rates and its `share` of their sum of squares;
        the leading singular value of the `residual` after that rank, the `threshold` that noise
        stays under, and the `pvalue`.
    raw : DataFrame
        All the singular values of the raw rates, with `share` and `cumulative_share`. Cells
        without exposure take the pooled rate of their duration bin.
    residuals : DataFrame
        By rank and position: the leading singular values of the residuals (`observed`), and
        the simulated band (`lower`, `upper`).
    suggested_rank : int
        The lowest rank whose residuals look like noise; if none does, the highest tried.
    """

    table: pd.DataFrame
    raw: pd.DataFrame
    residuals: pd.DataFrame
    suggested_rank: int

    def __repr__(self) -> str:
        return f"{self.table.round(3)}\nSuggested rank: {self.suggested_rank}"

    def plot(self, ax: Panels = None) -> Figure:
        """Draw the raw scree and the residual scree, on two axes; returns the figure."""
        return diagnostics.scree(self.raw, self.residuals, self.suggested_rank, ax)


def _raw_scree(events: Array, exposure: Array) -> pd.DataFrame:
    pooled = events.sum(axis=0) / np.maximum(exposure.sum(axis=0), 1e-300)
    values = np.linalg.svd(
        np.where(exposure > 0, events / np.maximum(exposure, 1e-300), pooled), compute_uv=False
    )
    share = values**2 / (values**2).sum()
    index = pd.RangeIndex(1, len(values) + 1, name="rank")
    return pd.DataFrame(
        {"singular_value": values, "share": share, "cumulative_share": share.cumsum()}, index=index
    )


def _residual_values(observed: Array, expected: Array) -> Array:
    """Singular values of the Pearson residuals of a stack of tables, once their margins are matched.

    A misfit of whole rows or columns is a matter of smoothing, and no reason for another layer.
    """
    fitted = np.broadcast_to(expected, observed.shape).copy()
    for axis in (1, 2) * 5:
        fitted *= observed.sum(axis, keepdims=True) / np.maximum(fitted.sum(axis, keepdims=True), 1e-300)
    values = np.linalg.svd((observed - fitted) / np.sqrt(np.maximum(fitted, 1e-12)), compute_uv=False)
    return values[:, : max(min(LEADING, min(expected.shape) - 1), 1)].round(9)


@one_blas_thread()
def scree(fit: Fit, max_rank: int, alpha: float, seed: Seed) -> Scree:
    check_alpha(alpha)
    ranks = possible_ranks(fit.data, max_rank)
    if fit.data.census and fit.data.census.weighted:
        warn("The scree can take uneven sampling weights for another layer; model.select_rank() does not.")
    # With covariates, their effects are held at the estimate, so that tables are enough.
    effect = fit.settings.design_effect
    events, time = fit.table.counts / effect, fit.weighted_time / effect
    rng, starts = np.random.default_rng(seed), block_starts(fit.expected / effect)
    observed = block_sums(events, starts)
    frames, pvalues = {}, []
    for rank in ranks:
        solution = fit.solution
        if rank != fit.settings.rank:
            solution = solve(
                Sample(events, time), replace(fit.settings.at_rank(rank), quick=True, design_effect=1.0)
            )
        expected = block_sums(time * solution.hazard, starts)
        seen = _residual_values(observed[None], expected)[0]
        simulated = _residual_values(rng.poisson(expected, (SIMULATIONS, *expected.shape)), expected)
        lower, upper = np.quantile(simulated, [alpha, 1 - alpha], axis=0)
        frames[rank] = pd.DataFrame(
            {"observed": seen, "lower": lower, "upper": upper}, index=range(1, len(seen) + 1)
        )
        pvalues.append((1 + (simulated[:, 0] >= seen[0]).sum()) / (1 + SIMULATIONS))
    residuals = pd.concat(frames, names=["rank", "position"])
    leading = residuals.xs(1, level="position")
    raw = _raw_scree(fit.table.counts, fit.table.time * fit.width)
    table = raw.iloc[: len(ranks), :2].assign(
        residual=leading["observed"], threshold=leading["upper"], pvalue=pvalues
    )
    enough = table["residual"] <= table["threshold"]
    if not enough.any():
        warn(
            f"No rank up to {ranks[-1]} leaves residuals that look like independent noise. Calls that share "
            "a day's queue can cause that; model.select_rank() allows for it."
        )
    return Scree(table, raw, residuals, int(enough.idxmax()) if enough.any() else ranks[-1])
