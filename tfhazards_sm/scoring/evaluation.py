"""One fit's scores on rows of data."""

from __future__ import annotations

import pandas as pd

from tfhazards_sm._typing import Data, Times
from tfhazards_sm.columns.frames import as_frame
from tfhazards_sm.errors import warn
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.rows import NO_WEIGHT
from tfhazards_sm.formula.subjects import Structure
from tfhazards_sm.grid.binning import EMPTY
from tfhazards_sm.scoring.adapters.ours import Ours
from tfhazards_sm.scoring.outcomes import Outcomes
from tfhazards_sm.scoring.reading import Common, in_common, left_out_text
from tfhazards_sm.scoring.schedule import Curves
from tfhazards_sm.scoring.scorer import Scorer
from tfhazards_sm.solvers.threads import one_blas_thread


def curves_of(
    fit: Fit, newdata: Data, times: Times | None, stated: Structure
) -> tuple[Common, Outcomes, Curves]:
    """For the rows that the fit can score, with a warning that counts any others."""
    frame = as_frame(newdata)
    adapter = Ours(fit, frame, stated=stated)
    common = in_common({"the fit": adapter.reading}, frame, times)
    # Rows with no weight, or no time at risk between the start and the horizon, have nothing to score.
    if any(
        not reason.startswith(("duration of", "entry at", NO_WEIGHT, EMPTY)) for reason in common.left_out
    ):
        warn(f"Left out: {left_out_text(common.left_out)}.")
    rows = common.to_score(common.rows.count)
    return (
        common,
        rows,
        common.schedule.read(adapter.as_fitted(None)(rows, common.schedule.grid).stated, rows),
    )


@one_blas_thread()
def evaluate(fit: Fit, newdata: Data, times: Times | None, stated: Structure) -> pd.Series:
    common, rows, curves = curves_of(fit, newdata, times, stated)
    card = Scorer(rows, common.schedule, [curves], common.rounded).score(curves, None, refitted=False)
    return pd.Series({name: score.value for name, score in card.scores.items()})
