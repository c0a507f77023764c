"""Predictions for single rows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from tfhazards_sm._typing import Array, Data
from tfhazards_sm.errors import check_choice
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.quantities.base import Estimate
from tfhazards_sm.quantities.course import ACCRUING, CERTAIN, Course, Target
from tfhazards_sm.quantities.pairs import After, Pairs
from tfhazards_sm.quantities.scales import Interval
from tfhazards_sm.solvers.delta import Slopes
from tfhazards_sm.solvers.sample import Solution

MOST_CELLS = 200_000  # of pairs or rows times bins, held at once


def target_of(which: str) -> Target:
    check_choice("which", which, ("hazard", "cumhazard", "survival", "rmst", "linear"))
    return Target(which)


def _one_each(values: Array, place: Array, size: int) -> sparse.csr_array:
    """A matrix with one entry in each row."""
    return sparse.csr_array((values, place, np.arange(len(place) + 1)), (len(place), size))


class Prediction:
    """A quantity at pairs of a row and a time. For survival, its values are the cumulative hazards.

    The bin of zero waits holds a probability rather than a rate, so it adds -log(1 - p) to
    the cumulative hazard.
    """

    def __init__(
        self,
        models: list[GriddedData],
        newdata: Data | None,
        target: Target,
        times: Array | None,
        after: After = None,
    ) -> None:
        self.which, self.pairs = target.which, Pairs(models, newdata, target.which, times, after)
        self._target = Target("cumhazard") if target.which == "survival" else target
        self._axis, self._designs = self.pairs.axis, [data.reader.design for data in models]
        self._atom = self._axis.zero_bin and self.pairs.start is None

    def _batches(self, step: int) -> Iterator[slice]:
        return (slice(first, first + step) for first in range(0, len(self.pairs.call), step))

    def _rows_of(self, part: slice) -> tuple[Array, Array]:
        """The rows that these pairs belong to, and each pair's place among those."""
        new = np.diff(self.pairs.call[part], prepend=-1) > 0
        return self.pairs.call[part][new], np.cumsum(new) - 1

    def _risk(self, cause: int, own: Array, effects: Array) -> Array:
        return self.pairs.covariates[cause].take(own).risk(self._designs[cause], effects)

    def _of_one_fit(self, part: slice, estimate: Estimate) -> Array:
        (own, place), pairs, varies = self._rows_of(part), self.pairs, self._designs[0].curves is not None
        rows = pairs.covariates[0].take(own)
        linear, row = rows.linear(self._designs[0], estimate.effects), rows.row
        if self.which in ("hazard", "linear"):
            column = pairs.end[0][part]
            at_end = linear[place, column if varies else 0]
            if self.which == "linear":
                return at_end
            return np.exp(at_end) * estimate.hazard[row[place], column] / self._axis.width
        # With varying effects each row has a curve of its own; otherwise it scales its arrival bin's.
        if varies:
            level, curve, scale = estimate.hazard[row] * np.exp(linear), place, np.ones(len(place))
        else:
            level, curve, scale = estimate.hazard.copy(), row[place], np.exp(linear[place, 0])
        atom = np.minimum(scale * level[curve, 0], CERTAIN) * self._atom
        level[:, : int(self._axis.zero_bin)] = 0.0
        before = np.cumsum(level, axis=1) - level

        def until(bins: Array, shares: Array) -> Array:
            return before[curve, bins[part]] + shares[part] * level[curve, bins[part]]

        passed = 0.0 if pairs.start is None else until(*pairs.start)
        return scale * (until(*pairs.end) - passed) - np.log1p(-atom)

    def _lengths(self, shares: Array | float) -> Array:
        """Of these shares of each bin."""
        return shares * (self._axis.width * (np.arange(self._axis.size) >= self._axis.zero_bin))

    def _accrued(self, part: slice, estimates: list[Estimate]) -> Array:
        """Each row's course through the whole bins, and then each pair's through a last piece."""
        (own, place), axis, pairs = self._rows_of(part), self._axis, self.pairs
        row, since = pairs.covariates[0].row[own], np.zeros(len(own))
        if pairs.start is not None:
            since = np.add(*axis.locate(np.maximum(pairs.since[own], 0.0)))
        hazards = [
            estimate.hazard[row] * self._risk(cause, own, estimate.effects)
            for cause, estimate in enumerate(estimates)
        ]
        shares = 1.0 if pairs.start is None else np.clip(np.arange(axis.size) + 1 - since[:, None], 0.0, 1.0)
        course = Course(self._target, [h * shares for h in hazards], self._lengths(shares), self._atom)

        end = pairs.end[0][part] + pairs.end[1][part]
        whole = end.astype(np.intp)
        rest, last = np.maximum(end - np.maximum(whole, since[place]), 0.0), np.minimum(whole, axis.size - 1)
        piece = Course(
            self._target, [(h[place, last] * rest)[:, None] for h in hazards], rest[:, None] * axis.width
        )
        so_far = np.where(whole > 0, course.values[place, whole - 1], 0.0)
        return so_far + np.where(whole > 0, course.survival[place, whole - 1], 1.0) * piece.values[:, 0]

    def _time_of(self, point: tuple[Array, Array] | None) -> Array | float:
        axis = self._axis
        return axis.start + (0.0 if point is None else axis.width * (point[0] + point[1] - axis.zero_bin))

    def values(self, estimates: list[Estimate]) -> Array:
        by_row = max(MOST_CELLS // self._axis.size, 1) * self.pairs.valid.shape[1]
        if self.which in ACCRUING:
            found = [self._accrued(part, estimates) for part in self._batches(max(by_row, 1))]
        else:
            step = 1_000_000 if self._designs[0].curves is None else max(by_row, 1)
            found = [self._of_one_fit(part, estimates[0]) for part in self._batches(step)]
        values = np.concatenate([np.zeros(0), *found])
        return values + self._time_of(self.pairs.start) if self.which == "rmst" else values

    def _by_log_hazard(self, part: slice, solutions: list[Solution]) -> list[Array]:
        """For each fit, the derivatives of these values by the log of their row's hazard in each bin."""
        pairs, bins, (own, place) = self.pairs, np.arange(self._axis.size), self._rows_of(part)
        at_end = 1.0 * (bins == pairs.end[0][part, None])
        if self.which == "linear":
            return [at_end]
        row = pairs.covariates[0].row[own]
        hazards = [
            (solution.left[row] @ solution.right.T * self._risk(cause, own, solution.effects))[place]
            for cause, solution in enumerate(solutions)
        ]
        if self.which == "hazard":
            return [hazards[0] * at_end / self._axis.width]

        def until(column: Array, share: Array) -> Array:
            return np.clip((column[part] + share[part])[:, None] - bins, 0.0, 1.0)

        shares = until(*pairs.end) - (0.0 if pairs.start is None else until(*pairs.start))
        hazards = [hazard * shares for hazard in hazards]
        course = Course(self._target, hazards, self._lengths(shares), self._atom)
        lag = course.lag(bins[-1:])
        found = [hazard * (course.leads(cause) - lag) for cause, hazard in enumerate(hazards)]
        for each in found:
            each[:, 0] *= course.atom_factor
        return found

    def _by_parameters(self, cause: int, part: slice, solution: Solution, by_log: Array) -> Slopes:
        design, rows = self._designs[cause], self.pairs.covariates[cause].take(self.pairs.call[part])
        (x, level), total = design.split(rows.x), by_log.sum(axis=1)
        effects = x[:, design.sources] * (total[:, None] if design.curves is None else by_log @ design.curves)
        levels = None
        if level is not None:
            count = len(solution.effects) - len(design.names)
            levels = _one_each(total * (level > 0), np.maximum(level - 1, 0), count)
        right = by_log[:, :, None] * (self.which != "linear")
        if solution.left.shape[1] > 1:  # each layer has its share of the hazard
            layers = solution.left[rows.row, None] * solution.right
            right = right * layers / layers.sum(axis=2, keepdims=True)
        left = [_one_each(layer, rows.row, len(solution.left)) for layer in right.sum(axis=1).T]
        return Slopes(effects, left, right, levels)

    def slopes(self, solutions: list[Solution]) -> Iterator[list[Slopes]]:
        for part in self._batches(max(MOST_CELLS // self._axis.size, 1)):
            by_fit = zip(solutions, self._by_log_hazard(part, solutions), strict=True)
            yield [self._by_parameters(cause, part, *each) for cause, each in enumerate(by_fit)]

    def levels(self, cause: int) -> Array:
        """Of the frailty in this fit, those that the values depend on, from 1."""
        level = self._designs[cause].split(self.pairs.covariates[cause].x)[1]
        return np.zeros(0, np.intp) if level is None else np.setdiff1d(level[self.pairs.call], 0)

    def predicted(self, estimates: list[Estimate]) -> pd.Series | pd.DataFrame:
        values, pairs = self.values(estimates), self.pairs
        values = pairs.shaped(np.exp(-values) if self.which == "survival" else values)
        if pairs.times is None:
            return pd.Series(values[:, 0], index=pairs.index, name=self.which)
        return pd.DataFrame(values, index=pairs.index, columns=pairs.times)

    def interval(self, values: Array, errors: Array) -> Interval:
        """For all the pairs, from the values of the valid ones and their standard errors."""

        def flat(each: Array | float) -> Array:
            return self.pairs.shaped(np.broadcast_to(each, values.shape)).ravel()

        if self.which == "survival":
            return Interval.from_cumulative_hazard(flat(values), flat(errors))
        span = flat(self._time_of(self.pairs.start)), flat(self._time_of(self.pairs.end))
        return Interval.of(self.which, flat(values), flat(errors), span)
