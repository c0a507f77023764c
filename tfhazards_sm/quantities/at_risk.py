"""The cumulative hazard of those at risk, which Kaplan-Meier's curve estimates however rows come and go."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.quantities.base import Estimate
from tfhazards_sm.quantities.course import Course, Target
from tfhazards_sm.quantities.means import Mean
from tfhazards_sm.quantities.population import Population


class _WeightedCourse(Course):
    """A cumulative hazard in which each row's stretches count by their `weights`."""

    weights: Array

    @cached_property
    def values(self) -> Array:
        return np.cumsum(self._total * self.weights, axis=1)

    def leads(self, cause: int) -> Array:
        return self.weights


class MeanAtRisk(Mean):
    """Each row of the population is at risk between two positions. Where none is, the hazard is 0."""

    def __init__(
        self, fit: Fit, rows: Population, begins: Array, ends: Array, times: Array, kind: str | None
    ) -> None:
        self._begins, self._ends = begins, ends
        super().__init__([fit], rows, Target("cumhazard"), times, kind)
        sizes = self.parts.totals(rows.weight * (ends - begins))  # which no split of a row changes
        self.parts = replace(self.parts, worth=float(sizes.sum() ** 2 / max(sizes @ sizes, 1e-300)))

    def _merged(self, population: Population) -> tuple[Population, Array, Array]:
        order = np.argsort(self.parts.label, kind="stable")
        self._begins, self._ends = self._begins[order], self._ends[order]
        return population.take(order), self.parts.label[order], self.parts.copies

    def _reweighted(self, factors: Array) -> Mean:
        found = super()._reweighted(factors)
        vars(found).pop("_at_risk", None)
        return found

    def _within(self, batch: slice) -> Array:
        return self.stretches.shares_within(self._begins[batch], self._ends[batch])

    @cached_property
    def _at_risk(self) -> Array:
        """The share of the weight, in each stretch; or 1 where there is none."""
        weight = self.population.weight
        sums = np.sum([weight[batch] @ self._within(batch) for batch in self._batches()], axis=0)
        return np.where(sums > 0, sums / max(weight.sum(), 1e-300), 1.0)

    def _course(self, batch: slice, hazards: list[Array]) -> Course:
        course = _WeightedCourse(self.target, hazards, self.stretches.lengths, self._axis.zero_bin)
        course.weights = self._within(batch) / self._at_risk
        return course

    def _influential(self, estimates: list[Estimate]) -> Iterator[tuple[slice, Array]]:
        """A row moves the mean by how far its hazard is from that of the others at risk."""
        surfaces, effects = self._surfaces(estimates), [each.effects for each in estimates]
        shares, asked = self.population.weight / self.population.weight.sum(), self.stretches.asked
        each = (
            shares[batch] @ course.values
            for batch in self._batches()
            for *_, course in self._courses(batch, surfaces, effects)
        )
        mean = np.sum(list(each), axis=0)
        for batch, values in self._by_subject(estimates):
            usual = np.cumsum(self._within(batch) / self._at_risk * np.diff(mean, prepend=0.0), axis=1)
            yield batch, values + (mean - usual)[:, None, asked]

    def with_sampling(self, estimates: list[Estimate]) -> tuple[Array, Array]:
        """Among independent subjects, the chance of who is at risk cancels against that of who left."""
        if self.parts.kind == "cluster":
            return super().with_sampling(estimates)
        values = self.values(estimates)
        return values, np.zeros(len(values))
