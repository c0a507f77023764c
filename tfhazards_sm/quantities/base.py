"""What a quantity must give, for either the delta method or the bootstrap to find its errors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.formula.design import Design
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.solvers.delta import Slopes
from tfhazards_sm.solvers.sample import Solution


class Estimate(NamedTuple):
    """The `hazard` per bin at x = 0, and the `effects`.

    A replicate has the `copies` that it drew of each level of a frailty; NaN if that was not drawn whole.
    """

    hazard: Array
    effects: Array
    copies: Array | None = None

    @classmethod
    def of(cls, solution: Solution) -> Estimate:
        return cls(solution.hazard, solution.effects)


class Quantity(Protocol):
    """Some numbers that depend on a fit of each cause."""

    def values(self, estimates: list[Estimate]) -> Array: ...

    def slopes(self, solutions: list[Solution]) -> Iterator[list[Slopes]]:
        """By each fit, for a batch of the values at a time."""

    def levels(self, cause: int) -> Array:
        """Those of one fit's frailty, from 1, whose own effects the values depend on."""


@dataclass(frozen=True)
class Covariates:
    """Some rows as one fit sees them: their columns `x`, any `offset`, and their arrival bins."""

    x: Array
    offset: Array | None
    row: Array

    @classmethod
    def of(cls, spells: Spells) -> Covariates:
        x = spells.x if spells.level is None else np.column_stack([spells.x, spells.level])
        return cls(x, spells.offset, spells.cell // spells.shape[1])

    def take(self, which: Array | slice) -> Covariates:
        return Covariates(self.x[which], None if self.offset is None else self.offset[which], self.row[which])

    @property
    def known(self) -> Array:
        return ~np.isnan(self.x.sum(axis=1) + (0.0 if self.offset is None else self.offset))

    def linear(self, design: Design, effects: Array) -> Array:
        return design.linear(self.x, self.offset, effects)

    def risk(self, design: Design, effects: Array) -> Array:
        """The relative risk, kept finite."""
        return np.exp(np.minimum(self.linear(design, effects), 690.0))
