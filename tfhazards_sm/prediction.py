"""Predictions with their intervals, as statsmodels presents them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import check_alpha
from tfhazards_sm.inference.analytic import layer_errors
from tfhazards_sm.quantities.rows import Prediction
from tfhazards_sm.quantities.scales import critical_value
from tfhazards_sm.solvers.sample import Solution


class PredictionResults:
    """Predictions with their standard errors, from `get_prediction`.

    Attributes
    ----------
    predicted_mean, se_mean : arrays
        One value a row, or row by row for each of `times`.
    predicted, se : arrays
        The same, under statsmodels' other names for them.
    row_labels : Index
    """

    def __init__(self, prediction: Prediction, solution: Solution, freedom: float | None) -> None:
        self._freedom = freedom
        self._survival, self._linear = prediction.which == "survival", prediction.which == "linear"
        self.row_labels = prediction.index
        if prediction.times is not None:
            self.row_labels = pd.MultiIndex.from_product([prediction.index.to_flat_index(), prediction.times])
        self._value = prediction.shaped(prediction.value).ravel()
        self._error = prediction.shaped(prediction.standard_errors(solution, layer_errors(solution))).ravel()
        self.predicted_mean = np.exp(-self._value) if self._survival else self._value
        self.se_mean = self._error * self.predicted_mean if self._survival else self._error
        self.predicted, self.se = self.predicted_mean, self.se_mean

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits, (n, 2), set on the log scale of the (cumulative) hazard."""
        check_alpha(alpha)
        if self._linear:
            return self._value[:, None] + np.outer(self._error, [-1, 1]) * critical_value(
                alpha, self._freedom
            )
        relative = self._error / np.where(self._value == 0, 1.0, self._value)
        spread = np.minimum(critical_value(alpha, self._freedom) * relative, 300.0)
        limits = self._value[:, None] * np.exp(np.outer(spread, [-1, 1]))
        return np.exp(-limits[:, ::-1]) if self._survival else limits

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A frame with statsmodels' columns: mean, mean_se, mean_ci_lower and mean_ci_upper."""
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        return pd.DataFrame(
            values, index=self.row_labels, columns=["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        )
