"""The choice of rank by cross-validation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from tfhazards_sm._typing import Panels
from tfhazards_sm.errors import NotAvailableError, check_count
from tfhazards_sm.fit.records import Fit, GriddedData
from tfhazards_sm.fit.solving import highest_rank
from tfhazards_sm.plots.diagnostics import rank_selection
from tfhazards_sm.scoring.deviance import Folds, Refit
from tfhazards_sm.solvers.threads import one_blas_thread

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class RankSelection:
    """The outcome of `select_rank`.

    Attributes
    ----------
    table : DataFrame
        By rank: `llf`, `edf`, `aic`, `bic`, `cv_deviance`, its excess `cv_diff` over the best,
        the standard error `cv_se` of that excess, and `converged`.
    suggested_rank : int
        The lowest rank within one standard error of the best. AIC does not decide, as it takes
        calls to be independent and so rewards fitting the quirks of single days.
    folds : str
        How the data were split.
    """

    table: pd.DataFrame
    suggested_rank: int
    folds: str

    def __repr__(self) -> str:
        return f"{self.table.round(1)}\nSuggested rank: {self.suggested_rank} ({self.folds})"

    def plot(self, ax: Panels = None) -> Figure:
        """Draw each rank's cross-validated deviance, AIC and BIC above the best; returns the figure."""
        return rank_selection(self.table, self.suggested_rank, self.folds, ax)


def possible_ranks(data: GriddedData, max_rank: int) -> range:
    check_count("max_rank", max_rank)
    if data.formula.arrival is None:
        raise NotAvailableError(
            "A rank needs two axes, and the formula has only dur(). Add tod() or cohort()."
        )
    highest = min(max_rank, *data.table.grid.shape)
    check_count("max_rank", highest, most=highest_rank(data))
    return range(1, highest + 1)


@one_blas_thread()
def select_rank(fits: list[Fit], split: Folds) -> RankSelection:
    ranks = [fit.settings.rank for fit in fits]
    refits = [Refit(fit.settings) for fit in fits]
    scores = split.score(list(refits))
    for rank, refit in zip(ranks, refits, strict=True):
        refit.report(f"Rank {rank}")
    best = min(scores, key=lambda score: score.total)
    table = pd.DataFrame(
        [
            [fit.llf, fit.solution.edf, fit.aic, fit.bic, *score.against(best), fit.solution.converged]
            for fit, score in zip(fits, scores, strict=True)
        ],
        index=pd.Index(ranks, name="rank"),
        columns=["llf", "edf", "aic", "bic", "cv_deviance", "cv_diff", "cv_se", "converged"],
    )
    return RankSelection(table, int((table["cv_diff"] <= table["cv_se"]).idxmax()), split.describe())
