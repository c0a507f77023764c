"""What `compare` needs of any model: to read a frame, refit to some rows, and give curves for others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError
from tfhazards_sm.scoring.evaluation import Reading
from tfhazards_sm.scoring.scores import Outcomes

MOST_CUMULATIVE = 700.0  # stands for a survival of 0
Predictor = Callable[[pd.DataFrame, Array], Array]  # from rows and times to cumulative hazards


@dataclass(frozen=True)
class Adapter:
    """`refit` takes training rows and their outcomes; those with no time at risk, only if `takes_zeros`."""

    reading: Reading
    refit: Callable[[pd.DataFrame, Outcomes], Predictor]
    takes_zeros: bool = False


def from_survival(survival: ArrayLike, rows: int, times: Array) -> Array:
    curves = np.asarray(survival, float)
    if curves.shape not in ((rows, len(times)), (len(times),)):
        raise DataError(f"its curves have shape {curves.shape}, not rows x times, {(rows, len(times))}.")
    if (curves < 0).any() or (curves > 1 + 1e-9).any() or (np.diff(curves) > 1e-6).any():
        raise DataError("its curves are not survival curves, which fall from at most 1 to at least 0.")
    return np.broadcast_to(-np.log(np.maximum(curves, np.exp(-MOST_CUMULATIVE))), (rows, len(times)))
