"""The log score, as a life table. docs/mathematics.md derives it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.scoring.censoring import cumulative_losses
from tfhazards_sm.scoring.outcomes import Outcomes, RiskSets, Score
from tfhazards_sm.scoring.schedule import Schedule

LEAST_CHANCE = 1e-6
LEAST_HAZARD, MOST_HAZARD = -np.log1p(-LEAST_CHANCE), -np.log(LEAST_CHANCE)
_MOST_LOST = -np.log(0.75)  # the hazard of censoring in an interval, above which a wide one is cut
_WEIGHT_STEP, _MOST_STEPS = 0.07, 8  # of that hazard, at which the weights rise


def _charge(hazard: Array, share: Array) -> Array:
    """For leaving after a share u of an interval: the integral of (exp(hu) - 1) / (exp(h) - 1) up to H.

    It is about uH. Its slope in H is the mean of those for the two outcomes that the row was yet to have.
    """
    found = np.zeros(len(hazard))
    for rows, points in ((hazard < 0.5, 2), (hazard >= 0.5, 12)):
        nodes, weights = np.polynomial.legendre.leggauss(points)
        h = np.outer(hazard[rows], (nodes + 1) / 2)
        found[rows] = hazard[rows] * (np.expm1(h * share[rows, None]) / np.expm1(h) @ weights) / 2
    return found


@dataclass(frozen=True)
class _Interval:
    """The `rows` at risk in an interval, and the weights of those that `ended` in it or `lasted` through it.

    Each of `charges` holds some of those rows, a weight for each, and the share of its interval.
    """

    rows: Array
    ended: Array
    lasted: Array
    charges: list[tuple[Array, Array, Array]]

    def scores(self, hazard: Array) -> Array:
        """From each row's cumulative hazard over its part of the interval."""
        found = self.ended * np.log(-np.expm1(-hazard)) - self.lasted * hazard
        for rows, weight, share in self.charges:
            found[rows] -= weight * _charge(hazard[rows], share)
        return found


class LifeTable:
    """Scores the chance given, in each interval, to the event or to lasting.

    The intervals are the schedule's own, or its finer ones where much is lost to censoring, or everywhere
    if rows change along their paths. The score stays on the scale of the schedule's own.
    """

    def __init__(self, rows: Outcomes, schedule: Schedule) -> None:
        self.rows, risk, finer = rows, RiskSets(rows, also=schedule.finer), schedule.finer
        self._times, self._losses = risk.times, cumulative_losses(risk)
        # A trace of the plain time keeps the clock going through stretches with no events.
        pooled = risk.cumulative_hazard()[np.searchsorted(risk.times, finer)]
        self._clock_at = finer, pooled + 1e-6 * finer / finer[-1]

        lost = np.array([self._lost_in(*ends)[1][-1] for ends in pairwise(schedule.edges)])
        is_cut = (lost > _MOST_LOST) | rows.continued.any()
        self.edges = np.union1d(
            schedule.edges, finer[1:][is_cut[np.searchsorted(schedule.edges, finer[1:]) - 1]]
        )
        self._outer, self._begun = schedule.edges, rows.entry[rows.first]
        self._intervals = [self._interval(*ends) for ends in pairwise(self.edges)]
        self._rescaling = np.log(
            self._window(schedule.edges, self._begun) / self._window(self.edges, rows.entry)
        )

    def _clock(self, times: Array | float) -> Array:
        """The hazard of all the rows together, taken as straight between the finer edges."""
        return np.asarray(np.interp(times, *self._clock_at))

    def _window(self, edges: Array, entry: Array) -> Array:
        """On the clock, the part of its interval that is scored for each event; 1 for other rows."""
        ended = self.rows.event & (self.rows.time <= edges[-1])
        place = np.clip(np.searchsorted(edges, self.rows.time), 1, len(edges) - 1)
        return np.where(
            ended, self._clock(edges[place]) - self._clock(np.maximum(edges[place - 1], entry)), 1.0
        )

    def _lost_in(self, start: float, end: float) -> tuple[Array, Array]:
        """An interval's start and the exits inside it, with the hazard of censoring up to and at each."""
        first, last = np.searchsorted(self._times, [start, end])
        return self._times[first:last], self._losses[first + 1 : last + 1] - self._losses[first + 1]

    def _carried(self, at_risk: Array, start: float) -> Array:
        """The weight that rows bring from earlier pieces of the same interval, or earlier rows of a path."""
        outer = self._outer[np.searchsorted(self._outer, start, "right") - 1]
        entries = np.maximum(self.rows.entry[at_risk], start), np.maximum(self._begun[at_risk], outer)
        own, first = (self._losses[np.searchsorted(self._times, each, "right")] for each in entries)
        return np.exp(own - first)

    def _interval(self, start: float, end: float) -> _Interval:
        at_risk = np.flatnonzero((self.rows.entry < end) & (self.rows.time > start))
        entry, time, event = (
            values[at_risk] for values in (self.rows.entry, self.rows.time, self.rows.event)
        )
        begun = self._clock(np.maximum(entry, start))

        def share(rows: Array, until: Array | float) -> Array:
            return (self._clock(until) - begun[rows]) / np.maximum(self._clock(end) - begun[rows], 1e-300)

        # Those who stay take on the weight of those lost, in steps, and are refunded the charge for it.
        times, lost = self._lost_in(start, end)
        steps = min(math.ceil(lost[-1] / _WEIGHT_STEP - 1e-9), _MOST_STEPS)
        weight, charges = self._carried(at_risk, start), []
        for step in range(steps):
            moment = times[np.searchsorted(lost, lost[-1] * (step + 0.5) / steps * (1 - 1e-9))]
            staying = np.flatnonzero((entry < moment) & (time > moment))
            rise = weight[staying] * np.expm1(lost[-1] / steps)
            charges.append((staying, -rise, share(staying, moment)))
            weight[staying] += rise
        ended, left = event & (time <= end), np.flatnonzero(~event & (time < end))
        charges.append((left, weight[left], share(left, time[left])))
        return _Interval(at_risk, weight * ended, weight * (~ended & (time >= end)), charges)

    def score(self, at_edges: Array, at_entry: Array) -> tuple[Score, int]:
        """The mean over paths, from cumulative hazards; and how many outcomes got under `LEAST_CHANCE`."""
        rows, totals, floored = self.rows, np.zeros(len(self.rows)), 0
        for column, interval in enumerate(self._intervals):
            own = interval.rows
            hazard = at_edges[own, column + 1] - np.maximum(at_edges[own, column], at_entry[own])
            at_the_floor = interval.ended * (hazard < LEAST_HAZARD) + interval.lasted * (hazard > MOST_HAZARD)
            floored += int(rows.count[own] @ (at_the_floor > 0))
            totals[own] += interval.scores(np.clip(hazard, LEAST_HAZARD, MOST_HAZARD))
            totals[own] += interval.ended * self._rescaling[own]
        share = rows.weight / (rows.weight @ rows.opens)
        mean = float(share @ totals)
        return Score(mean, share * (totals - mean * rows.opens)), floored
