"""One fit's scores on rows of data."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from tfhazards_sm._typing import Data, Times
from tfhazards_sm.columns.frames import as_frame
from tfhazards_sm.errors import left_out_text, warn
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.rows import NO_WEIGHT
from tfhazards_sm.formula.subjects import Structure
from tfhazards_sm.grid.binning import EMPTY
from tfhazards_sm.scoring.adapters.base import Adapter
from tfhazards_sm.scoring.adapters.incidence import Incidence
from tfhazards_sm.scoring.adapters.ours import Ours
from tfhazards_sm.scoring.competing import CompetingScorer
from tfhazards_sm.scoring.contest import with_curves
from tfhazards_sm.scoring.outcomes import Outcomes
from tfhazards_sm.scoring.reading import Common, in_common
from tfhazards_sm.scoring.schedule import Curves
from tfhazards_sm.scoring.scorer import Entry, Scorer
from tfhazards_sm.solvers.threads import one_blas_thread

_NAME = "the fit"
# Rows with no weight, or no time at risk between the start and the horizon, have nothing to score.
_NO_LOSS = ("duration of", "entry at", NO_WEIGHT, EMPTY)


def _curves_from(
    adapter: Adapter, frame: pd.DataFrame, times: Times | None, closely: bool = False
) -> tuple[Common, Outcomes, Curves]:
    common = in_common({_NAME: adapter.reading}, frame, times)
    rows = common.to_score(common.rows.count)
    if closely:
        common = replace(common, schedule=common.schedule.closer(rows.entry.min(), common.rounded))
    forecast = adapter.as_fitted(None)(rows, common.schedule.grid)
    curves = common.schedule.read(forecast.stated, rows, forecast.from_entry)
    rows, entries, without_curves = with_curves(rows, {_NAME: Entry(curves)})
    left_out = common.left_out + without_curves
    if any(not reason.startswith(_NO_LOSS) for reason in left_out):
        warn(f"Left out: {left_out_text(left_out)}.")
    return common, rows, entries[_NAME].curves


def curves_of(
    fit: Fit, newdata: Data, times: Times | None, stated: Structure, closely: bool = False
) -> tuple[Common, Outcomes, Curves]:
    """For the rows that the fit can score, with a warning that counts any others."""
    frame = as_frame(newdata)
    return _curves_from(Ours(fit, frame, stated=stated), frame, times, closely)


def _scores(kind: type[Scorer], common: Common, rows: Outcomes, curves: Curves) -> pd.Series:
    card = kind(rows, common.schedule, [curves], common.rounded).score(Entry(curves))
    return pd.Series({name: score.value for name, score in card.scores.items()})


@one_blas_thread()
def evaluate(fit: Fit, newdata: Data, times: Times | None, stated: Structure) -> pd.Series:
    return _scores(Scorer, *curves_of(fit, newdata, times, stated))


@one_blas_thread()
def evaluate_incidence(
    fits: list[Fit], cause: int, newdata: Data, times: Times | None, stated: Structure
) -> pd.Series:
    frame = as_frame(newdata)
    return _scores(CompetingScorer, *_curves_from(Incidence(fits, cause, frame, stated=stated), frame, times))
