"""Counts of the calls that arrived, by day, and of those left out."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.grid.axes import Grid
from tfhazards_sm.grid.survey import CHUNK
from tfhazards_sm.text.spans import DAY


@dataclass(frozen=True)
class Daily:
    """The `counts` (days, m) of the arrivals by bin, on each of the `days` since 1970 that had any."""

    days: Array
    counts: Array

    @classmethod
    def of(cls, day: Array, row: Array, weight: Array | None, m: int) -> Daily:
        if len(day) and (span := int(day.max() - day.min()) + 1) * m <= 4 * CHUNK:
            days, place = day.min() + np.arange(span), day - day.min()
        else:
            days, place = np.unique(day, return_inverse=True)
        counts = np.bincount(place * m + row, weight, len(days) * m).reshape(-1, m).astype(float)
        seen = counts.any(axis=1) if weight is None else np.bincount(place, minlength=len(days)) > 0
        return cls(days[seen], counts[seen])

    def __add__(self, other: Daily) -> Daily:
        days = np.union1d(self.days, other.days)
        counts = np.zeros((len(days), self.counts.shape[1]))
        for part in (self, other):
            counts[np.searchsorted(days, part.days)] += part.counts
        return Daily(days, counts)


def covered(days: Array, edges: Array, first_date: int, last_date: int) -> Array:
    """Which bins (days, m) of some days a log covers.

    It is taken to cover whole dates, so of days that pass midnight the first and last may be seen in part.
    """
    date = days[:, None] + (edges[:-1] >= DAY)
    return (date >= first_date) & (date <= last_date)


@dataclass(frozen=True)
class Tally:
    """What the spells do not tell: the calls left out, and those that arrived, waiting or not.

    `daily` is kept for a time of day with dates. For a range that wraps past midnight, `dates`
    holds the calendar dates too. `waits_off_axis` counts the calls that only their arrival kept out.
    """

    excluded: dict[str, float]
    arrivals: Array | float = 0.0
    daily: Daily | None = None
    dates: frozenset[int] = frozenset()
    events_past_stop: float = 0.0
    waits_off_axis: float = 0.0

    def __add__(self, other: Tally) -> Tally:
        excluded = Counter(self.excluded)
        excluded.update(other.excluded)
        daily = self.daily + other.daily if self.daily and other.daily else self.daily or other.daily
        return Tally(
            dict(excluded),
            self.arrivals + other.arrivals,
            daily,
            self.dates | other.dates,
            self.events_past_stop + other.events_past_stop,
            self.waits_off_axis + other.waits_off_axis,
        )

    def observed(self, grid: Grid) -> Daily | None:
        """The daily counts, NaN where a bin was not observed."""
        if self.daily is None or not self.dates:
            return self.daily
        seen = covered(self.daily.days, grid.arrival.edges, min(self.dates), max(self.dates))
        return Daily(self.daily.days, np.where(seen, self.daily.counts, np.nan))
