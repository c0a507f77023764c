"""What a penalized term remembers of its factor, so that it can make the same columns of new rows."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError, listing, warn
from tfhazards_sm.formula.covariates import UNKNOWN, Categories, Value, as_categories, level_key


def _loosely(key: str) -> str:
    """The same for 3 and "003", for True and 1, and for a date and its midnight."""
    key = {"True": "1", "False": "0"}.get(key, key).strip().removesuffix(" 00:00:00")
    return re.sub(r"^0*(\d+)(\.0*)?$", r"\1", key)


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

    def _doubt(self, new: list[Hashable], rows: int) -> None:
        """A frailty expects new levels, but not known ones in another spelling."""
        known = {_loosely(level): level for level in self.levels or ()}
        if twins := [level for level in new if _loosely(level_key(level)) in known]:
            warn(
                f"{self.term} has the level {twins[0]!r}, which is taken as new, although the fit has "
                f"{known[_loosely(level_key(twins[0]))]!r}. If they are the same, give the column "
                "the type that it had in the fit."
            )
        elif self.kind != "frailty":
            warn(
                f"{self.term} has the level {listing(new)}, which the fit did not see. The average of the "
                f"known levels is used in {rows:,} row{'s' * (rows > 1)}."
            )

    def numbers(self, value: Value) -> Array:
        """Of each row's level: from 1, 0 if the fit did not see it, and NaN if it is missing."""
        assert self.levels is not None
        found = as_categories(self.code, value)
        places = found.places_in(self.levels)
        if (places == UNKNOWN).any():
            self._doubt(found.levels_of(places == UNKNOWN), int(np.sum(places == UNKNOWN)))
        return np.select([places == UNKNOWN, places < 0], [0.0, np.nan], places + 1.0)

    def columns(self, value: Value) -> Array:
        """NaN where the factor is missing."""
        if self.levels is None:
            return self._of_numbers(value)
        width = self.table.shape[1]
        padded = np.vstack([np.zeros(width), self.table, np.full(width, np.nan)])
        return padded[np.nan_to_num(self.numbers(value), nan=-1).astype(np.intp)]
