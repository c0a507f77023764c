"""Predictions and standardized means with their intervals, as statsmodels presents them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Panels
from tfhazards_sm.errors import check_alpha, left_out_text
from tfhazards_sm.plots.survival import Wording, standardized
from tfhazards_sm.quantities.scales import Interval, critical_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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

    def __init__(self, interval: Interval, labels: pd.Index, freedom: float | None) -> None:
        self._interval, self._freedom, self.row_labels = interval, freedom, labels
        self.predicted = self.predicted_mean = interval.mean
        self.se = self.se_mean = interval.error

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits, (n, 2).

        They are set on the log scale of a hazard or a ratio, and on that of the cumulative hazard behind a
        chance or a restricted mean. For a difference or x'beta they are symmetric.
        """
        check_alpha(alpha)
        return self._interval.limits(critical_value(alpha, self._freedom))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A frame with statsmodels' columns: mean, mean_se, mean_ci_lower and mean_ci_upper."""
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        return pd.DataFrame(
            values, index=self.row_labels, columns=["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        )


class StandardizedResults(PredictionResults):
    """Means over the subjects, from `get_standardized`: setting by setting, for each of `times`.

    With a contrast, they are those of each later setting against the first.

    Attributes
    ----------
    predicted_mean, se_mean : arrays
    predicted, se : arrays
        The same, under statsmodels' other names for them.
    row_labels : Index
        A level for each column of `at`, and then the `duration`.
    left_out : dict
        Counts of the rows that are not in the means, by reason.
    """

    def __init__(
        self,
        interval: Interval,
        labels: pd.Index,
        freedom: float | None,
        wording: Wording,
        left_out: dict[str, int],
    ) -> None:
        super().__init__(interval, labels, freedom)
        self._wording, self.left_out = wording, left_out

    def __repr__(self) -> str:
        counts = left_out_text(self.left_out)
        note = f"\nRows left out: {counts}" * bool(counts)
        return f"{self._wording.title}{self._wording.against}\n{self.summary_frame()}{note}"

    def plot(self, ax: Panels = None, alpha: float = 0.05) -> Figure:
        """Draw each setting's curve and pointwise band, or for few times its bars; returns the figure."""
        times = self.row_labels.get_level_values(-1).to_numpy(float)
        values = np.column_stack([times, self.predicted_mean, self.conf_int(alpha)])
        return standardized(values.reshape(len(self._wording.settings), -1, 4), self._wording, alpha, ax)
