"""Models of one cause's incidence. Their curves are minus the log of 1 less that, from each row's entry."""

from __future__ import annotations

from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.rounding import headroom
from tfhazards_sm.formula.subjects import Structure
from tfhazards_sm.quantities.base import Estimate
from tfhazards_sm.quantities.course import Target
from tfhazards_sm.quantities.rows import Prediction
from tfhazards_sm.scoring.adapters.base import Adapter, NoModel, Predictor
from tfhazards_sm.scoring.adapters.ours import Ours
from tfhazards_sm.scoring.outcomes import Outcomes
from tfhazards_sm.scoring.reading import Reading, first_given
from tfhazards_sm.scoring.steps import Forecast, aalen_johansen, as_cumulative
from tfhazards_sm.solvers.sample import Solution


def _together(readings: list[Reading], cause: int) -> Reading:
    unusable: dict[str, Array] = {}
    for reason, marked in (item for reading in readings for item in reading.unusable.items()):
        unusable[reason] = unusable.get(reason, np.False_) | marked
    events = np.array([reading.event == 1 for reading in readings])
    if (twice := events.sum(axis=0) > 1).any():
        raise DataError(f"the causes overlap: the row at position {twice.argmax()} is an event of several.")
    columns: dict[str, Any] = {each.name: first_given(readings, each.name) for each in fields(Reading)}
    rival = 1.0 * (events.any(axis=0) & ~events[cause])
    return replace(Reading(**columns), unusable=unusable, event=readings[cause].event, rival=rival)


class Incidence(Adapter):
    """A fit of ours for each cause, of which the one at this place is scored."""

    takes_zeros = True

    def __init__(
        self,
        fits: list[Fit],
        cause: int,
        frame: pd.DataFrame,
        refitting: bool = False,
        stated: Structure | None = None,
    ) -> None:
        self.members = [Ours(fit, frame, refitting, stated) for fit in fits]
        self.frame, self.target, self.fitted_rows = (
            frame,
            Target("incidence", cause),
            self.members[0].fitted_rows,
        )
        self.keeps_its_smoothing = any(member.keeps_its_smoothing for member in self.members)
        self.reading = _together([member.reading for member in self.members], cause)

    def _predict(self, solutions: list[Solution], rows: Outcomes, times: Array) -> Forecast:
        models, frame = [member.data for member in self.members], self.frame.iloc[rows.place]
        room = headroom(models[0].reader.options.duration)
        found = Prediction(models, frame, self.target, times + room, rows.entry + room)
        incidence = found.pairs.shaped(found.values(list(map(Estimate.of, solutions))))
        return Forecast(as_cumulative(incidence), from_entry=True)

    def refit(self, train: Outcomes) -> Predictor:
        return partial(self._predict, [member.solved(train) for member in self.members])

    def as_fitted(self, data: pd.DataFrame | None) -> Predictor:
        return partial(self._predict, [member.fit.solution for member in self.members])


class NoCovariates(NoModel):
    def refit(self, train: Outcomes) -> Predictor:
        return lambda rows, times: aalen_johansen(train, rows.entry, times)
