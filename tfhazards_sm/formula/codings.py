"""What a penalized term remembers of its factor, so that it can make the same columns of new rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError, listing, warn
from tfhazards_sm.formula.covariates import UNKNOWN, Categories, Value, as_categories


@dataclass(frozen=True)
class Coding:
    """The columns of a `term`, as a `table` with a row for each of some `points` or `levels` of its factor.

    Between the points they are straight, and beyond them level. `shares` says how the data lie among them.
    Levels that are `numbered` were numbers in the data.
    """

    kind: str
    term: str
    code: str
    table: Array
    shares: Array
    points: Array | None = None
    levels: list[str] | None = None
    numbered: bool = False

    def _of_numbers(self, value: Value) -> Array:
        assert self.points is not None
        if isinstance(value, Categories):
            raise DataError(f"{self.code} was numeric in the fit, but now holds {listing(value.levels)}.")
        if value.shape[1] != 1:
            raise DataError(f"{self.code} was one column in the fit, but is now {value.shape[1]}.")
        place = np.interp(value[:, 0], self.points, np.arange(len(self.points)))
        below = np.nan_to_num(place).astype(np.intp)
        slopes = np.diff(self.table, axis=0, append=self.table[-1:])
        return self.table[below] + slopes[below] * (place - below)[:, None]

    def numbers(self, value: Value) -> Array:
        """Of each row's level: from 1, 0 if the fit did not see it, and NaN if it is missing."""
        assert self.levels is not None
        found = as_categories(self.code, value)
        places = found.places_in(self.levels)
        if self.kind != "frailty" and (places == UNKNOWN).any():
            warn(
                f"{self.term} has the level {listing(found.levels_of(places == UNKNOWN))}, which the fit did "
                f"not see. Its {np.sum(places == UNKNOWN):,} rows get the average of the known levels."
            )
        return np.select([places == UNKNOWN, places < 0], [0.0, np.nan], places + 1.0)

    def columns(self, value: Value) -> Array:
        """NaN where the factor is missing."""
        if self.levels is None:
            return self._of_numbers(value)
        width = self.table.shape[1]
        padded = np.vstack([np.zeros(width), self.table, np.full(width, np.nan)])
        return padded[np.nan_to_num(self.numbers(value), nan=-1).astype(np.intp)]
