"""Means of predictions over a population, and contrasts between its settings."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from tfhazards_sm._typing import Array
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.quantities.base import Covariates, Estimate
from tfhazards_sm.quantities.course import Course, Target
from tfhazards_sm.quantities.mean_slopes import SlopeSums, stacked
from tfhazards_sm.quantities.population import Population
from tfhazards_sm.quantities.sampling import SamplingVariance
from tfhazards_sm.quantities.stretches import Stretches
from tfhazards_sm.solvers.delta import Slopes
from tfhazards_sm.solvers.sample import Solution

MOST_CELLS = 50_000  # of rows times stretches, so that temporaries stay in the cache
AT_ONCE = 1e7  # a hazard that ends a row as its stretch begins; the slopes of a higher one have no digits


class Mean:
    """The mean of a quantity over a population, for each setting and time; or a `contrast` with the first.

    `kind` is that of the parts that the errors allow for. For each fit with a frailty whose levels the
    population is a sample of, `sampled` marks those.
    """

    def __init__(
        self,
        fits: list[Fit],
        population: Population,
        target: Target,
        times: Array,
        kind: str | None,
        contrast: str | None = None,
    ) -> None:
        self.target, self.contrast, self._axis = target, contrast, fits[0].grid.duration
        self._origin = float(self._axis.start) if target.which == "rmst" else 0.0
        self._fitted = [fit.data.reader.design for fit in fits]
        self.parts = population.parts(kind, self._fitted)
        self.sampled = [self._sampled_levels(population, cause) for cause in range(len(fits))]
        self.population, self._part, self._copies = self._merged(population)
        curves = len(self.population) * len(population.settings) * len(fits)
        self.stretches = Stretches.of(fits, target.which, times, curves)
        self._designs = [self.stretches.design_of(fit) for fit in fits]

    def _merged(self, population: Population) -> tuple[Population, Array, Array]:
        return population.merged(self.parts)

    def _sampled_levels(self, population: Population, cause: int) -> Array | None:
        """Marks for the levels of a fit's frailty that are drawn whole with one of the population's parts."""
        design = self._fitted[cause]
        if self.parts.kind != "cluster" or (level := population.levels(cause, design)) is None:
            return None
        return self.parts.owners(level, len(design.effect_names) - len(design.names)) >= 0

    def _batches(self) -> Iterator[slice]:
        step = max(MOST_CELLS // len(self.stretches.ends), 16)
        return (slice(first, first + step) for first in range(0, len(self.population), step))

    def _course(self, batch: slice, hazards: list[Array]) -> Course:
        return Course(self.target, hazards, self.stretches.lengths, self._axis.zero_bin)

    def _courses(
        self, batch: slice, surfaces: list[Array], effects: list[Array]
    ) -> Iterator[tuple[list[Covariates], list[Array], Course]]:
        """For each setting: the rows and their relative risks by fit, and their course."""
        for setting in self.population.settings:
            rows = [each.take(batch) for each in setting]
            risks = [
                own.risk(design, beta) for own, design, beta in zip(rows, self._designs, effects, strict=True)
            ]
            hazards = [s[own.row] * risk for s, own, risk in zip(surfaces, rows, risks, strict=True)]
            if self.target.which != "cumhazard" and max(each.max() for each in hazards) > AT_ONCE:
                tamed = AT_ONCE / np.maximum(np.sum(hazards, axis=0), AT_ONCE)
                risks, hazards = [each * tamed for each in risks], [each * tamed for each in hazards]
            yield rows, risks, self._course(batch, hazards)

    def _surfaces(self, estimates: list[Estimate]) -> list[Array]:
        return [np.ascontiguousarray((self.stretches.overlap @ each.hazard.T).T) for each in estimates]

    def _by_subject(self, estimates: list[Estimate]) -> Iterator[tuple[slice, Array]]:
        """Each batch, and its values as (rows, settings, times)."""
        surfaces, effects = self._surfaces(estimates), [each.effects for each in estimates]
        for batch in self._batches():
            courses = self._courses(batch, surfaces, effects)
            values = [course.values[:, self.stretches.asked] for *_, course in courses]
            yield batch, self._origin + np.stack(values, axis=1)

    def levels(self, cause: int) -> Array:
        """Of the frailty in this fit, those that the values depend on and that are no sample, from 1."""
        design, sampled = self._fitted[cause], self.sampled[cause]
        if design.frailty is None:
            return np.zeros(0, np.intp)
        used = np.setdiff1d([each[cause].x[:, -1] for each in self.population.settings], 0).astype(np.intp)
        return used if sampled is None else used[~sampled[used - 1]]

    def draws(self, estimates: list[Estimate]) -> Array | None:
        """How often a replicate drew each subject, if it drew their levels of a frailty whole."""
        for cause, (_, _, copies) in enumerate(estimates):
            if copies is None or (level := self.population.levels(cause, self._fitted[cause])) is None:
                continue
            if np.isfinite(copies[level - 1]).any():
                return np.nan_to_num(copies[level - 1], nan=1.0)
        return None

    def _reweighted(self, factors: Array) -> Mean:
        found = copy(self)
        found.population = replace(self.population, weight=self.population.weight * factors)
        return found

    def means(self, estimates: list[Estimate]) -> Array:
        """As settings x times, before any contrast."""
        weight = self.population.weight
        sums = sum(np.tensordot(weight[batch], values, 1) for batch, values in self._by_subject(estimates))
        return np.asarray(sums) / (weight.sum() or np.nan)

    def _contrasted(self, means: Array) -> tuple[Array, Array, Array]:
        """The values; and their derivatives by their own setting's mean, and by the first one's."""
        if self.contrast is None:
            return means, np.ones_like(means), np.zeros_like(means)
        if self.contrast == "difference":
            return means[1:] - means[0], np.ones_like(means[1:]), -np.ones_like(means[1:])
        first = np.broadcast_to(np.where(means[0] > 0, means[0], np.nan), means[1:].shape)
        return means[1:] / first, 1 / first, -means[1:] / first**2

    def values(self, estimates: list[Estimate]) -> Array:
        drawn = self if (draws := self.draws(estimates)) is None else self._reweighted(draws)
        return self._contrasted(drawn.means(estimates))[0].ravel()

    def _influential(self, estimates: list[Estimate]) -> Iterator[tuple[slice, Array]]:
        """Values with the same mean, whose distances from it are the subjects' influences."""
        return self._by_subject(estimates)

    def with_sampling(self, estimates: list[Estimate]) -> tuple[Array, Array]:
        """The values, and their variance over samples of such subjects."""
        sampling = SamplingVariance(self.population.weight, self._part, self._copies, self.parts.count)
        for batch, values in self._influential(estimates):
            sampling.add(batch, values)
        values, by_own, by_first = self._contrasted(sampling.means)
        own, with_first = sampling.covariances()
        later = slice(self.contrast is not None, None)
        variance = by_own**2 * own[later] + 2 * by_own * by_first * with_first[later] + by_first**2 * own[0]
        return values.ravel(), np.maximum(variance, 0.0).ravel()

    def slopes(self, solutions: list[Solution]) -> Iterator[list[Slopes]]:
        estimates, population = list(map(Estimate.of, solutions)), self.population
        surfaces, effects = self._surfaces(estimates), [each.effects for each in estimates]
        sums = [
            [SlopeSums(*fit, self.stretches) for fit in zip(solutions, self._designs, strict=True)]
            for _ in population.settings
        ]
        shares = population.weight / population.weight.sum()
        means = np.full((len(sums), len(self.stretches.asked)), self._origin)
        for batch in self._batches():
            for place, (rows, risks, course) in enumerate(self._courses(batch, surfaces, effects)):
                lag = course.lag(self.stretches.asked)
                means[place] += shares[batch] @ course.values[:, self.stretches.asked]
                for cause, own in enumerate(sums[place]):
                    risk = np.broadcast_to(risks[cause], course.values.shape) * shares[batch, None]
                    risk[:, 0] *= course.atom_factor
                    own.add(rows[cause], risk, course.leads(cause), lag)
        slopes = [stacked([each[cause] for each in sums], marks) for cause, marks in enumerate(self.sampled)]
        if self.contrast is not None:
            slopes = [each.combined(self._weights(means)) for each in slopes]
        yield slopes

    def _weights(self, means: Array) -> sparse.csr_array:
        """The derivatives of the contrasts by all the means."""
        _, by_own, by_first = self._contrasted(means)
        place, times = np.arange(by_own.size), means.shape[1]
        entries = np.r_[by_own.ravel(), by_first.ravel()]
        return sparse.csr_array((entries, (np.tile(place, 2), np.r_[place + times, place % times])))
