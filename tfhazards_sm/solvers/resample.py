"""Bootstrap replicates. Workers import this module, so it stays clear of pandas and statsmodels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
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

Replicate = tuple[Array, Array, Array, float]  # effects, U, V per bin, and the surface's floor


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
        return [self._fit(Sample.of(self.spells.recounted(counts))) for counts in self._counts(seeds)]

    def _counts(self, seeds: list[np.random.SeedSequence]) -> Iterator[Array]:
        """How many calls each spell stands for, in each replicate."""
        copies, label, by_row = self.parts.copies, self.parts.label, self.parts.kind == "row"
        count, each = max(round(copies.sum()), 1), 1.0 if by_row else self.spells.counts / copies[label]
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

        for rng in map(np.random.default_rng, seeds):
            yield each * (draw(rng) if by_row else draw(rng)[label])

    def _fit(self, sample: Sample) -> Replicate | str:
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
        return solution.effects, factors.u, factors.v, solution.floor
