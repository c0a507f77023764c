"""Scores of survival curves against what happened, whatever model gave the curves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError

LEAST_CHANCE = 1e-6
_STEPS = 3  # points of a curve in each interval, between which its log is taken to be straight


@dataclass(frozen=True)
class Outcomes:
    """Each row is at risk in (entry, time], and stands for `weight` rows. `place` is its in the frame."""

    entry: Array
    time: Array
    event: Array
    weight: Array
    place: Array | None = None

    def take(self, rows: Array | slice) -> Outcomes:
        place = np.arange(len(self.time)) if self.place is None else self.place
        return Outcomes(self.entry[rows], self.time[rows], self.event[rows], self.weight[rows], place[rows])

    def steps(self) -> tuple[Array, Array, Array, Array]:
        """The distinct times, and at each the weight at risk, of the events and of the censored."""
        times, place = np.unique(self.time, return_inverse=True)
        ended, events = np.bincount(place, self.weight), np.bincount(place, self.weight * self.event)
        entered = np.bincount(np.searchsorted(times, self.entry, "right"), self.weight, len(times))
        return times, np.cumsum(entered[: len(times)] - ended) + ended, events, ended - events

    def kaplan_meier(self, at: Array) -> tuple[Array, Array]:
        """Survival at these times, and Greenwood's variance of its log."""
        times, at_risk, events, _ = self.steps()
        left, place = np.maximum(at_risk - events, 0.0), np.searchsorted(times, at, "right")
        variance = np.cumsum(events / at_risk / np.where(left > 0, left, np.inf))
        return np.r_[1.0, np.cumprod(left / at_risk)][place], np.r_[0.0, variance][place]

    def usual_times(self, stop: float) -> Array:
        """Up to ten times, at even quantiles of the events before `stop`, as far as the 95th percentile."""
        seen = self.event & (self.time <= stop)
        if seen.sum() < 5:
            raise DataError(f"There are {seen.sum()} events to score, which is too few.")
        order, count = np.argsort(self.time[seen]), int(np.clip(seen.sum() // 10, 2, 10))
        share = np.cumsum(self.weight[seen][order]) / self.weight[seen].sum()
        return np.unique(
            self.time[seen][order][np.searchsorted(share, np.arange(1, count + 1) * 0.95 / count)]
        )


@dataclass(frozen=True)
class Score:
    """A value, and how far each row moves it; these add to 0, and give its standard error."""

    value: float
    influence: Array


@dataclass(frozen=True)
class Scorecard:
    scores: dict[str, Score]
    brier_by_time: Array
    floored: int  # rows whose outcome was given less than LEAST_CHANCE


def _below(ranks: Array, weights: Array, low: Array, high: Array, against: Array) -> Array:
    """For each query, the weight in `ranks[low:high]` below `against`, with half of that equal to it.

    A wavelet matrix: the rows are parted by each bit in turn, and every query follows its own bit.
    """
    total, ends = np.zeros(len(against)), np.array([low, high])
    count, weight = np.zeros(len(ranks) + 1, np.intp), np.zeros(len(ranks) + 1)
    for level in reversed(range(int(max(ranks.max(initial=0), against.max(initial=0))).bit_length())):
        clear, wanted = ranks & (1 << level) == 0, against & (1 << level) != 0
        np.cumsum(clear, out=count[1:])
        np.cumsum(weights * clear, out=weight[1:])
        total += wanted * (weight[ends[1]] - weight[ends[0]])
        before = count[ends]
        ends = before + wanted * (count[-1] + ends - 2 * before)
        order = np.argsort(~clear, kind="stable")
        ranks, weights = ranks[order], weights[order]
    np.cumsum(weights, out=weight[1:])
    return total + (weight[ends[1]] - weight[ends[0]]) / 2


def _pairs(rows: Outcomes, cases: Array, risk: Array) -> tuple[Array, Array]:
    """Of the pairs of a case and a row that outlasted it: each row's weight in the concordant, and in all.

    `cases` are events, in order of time. A row censored at the time of an event outlasted it.
    """
    times, levels, weight = rows.time[cases], np.unique(risk[cases]), rows.weight[cases]
    low = np.searchsorted(times, rows.entry, "right")
    high = np.searchsorted(times, np.where(rows.event, rows.time, np.nextafter(rows.time, np.inf)))
    place = np.searchsorted(levels, risk)
    ranks = 2 * place + (levels[np.minimum(place, len(levels) - 1)] == risk)
    own, size, before = ranks[cases], 2 * len(levels) + 1, np.r_[0.0, np.cumsum(weight)]
    total = before[np.maximum(high, low)] - before[low]

    def under(ranks: Array, weights: Array) -> Array:
        counts = np.bincount(ranks, weights, size)
        return np.cumsum(counts) - counts / 2

    # Most rows outlast every case, and need only be counted by rank.
    whole = (low == 0) & (high == len(cases))
    some, right = np.flatnonzero(~whole & (high > low)), np.zeros(len(risk))
    right[whole] = before[-1] - under(own, weight)[ranks[whole]]
    right[some] = total[some] - _below(own, weight, low[some], high[some], ranks[some])
    beaten = under(ranks[whole], rows.weight[whole])[own]
    met = np.full(len(cases), rows.weight[whole].sum())
    for sign, ends in ((1, high[some]), (-1, low[some])):
        if ends.any():
            order = np.argsort(ends)
            first, weights = (
                np.searchsorted(ends[order], np.arange(len(cases)), "right"),
                rows.weight[some][order],
            )
            beaten = beaten + sign * _below(
                ranks[some][order], weights, first, np.full(len(first), len(some)), own
            )
            met = met + sign * (weights.sum() - np.r_[0.0, np.cumsum(weights)][first])
    right[cases] += beaten
    total[cases] += met
    return right * rows.weight, total * rows.weight


@dataclass(frozen=True)
class Scorer:
    """Scores curves for these rows, none of which enters before `origin`, at increasing `times`."""

    rows: Outcomes
    origin: float
    times: Array

    @cached_property
    def grid(self) -> Array:
        """The times at which a curve is needed."""
        edges = np.r_[self.origin, self.times]
        return np.r_[np.linspace(edges[:-1], edges[1:], _STEPS, endpoint=False).T.ravel(), edges[-1]]

    def at(self, cumulative: Array, times: Array) -> Array:
        """Each row's cumulative hazard at a time of its own, and no later than the last."""
        position = np.interp(times, self.grid, np.arange(len(self.grid)))
        step, each = np.minimum(position.astype(int), len(self.grid) - 2), np.arange(len(times))
        return (step + 1 - position) * cumulative[each, step] + (position - step) * cumulative[each, step + 1]

    @cached_property
    def _censoring(self) -> tuple[Array, Array, Array]:
        """Minus the log chance of staying uncensored until each entry, each exit, and each of the times.

        Events come before censoring at the same time. Where all who remain are censored at once, as
        at the end of a study, they are taken to be so just after.
        """
        times, at_risk, events, censored = self.rows.steps()
        share = censored / np.maximum(at_risk - events, 1e-300)
        total = np.r_[0.0, -np.cumsum(np.log1p(-np.where(share < 1 - 1e-9, share, 0.0)))]
        return (
            total[np.searchsorted(times, self.rows.entry, "right")],
            total[np.searchsorted(times, self.rows.time)],
            total[np.searchsorted(times, self.times, "right")],
        )

    def _log_score(self, cumulative: Array, entered: Array) -> tuple[Score, int]:
        rows, edges = self.rows, np.r_[self.origin, self.times]
        interval = np.minimum(np.searchsorted(edges, rows.time), len(self.times))
        ended = rows.event & (rows.time <= edges[-1])
        lasted = self.at(cumulative, np.where(ended, np.maximum(edges[interval - 1], rows.entry), rows.time))
        within = cumulative[np.arange(len(interval)), interval * _STEPS] - lasted
        chance = np.exp(entered - lasted) * np.where(ended, -np.expm1(-within), 1.0)
        values, share = np.log(np.maximum(chance, LEAST_CHANCE)), rows.weight / rows.weight.sum()
        mean = float(share @ values)
        return Score(mean, share * (values - mean)), int((chance < LEAST_CHANCE).sum())

    def _brier(self, cumulative: Array, entered: Array) -> tuple[Score, Array]:
        rows, (at_entry, at_exit, at_times) = self.rows, self._censoring
        values, influence = np.zeros(len(self.times)), np.zeros(len(entered))
        for k, time in enumerate(self.times):
            survival = np.exp(np.minimum(entered - cumulative[:, (k + 1) * _STEPS], 0.0))
            begun, case, control = rows.entry < time, rows.event & (rows.time <= time), rows.time > time
            if not (begun & control).any():
                control = (rows.time == time) & ~rows.event
            weight = np.exp(np.where(case, at_exit, at_times[k]) - at_entry) * (case | control)
            loss, share = weight * (survival - ~case) ** 2, rows.weight * begun / (rows.weight @ begun)
            values[k] = share @ loss
            influence += share * (loss - values[k]) / len(self.times)
        return Score(float(values.mean()), influence), values

    def _concordance(self, cumulative: Array, fold: Array) -> Score:
        """Rows are paired within folds, as curves from different fits do not rank together."""
        last = cumulative[:, -1]
        if all(
            np.ptp(last[own]) == 0 and not np.ptp(cumulative[own], axis=0).any()
            for own in (fold == held for held in np.unique(fold))
        ):
            return Score(0.5, np.zeros(len(fold)))
        sums, order = np.zeros((2, len(fold))), np.argsort(self.rows.time, kind="stable")
        for held in np.unique(fold):
            own = order[fold[order] == held]
            rows, risks, found = (
                self.rows.take(own),
                cumulative[own, _STEPS::_STEPS].T,
                np.zeros((2, len(own))),
            )
            interval = np.minimum(np.searchsorted(self.times, rows.time), len(self.times) - 1)
            for k in np.unique(interval[rows.event]):
                later = slice(int(np.searchsorted(interval, k)), None)
                cases = np.flatnonzero(rows.event[later] & (interval[later] == k))
                found[:, later] += _pairs(rows.take(later), cases, risks[k, later])
            sums[:, own] = found
        right, total = sums
        if not total.any():
            return Score(np.nan, np.full(len(fold), np.nan))
        value = float(right.sum() / total.sum())
        return Score(value, (right - value * total) / (total.sum() / 2))

    def score(self, cumulative: Array, fold: Array) -> Scorecard:
        """`cumulative` is each row's cumulative hazard on `grid`, and must be finite."""
        entered = self.at(cumulative, self.rows.entry)
        log_score, floored = self._log_score(cumulative, entered)
        brier, by_time = self._brier(cumulative, entered)
        scores = {"log_score": log_score, "brier": brier, "concordance": self._concordance(cumulative, fold)}
        return Scorecard(scores, by_time, floored)
