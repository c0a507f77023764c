"""Spells in parts that are independent of each other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.grid.spells import Spells

FEWEST_PARTS = 5


@dataclass(frozen=True)
class Parts:
    """Each spell's cluster, day, subject or row, as a `label` from 0.

    A counted subject or row stands for several independent `copies`. The parts are `worth` fewer
    than their `count` if they differ in size.
    """

    kind: str
    label: Array
    copies: Array
    worth: float

    @classmethod
    def of(cls, spells: Spells, kind: str) -> Parts:
        names = np.arange(len(spells)) if kind == "row" else getattr(spells, kind)
        names = np.subtract(names, names.min(), dtype=np.intp)
        rows = np.bincount(names)
        label, calls = names if rows.all() else (np.cumsum(rows > 0) - 1)[names], spells.calls
        sizes = rows[rows > 0].astype(float) if calls is None else np.bincount(label, calls)
        copies = np.ones(len(sizes))
        if kind in ("subject", "row"):
            copies[label] = spells.counts
        return cls(kind, label, copies, float(sizes.sum() ** 2 / (sizes**2 / copies).sum()))

    @property
    def count(self) -> int:
        return max(round(self.copies.sum()), len(self.copies))

    @property
    def are_enough(self) -> bool:
        """To tell how much they differ."""
        return self.count >= FEWEST_PARTS and self.worth >= 3

    def of_pieces(self, pieces: Spells) -> Parts:
        points = len(pieces) // len(self.label)
        return self if points == 1 else Parts(self.kind, self.label.repeat(points), self.copies, self.worth)

    def owners(self, level: Array, count: int) -> Array:
        """For each of so many levels of a frailty, the one part that holds all its spells; or -1."""
        owner = np.full(count + 1, -1)
        owner[level] = self.label
        owner[level[owner[level] != self.label]] = -1
        return owner[1:]

    def sole_owners(self, level: Array, count: int) -> Array:
        """The `owners`, but -1 for a part that stands for several."""
        owners = self.owners(level, count)
        return np.where(self.copies[owners] == 1, owners, -1)

    def totals(self, values: Array, which: Array | slice = slice(None)) -> Array:
        """Each part's sum of one value a spell."""
        return np.bincount(self.label[which], values, len(self.copies))

    def centred(self, totals: Array) -> Array:
        """Rows of sums, one a part, centred and scaled so that their cross-product is the sandwich."""
        copies, count = self.copies[:, None], self.worth if self.kind == "day" else self.count
        return (totals - copies * (totals.sum(axis=0) / copies.sum())) * np.sqrt(count / (count - 1) / copies)
