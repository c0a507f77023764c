"""A user's function of (train, test, times), which returns survival, or an incidence, as rows x times."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError, warn
from tfhazards_sm.scoring.adapters.base import Adapter, Predictor
from tfhazards_sm.scoring.outcomes import Outcomes
from tfhazards_sm.scoring.reading import Reading
from tfhazards_sm.scoring.steps import Forecast, from_steps

_POINTS = 40  # at which a function is asked for its curves, so that any steps show


def _cumulative(given: ArrayLike, rows: int, times: Array, of_a_cause: bool) -> Array:
    curves = 1 - np.asarray(given, float) if of_a_cause else np.asarray(given, float)
    if curves.shape not in ((rows, len(times)), (len(times),)):
        raise DataError(f"its curves have shape {curves.shape}, not rows x times, {(rows, len(times))}.")
    if (curves < 0).any() or (curves > 1 + 1e-9).any() or (np.diff(curves) > 1e-6).any():
        if of_a_cause:
            raise DataError("its curves are not incidences, which rise from at least 0 to at most 1.")
        raise DataError("its curves are not survival curves, which fall from at most 1 to at least 0.")
    with np.errstate(divide="ignore"):
        return np.maximum.accumulate(-np.log(np.minimum(np.atleast_2d(curves), 1.0)), axis=1)


class Function(Adapter):
    reading = Reading({})
    fits_as_it_predicts = True
    knows_its_steps = False

    def __init__(self, function: Callable[..., ArrayLike], frame: pd.DataFrame, of_a_cause: bool) -> None:
        self.function, self.frame, self.of_a_cause = function, frame, of_a_cause

    def _frame_of(self, rows: Outcomes) -> pd.DataFrame:
        """A column of counts holds these rows' share of them."""
        frame = self.frame.iloc[rows.place]
        if (rows.share == 1).all():
            return frame
        frame = frame.copy()
        for name, column in frame.select_dtypes("number").items():
            if np.allclose(column.to_numpy(float, na_value=np.nan) * rows.share, rows.count):
                frame[name] = rows.count.astype(np.int64)
        return frame

    def _predict(self, train: pd.DataFrame | None, rows: Outcomes, times: Array) -> Forecast:
        between = np.linspace(times[:-1], times[1:], max(_POINTS // len(times), 1), endpoint=False)
        points = np.union1d(between, times)
        found = _cumulative(
            self.function(train, self._frame_of(rows), points.copy()), len(rows), points, self.of_a_cause
        )
        if self.of_a_cause and ((found > 1e-6) & (points <= rows.entry[:, None]))[rows.opens].any():
            warn(
                "Its incidence is above 0 where some rows begin to be scored. It should be given that the "
                "row is still at risk then: after its entry, the start of the axis, and any duration of 0."
            )
        with np.errstate(invalid="ignore"):
            has_steps = not (np.diff(found) > 0).all() or np.isinf(found).any()
            forecast = (
                from_steps(points, found, times) if has_steps else Forecast(found[:, np.isin(points, times)])
            )
        return replace(forecast, from_entry=self.of_a_cause).scaled(np.ones(len(rows)))

    def refit(self, train: Outcomes) -> Predictor:
        return partial(self._predict, self._frame_of(train))

    def as_fitted(self, data: pd.DataFrame | None) -> Predictor:
        return partial(self._predict, data)
