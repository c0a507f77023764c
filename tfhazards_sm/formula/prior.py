"""Which effects are penalized. Each such effect has a normal prior with a mean of 0."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tfhazards_sm._typing import Array

WEAK = -1  # the block of the effects whose variance is not chosen
# Its precision is worth a quarter of an event: enough for collinear columns, or a level with no events.
WEAK_PRECISION = 0.25


@dataclass(frozen=True)
class Prior:
    """The penalized columns come last among the covariates, and after them any `levels` of a frailty.

    The effects of a block share one variance, which is chosen from the data. `block` gives each penalized
    column's place among the `names` of the blocks. The levels are the last block. The variances of a
    `family` of blocks are drawn toward each other. In a resample, a level may stand for several `copies`
    of itself.
    """

    names: tuple[str, ...]
    block: Array
    family: Array
    levels: int = 0
    copies: Array | None = None

    @property
    def size(self) -> int:
        return len(self.block) + self.levels

    @property
    def blocks(self) -> Array:
        """Of the penalized columns, and then of the levels."""
        return np.r_[self.block, np.full(self.levels, len(self.names) - 1)]

    @property
    def counts(self) -> Array:
        """How many effects each stands for."""
        return np.ones(self.size) if self.copies is None else np.r_[np.ones(len(self.block)), self.copies]

    def spread(self, by_block: Array, count: int, weak: float = WEAK_PRECISION) -> Array:
        """A value for each of `count` effects. The unpenalized ones get 0."""
        return np.r_[np.zeros(count - self.size), np.r_[by_block, weak][self.blocks]]

    def precisions(self, by_block: Array, count: int) -> Array:
        """A level with no copies has no rows either, and its prior keeps it at 0."""
        return self.spread(by_block, count) * np.r_[np.ones(count - self.size), np.maximum(self.counts, 1.0)]

    def pooled(self, by_block: Array) -> Array:
        """For each block, the sum over its family."""
        return np.bincount(self.family, by_block)[self.family]

    def totals(self, by_effect: Array) -> Array:
        """The sum over each block, of a value for each effect."""
        return np.bincount(self.blocks + 1, by_effect[-self.size :], len(self.names) + 1)[1:]
