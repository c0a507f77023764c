"""The cumulative hazard of those at risk, which Kaplan-Meier's curve estimates however rows come and go."""

from __future__ import annotations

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
    """Each row of the population is at risk between two positions. Where none is, the hazard is 0.

    Its errors are those of the fit alone.
    """

    def __init__(
        self, fit: Fit, rows: Population, begins: Array, ends: Array, times: Array, kind: str | None
    ) -> None:
        super().__init__([fit], rows, Target("cumhazard"), times, kind)
        self._begins, self._ends, shares = begins, ends, rows.weight / rows.weight.sum()
        self._at_risk = np.sum([shares[batch] @ self._within(batch) for batch in self._batches()], axis=0)

    def _merged(self, population: Population) -> tuple[Population, Array, Array]:
        return population, self.parts.label, self.parts.copies

    def _within(self, batch: slice) -> Array:
        return self.stretches.shares_within(self._begins[batch], self._ends[batch])

    def _course(self, batch: slice, hazards: list[Array]) -> Course:
        course = _WeightedCourse(self.target, hazards, self.stretches.lengths, self._axis.zero_bin)
        course.weights = self._within(batch) / np.where(self._at_risk > 0, self._at_risk, 1.0)
        return course

    def with_sampling(self, estimates: list[Estimate]) -> tuple[Array, Array]:
        values = self.values(estimates)
        return values, np.zeros(len(values))
