"""The curves of a Cox model of any library, from its relative risks."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.scoring.adapters.base import Predictor
from tfhazards_sm.scoring.outcomes import Outcomes
from tfhazards_sm.scoring.steps import Forecast, breslow


def cox_curves(
    train: Outcomes,
    linear: Array,
    strata: Array,
    describe: Callable[[Array], tuple[Array, Array]],
    joined_at: Array | None = None,
) -> Predictor:
    """Breslow's baseline in each stratum of the training rows, whose `linear` predictors these are.

    `describe` gives the same two things for places in the frame. A new stratum has no curve.
    """
    center, members = linear.mean(), pd.Series(strata).groupby(strata).indices

    def predict(rows: Outcomes, times: Array) -> Forecast:
        new_linear, new_strata = describe(rows.place)
        pieces = []
        for stratum, new in pd.Series(new_strata).groupby(new_strata).indices.items():
            if (old := members.get(stratum)) is not None:
                baseline = breslow(train.take(old), np.exp(linear[old] - center), times, joined_at)
                pieces.append((new, baseline.scaled(np.exp(new_linear[new] - center))))
        return Forecast.gathered((len(rows), len(times)), pieces)

    return predict


def _aliased(x: Array) -> Array:
    """The columns that are constant, or made of those before them."""
    centred = (x - x.mean(axis=0)) / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    products, aliased = centred.T @ centred / len(x), np.ones(x.shape[1], bool)
    for column in range(x.shape[1]):
        if products[column, column] > 1e-10:
            aliased[column] = False
            products -= np.outer(products[column], products[column] / products[column, column])
    return aliased


def estimable(x: Array, all_rows: Array, penalized: bool = False) -> Array:
    """The columns to keep in a fold that holds out a whole level. Its rows get no effect, as in our fits."""
    lost = np.ptp(x, axis=0) == 0 if penalized else _aliased(x)
    if lost.any():
        lost &= np.ptp(all_rows, axis=0) > 0 if penalized else ~_aliased(all_rows)
    return ~lost
