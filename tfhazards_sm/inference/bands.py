"""The layout and the scale of confidence bands, whichever way their errors were found."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import check_alpha
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.inference.curves import curve_named
from tfhazards_sm.quantities.scales import WIDEST

COMPONENTS = ("arrival", "duration")


def layer_index(rank: int) -> pd.Index:
    return pd.RangeIndex(1, rank + 1, name="layer")


class Band:
    """One quantity, flattened row by row. Its positive entries are handled on the log scale."""

    def __init__(self, fit: Fit, what: str, alpha: float) -> None:
        check_alpha(alpha)
        grid, self.curve = fit.grid, curve_named(fit, what, (*COMPONENTS, "hazard"))
        if self.curve is not None:
            self.estimate = self.curve.at(fit.solution.effects)
            self.positive, self.index = np.zeros(len(self.estimate), bool), self.curve.index
            return
        values = {"arrival": fit.factors.u, "duration": fit.factors.v, "hazard": fit.hazard}[what]
        self.estimate = values.ravel()
        if what == "hazard":
            self.positive = np.ones(values.size, bool)
            self.index = pd.MultiIndex.from_product([grid.arrival.labels, grid.duration.labels])
        else:
            self.positive = ((np.arange(values.shape[1]) == 0) & (values > 0)).ravel()
            self.index = getattr(grid, what).labels
            if values.shape[1] > 1:
                self.index = pd.MultiIndex.from_product([self.index, layer_index(values.shape[1])])

    def errors(self, values: Array, part: slice) -> Array:
        """How far each row of values lies from that part of the estimate, on the band's scale."""
        positive, estimate = self.positive[part], self.estimate[part]
        ratio = np.maximum(values / np.where(positive, estimate, 1.0), 1e-6)
        return np.where(positive, np.log(ratio), values - estimate)

    def frame(self, below: Array | float, above: Array | float) -> pd.DataFrame:
        """The band whose limits lie at these signed distances from the estimate, on its scale."""

        def limit(distance: Array | float) -> Array:
            scaled = self.estimate * np.exp(np.clip(distance, -WIDEST, WIDEST))
            return np.where(self.positive, scaled, self.estimate + distance)

        return pd.DataFrame(
            {"estimate": self.estimate, "lower": limit(below), "upper": limit(above)}, index=self.index
        )


def largest_standardized(errors: Array, spread: Array) -> Array:
    """Each draw's largest error in standard errors, over the entries that vary at all."""
    return np.abs(errors / np.where(spread > 1e-12 * spread.max(), spread, np.inf)).max(axis=1)


def simultaneous_level(largest: Array, alpha: float, method: Literal["linear", "higher"]) -> float:
    """The level at which a pointwise band holds enough whole draws, given each one's largest error."""
    return float(np.clip(2 * special.ndtr(-np.quantile(largest, 1 - alpha, method=method)), 1e-15, alpha))
