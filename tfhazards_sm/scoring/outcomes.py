"""What happened to each row, and who was at risk when."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from tfhazards_sm._typing import Array


@dataclass(frozen=True)
class Outcomes:
    """Rows that are each at risk in (entry, time]. Those that carry each other on are a path.

    Attributes
    ----------
    weight, count : (n,) arrays
        What the row weighs in a score, and how many like subjects it stands for.
    share : (n,) array
        What share those are of the subjects that the user's row counts.
    continued : (n,) bool array
        Whether the next row carries this one on. An event ends a path, so a recurrence has its own.
    place, part, fold : (n,) int arrays
        The row's position in the user's frame, its independent part, and the fold that holds it out.
    rival : (n,) bool array
        Whether the row ends by a competing cause, which is no censoring.
    """

    entry: Array
    time: Array
    event: Array
    weight: Array
    count: Array
    share: Array
    continued: Array
    place: Array
    part: Array
    fold: Array
    rival: Array

    @classmethod
    def of(cls, entry: Array | None, time: Array, event: Array, weight: Array | None = None) -> Outcomes:
        """Rows that each stand alone."""
        size = len(time)
        return cls(
            np.zeros(size) if entry is None else np.asarray(entry, float),
            np.asarray(time, float),
            np.asarray(event, bool),
            np.ones(size) if weight is None else np.asarray(weight, float),
            count=np.ones(size),
            share=np.ones(size),
            continued=np.zeros(size, bool),
            place=np.arange(size),
            part=np.arange(size),
            fold=np.zeros(size, int),
            rival=np.zeros(size, bool),
        )

    @classmethod
    def concatenate(cls, pieces: list[Outcomes]) -> Outcomes:
        return cls(*(np.concatenate([getattr(rows, each.name) for rows in pieces]) for each in fields(cls)))

    def __len__(self) -> int:
        return len(self.time)

    def take(self, which: Array | slice) -> Outcomes:
        return Outcomes(*(getattr(self, each.name)[which] for each in fields(self)))

    def recounted(self, count: Array) -> Outcomes:
        """Each row standing for this many subjects instead. Those left with none are dropped."""
        ratio = count / self.count
        return replace(self, weight=self.weight * ratio, count=count, share=self.share * ratio).take(
            count > 0
        )

    def repeated(self) -> Outcomes:
        """A row for each subject counted."""
        rows = self.take(np.arange(len(self)).repeat(self.count.astype(int)))
        return rows.recounted(np.ones(len(rows)))

    @cached_property
    def opens(self) -> Array:
        """Whether the row is the first of its path."""
        return ~np.roll(self.continued, 1)

    @cached_property
    def first(self) -> Array:
        """The first row of each row's path."""
        return np.flatnonzero(self.opens)[np.cumsum(self.opens) - 1]

    @property
    def lost(self) -> Array:
        """Whether the row ends by censoring."""
        return ~self.event & ~self.rival & ~self.continued

    def joined(self, with_next: Array) -> Outcomes:
        """With each marked row and the next as one."""
        starts, ends = self.take(~np.roll(with_next, 1)), self.take(~with_next)
        return replace(starts, time=ends.time, event=ends.event, continued=ends.continued, rival=ends.rival)

    def until(self, horizon: float) -> Outcomes:
        """As they stand at this time, when those still followed are not lost."""
        beyond = self.time > horizon
        entry, time = np.minimum(self.entry, horizon), np.minimum(self.time, horizon)
        return replace(
            self,
            entry=entry,
            time=time,
            event=self.event & ~beyond,
            rival=self.rival & ~beyond,
            continued=self.continued | beyond,
        )

    def lost_before_the_events(self) -> Outcomes:
        """Each censored row leaves before the events of its rounded unit, unless follow-up ends there."""
        moved = self.lost & (self.time < self.time.max())
        earlier = (np.maximum(self.entry, self.time - 1) + self.time) / 2
        return replace(self, time=np.where(moved, earlier, self.time))

    def quantiles(self, values: Array, shares: Array) -> Array:
        """The least of one value a row at which each share of the weight is reached."""
        order = np.argsort(values)
        reached = np.cumsum(self.weight[order]) / self.weight.sum()
        return values[order][np.searchsorted(reached, shares - 1e-10)]


class RiskSets:
    """The weight at risk, of events and of losses at each distinct exit, and at any `also` times.

    A row is at risk at `times[begins:ends + 1]`.
    """

    def __init__(self, rows: Outcomes, also: Array | None = None) -> None:
        self.rows = rows
        self.times, places = np.unique(np.r_[rows.time, () if also is None else also], return_inverse=True)
        self.begins, self.ends = np.searchsorted(self.times, rows.entry, "right"), places[: len(rows)]
        self.at_risk = self.summed(rows.weight)
        self.events, self.losses = self.ending(rows.weight * rows.event), self.ending(rows.weight * rows.lost)

    def ending(self, values: Array) -> Array:
        """Sums of one value a row, over the rows that end at each time."""
        return np.bincount(self.ends, values, len(self.times))

    def summed(self, values: Array) -> Array:
        """Sums of one value a row, over the rows at risk at each time."""
        entering = np.bincount(self.begins, values, len(self.times) + 1)[1:]
        # From the last time backwards, so that the small risk sets at the end keep their precision.
        return np.cumsum((self.ending(values) - entering)[::-1])[::-1]

    def while_at_risk(self, values: Array) -> Array:
        """Sums of one value a time, over the times at which each row is at risk."""
        running = np.r_[0.0, np.cumsum(values)]
        return running[self.ends + 1] - running[self.begins]

    @property
    def chances(self) -> Array:
        """Of the event at each time, for those at risk."""
        return _share(self.events, self.at_risk)

    @property
    def chances_of_loss(self) -> Array:
        """Of censoring at each time, for those who outlast its events."""
        return _share(self.losses, self.at_risk - self.events)

    @property
    def breaks(self) -> Array:
        """The times past which none of those at risk is followed."""
        ended = self.events + self.losses
        return self.times[(ended > 0) & (_share(ended, self.at_risk) == 1)]

    def cumulative_hazard(self) -> Array:
        """Minus the log of Kaplan-Meier's curve.

        Where all at risk have the event, half a subject is taken to be left. Otherwise the curve would be
        0 from there on, and could say nothing of those who enter later.
        """
        chances, counted = self.chances, self.ending(self.rows.count * self.rows.event)
        return -np.cumsum(np.log1p(-np.where(chances < 1, chances, counted / (counted + 0.5))))


def _share(some: Array, whole: Array) -> Array:
    """Exactly 1 where only rounding tells them apart."""
    share = np.divide(some, whole, out=np.zeros(len(some)), where=some > 0)
    return np.where(share < 1 - 1e-9, share, 1.0)


@dataclass(frozen=True)
class Score:
    """A value, and how far each row moves it; these add to 0, and give its standard error.

    `slack` is how far the value would move if rounded censoring came after all the events of its unit.
    """

    value: float
    influence: Array
    slack: float = 0.0
