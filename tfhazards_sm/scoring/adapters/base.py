"""What a comparison needs of any model: to read a frame, refit to some rows, and give curves for others."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable
from functools import partial

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.columns.frames import numpy_backed
from tfhazards_sm.errors import DataError, suggest
from tfhazards_sm.scoring.deviance import KEPT_SMOOTHING
from tfhazards_sm.scoring.outcomes import Outcomes
from tfhazards_sm.scoring.reading import Reading
from tfhazards_sm.scoring.steps import Forecast, kaplan_meier

Predictor = Callable[[Outcomes, Array], Forecast]  # from rows of the frame, and times
UNFITTED = "it has not been fitted, so its columns and settings are unknown."
MOST_VALUES = 2_000_000  # of step curves held at once


class Adapter(ABC):
    """A model, bound to a frame. Rows are found in the frame by their `place`.

    It is fitted to rows with no time at risk only if it `takes_zeros`. `fitted_rows` is how many rows the
    user fitted it to, if known.
    """

    reading: Reading
    takes_zeros: bool = False
    fits_as_it_predicts: bool = False
    knows_its_steps: bool = True
    keeps_its_smoothing: bool = False
    fitted_rows: int | None = None

    @abstractmethod
    def refit(self, train: Outcomes) -> Predictor:
        """The same model, of these rows. Their counts are part of the data, whatever the model knows."""

    @abstractmethod
    def as_fitted(self, data: pd.DataFrame | None) -> Predictor:
        """The model as it is. `data` are the rows of its fit, if the user gave them."""

    def caveats(self, name: str, rows: Outcomes) -> Iterable[str]:
        """How its refits to these rows may differ from what the user expects."""
        if self.fitted_rows is not None and self.fitted_rows < (count := len(np.unique(rows.place))):
            yield f"{name} was fitted to {self.fitted_rows:,} rows, but its folds are of all {count:,}."
        if self.keeps_its_smoothing:
            yield f"{name} {KEPT_SMOOTHING}"


class NoModel(Adapter):
    reading = Reading({})

    def refit(self, train: Outcomes) -> Predictor:
        return for_everyone(partial(kaplan_meier, train))

    def as_fitted(self, data: pd.DataFrame | None) -> Predictor:
        raise NotImplementedError("The reference is always made from the other folds.")


def for_everyone(curve: Callable[[Array], Forecast]) -> Predictor:
    return lambda rows, times: curve(times).scaled(np.ones(len(rows)))


def in_batches(forecast: Callable[[Array], Forecast], rows: int, steps: int) -> Forecast:
    """For a model that works out every one of its `steps` for each row that it is given the number of."""
    batches = np.array_split(np.arange(rows), min(rows * steps // MOST_VALUES + 1, rows))
    pieces = [(batch, forecast(batch)) for batch in batches]
    return Forecast.gathered((rows, pieces[0][1].stated.shape[1]), pieces)


def need_columns(frame: pd.DataFrame, names: Iterable[Hashable]) -> None:
    for name in names:
        if name not in frame:
            raise DataError(f"the rows have no column {name!r}.{suggest(str(name), frame.columns)}")


def plainly_typed(frame: pd.DataFrame) -> pd.DataFrame:
    """With a fresh index, and in the dtypes that every library knows."""
    plain = frame.reset_index(drop=True)
    for name, column in plain.items():
        if not isinstance(column.dtype, np.dtype | pd.CategoricalDtype):
            column = numpy_backed(column)
            plain[name] = column if isinstance(column.dtype, np.dtype) else column.astype(object)
    return plain


def has_gaps(frame: pd.DataFrame) -> Array:
    """The rows with a value that is missing or infinite."""
    floats = frame.select_dtypes("floating").to_numpy(float, na_value=np.nan)
    return np.asarray(frame.isna().any(axis=1).to_numpy() | np.isinf(floats).any(axis=1))


def numbers(frame: pd.DataFrame, name: Hashable | None) -> Array | None:
    return None if name is None else numpy_backed(frame[name]).to_numpy(float, na_value=np.nan)


def weights_for(train: Outcomes, reading: Reading) -> Array:
    """The model's own weights, for the share of each row that is in training; or else the counts."""
    return train.count if reading.weight is None else reading.weight[train.place] * train.share
