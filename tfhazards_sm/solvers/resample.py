"""Bootstrap replicates. Workers import this module, so it stays clear of pandas and statsmodels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tfhazards_sm._typing import (
    Array,
)
from tfhazards_sm.errors import DataError
from tfhazards_sm.grid.parts import Parts
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.solvers.factors import Factors, align
from tfhazards_sm.solvers.sample import Sample, Settings
from tfhazards_sm.solvers.solve import solve
from tfhazards_sm.solvers.threads import one_blas_thread

# The effects; U, and V per bin; the surface's floor; and the copies drawn of each level of any frailty, or
# NaN for one that was not drawn whole.
Replicate = tuple[Array, Array, Array, float, Array]


@dataclass(frozen=True)
class Resampler:
    """Resamples the parts of the spells."""

    spells: Spells
    parts: Parts
    settings: Settings
    start: object
    estimate: Factors

    @classmethod
    def of(
        cls, spells: Spells, parts: Parts, settings: Settings, start: object, estimate: Factors
    ) -> Resampler:
        # Collapsing also sorts, so that a seed draws the same rows whatever their order.
        by_row = parts.kind == "row"
        labels: dict[str, Any] = {} if by_row else {parts.kind: parts.label}
        spells = replace(spells.ungrouped(), **labels)
        spells = spells if parts.kind == "subject" else spells.collapsed(exact=by_row)
        return cls(spells, Parts.of(spells, parts.kind), replace(settings, quick=True), start, estimate)

    @one_blas_thread()
    def run(self, seeds: list[np.random.SeedSequence]) -> list[Replicate | str]:
        """One replicate a seed, or the reason why it failed."""
        return [self._fit(Sample.of(self._resample(drawn)), drawn) for drawn in self._draws(seeds)]

    @cached_property
    def _owners(self) -> Array:
        """For each level of any frailty, the part that holds it whole; or -1."""
        level, prior = self.spells.level, self.spells.prior
        if level is None or prior is None:
            return np.zeros(0, np.intp)
        return self.parts.sole_owners(level, prior.levels)

    def _resample(self, drawn: Array) -> Spells:
        """A level that is drawn twice with its part is two levels, and not one with twice the rows."""
        spells, parts = self.spells, self.parts
        if spells.prior is not None and spells.prior.levels:
            copies = np.where(self._owners < 0, 1.0, drawn[self._owners])
            spells = replace(spells, prior=replace(spells.prior, copies=copies))
        if parts.kind == "row":
            return spells.recounted(1.0 * drawn)
        return spells.recounted(spells.counts / parts.copies[parts.label] * drawn[parts.label])

    def _draws(self, seeds: list[np.random.SeedSequence]) -> Iterator[Array]:
        """How often each part is drawn, in each replicate."""
        copies = self.parts.copies
        count = max(round(copies.sum()), 1)
        # Drawing one by one beats a multinomial unless the parts stand for many copies each.
        one_by_one = count < 8 * len(copies) and not (copies % 1).any()
        owner = (
            np.repeat(np.arange(len(copies)), copies.astype(int))
            if one_by_one and count > len(copies)
            else None
        )

        def draw(rng: np.random.Generator) -> Array:
            if not one_by_one:
                return rng.multinomial(count, copies / copies.sum())
            chosen = rng.integers(count, size=count)
            return np.bincount(chosen if owner is None else owner[chosen], minlength=len(copies))

        return map(draw, map(np.random.default_rng, seeds))

    def _fit(self, sample: Sample, drawn: Array) -> Replicate | str:
        if not sample.events.any():
            return "no events"
        effects = sample.effects
        if effects is not None and (
            effects.degenerate_column() is not None or effects.divergent_columns().size
        ):
            return "an effect could not be estimated"
        try:
            solution = solve(sample, self.settings, self.start)
        except DataError:
            return "numerical breakdown"
        if not solution.converged:
            return "did not converge"
        factors = align(solution.left, solution.right, self.estimate)
        copies = np.where(self._owners < 0, np.nan, drawn[self._owners])
        return solution.effects, factors.u, factors.v, solution.floor, copies
