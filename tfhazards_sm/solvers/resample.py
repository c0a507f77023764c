"""Bootstrap replicates. Workers import this module, so it stays clear of pandas and statsmodels."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tfhazards_sm._typing import (
    Array,
)
from tfhazards_sm.errors import DataError
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.solvers.factors import Factors, align
from tfhazards_sm.solvers.sample import Sample, Settings
from tfhazards_sm.solvers.solve import solve
from tfhazards_sm.solvers.threads import one_blas_thread

Replicate = tuple[Array, Array, Array, float]  # effects, U, V per bin, and the surface's floor


@dataclass(frozen=True)
class Resampler:
    """Resamples calls or, if the spells have them, the clusters numbered in their `day`."""

    spells: Spells
    settings: Settings
    start: object
    estimate: Factors

    @classmethod
    def of(
        cls, spells: Spells, clusters: Array | None, settings: Settings, start: object, estimate: Factors
    ) -> Resampler:
        spells = replace(spells, day=clusters).collapsed(exact=clusters is None)
        return cls(spells, replace(settings, quick=True), start, estimate)

    @one_blas_thread()
    def run(self, seeds: list[np.random.SeedSequence]) -> list[Replicate | str]:
        """One replicate a seed, or the reason why it failed."""
        spells, weights = self.spells, self.spells.weights
        calls = max(round(weights.sum()), 1)
        # Drawing calls one by one beats a multinomial unless spells stand for many calls each.
        one_by_one = calls < 8 * len(spells) and not (weights % 1).any()
        owner = np.repeat(np.arange(len(spells)), weights.astype(int)) if one_by_one else None
        results = []
        for rng in map(np.random.default_rng, seeds):
            if spells.day is not None:
                clusters = int(spells.day.max()) + 1
                drawn = (
                    weights
                    * np.bincount(rng.integers(clusters, size=clusters), minlength=clusters)[spells.day]
                )
            elif owner is not None:
                chosen = rng.integers(calls, size=calls)
                drawn = np.bincount(chosen if calls == len(spells) else owner[chosen], minlength=len(spells))
            else:
                drawn = rng.multinomial(calls, weights / weights.sum())
            results.append(self._fit(Sample.of(spells.reweighted(drawn.astype(float, copy=False)))))
        return results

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
