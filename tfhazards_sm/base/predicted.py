"""The part of the results that predicts, for single rows and on average."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from tfhazards_sm._typing import Data, PerRow, Times
from tfhazards_sm.base.parameters import ParameterResults
from tfhazards_sm.formula.subjects import Structure
from tfhazards_sm.inference.answers import Answers, mean_target
from tfhazards_sm.inference.contract import statsmodels_keywords
from tfhazards_sm.inference.spread import Analytic
from tfhazards_sm.prediction import PredictionResults, StandardizedResults
from tfhazards_sm.quantities.base import Estimate
from tfhazards_sm.quantities.pairs import After
from tfhazards_sm.quantities.rows import Prediction, target_of
from tfhazards_sm.quantities.times import read_times


class PredictedResults(ParameterResults):
    """A `Bootstrap` has the methods that give intervals too."""

    def _answers(self) -> Answers:
        return Answers([self.record], Analytic([self.record], self._freedom))

    @statsmodels_keywords("transform", exog="newdata")
    def predict(
        self,
        newdata: Data | None = None,
        which: str = "hazard",
        times: Times | None = None,
        conditional_after: After = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict for rows, given that they last past the start of the duration axis.

        Parameters
        ----------
        newdata : DataFrame, optional
            With the columns that the formula uses; the status is not needed. By default, the
            calls of the fit, with their waits cut at the stop. A rounded wait is at its unit's middle.
        which : {"hazard", "cumhazard", "survival", "rmst", "linear"}
            `"rmst"` is the restricted mean: the area under survival from 0, in the unit of the wait. The
            time before the start of the axis counts in full. `"linear"` is x'beta, with any offset.
        times : array_like, optional
            Durations at which to predict, in place of each row's own: numbers, or spans such as `"5y"`.
        conditional_after : time, str or array_like, optional
            Given that the row has lasted past this: a number, a span, a column's name, or one value
            a row. `times` still count from 0, and before this survival is 1.

        Returns
        -------
        Series, or with `times` a rows x times DataFrame
            NaN, with a warning, off the grid or where a value is missing.
        """
        data = self.record.data
        prediction = Prediction([data], newdata, target_of(which), read_times(times, data), conditional_after)
        return prediction.predicted([Estimate.of(self.record.solution)])

    @statsmodels_keywords("transform", exog="newdata")
    def get_prediction(
        self,
        newdata: Data | None = None,
        which: str = "hazard",
        times: Times | None = None,
        conditional_after: After = None,
    ) -> PredictionResults:
        """As `predict`, with standard errors; call `summary_frame()` on the result for intervals."""
        return self._answers().prediction(newdata, target_of(which), times, conditional_after)

    def get_standardized(
        self,
        at: Mapping[str, object] | None,
        times: Times,
        which: str = "survival",
        newdata: Data | None = None,
        contrast: str | None = None,
        *,
        id: PerRow | None = None,
        weights: PerRow | None = None,
        freq_weights: PerRow | None = None,
    ) -> StandardizedResults:
        """The mean prediction over the subjects, with some columns set to each of some values.

        The errors count the sampling of the subjects as well as the fit, and follow its clusters, days and
        weights. A subject in several rows counts once, with the covariates of its first.

        Parameters
        ----------
        at : dict or None
            A value or a list of them for each column to set, such as `{"treated": [0, 1]}`. Every
            combination is a setting, and the last column varies fastest. None leaves the rows as they are.
        times : array_like
            Numbers, or spans such as `"5y"`.
        which : {"survival", "cumhazard", "rmst"}
            As in `predict`.
        newdata : DataFrame, optional
            The rows to average over, in place of those that the fit used. No outcome is needed. A row that
            cannot be predicted under every setting is left out of all, with a warning.
        contrast : {"difference", "ratio"}, optional
            Give each later setting against the first, in place of the means themselves. A ratio to a mean
            of 0 is NaN.
        id, weights, freq_weights : array_like or str, optional
            For `newdata`, as in `evaluate`.

        Returns
        -------
        StandardizedResults
            With `summary_frame()` and `plot()`.
        """
        stated = Structure(freq_weights, weights, id)
        return self._answers().standardized(at, times, mean_target(which), newdata, contrast, stated)
