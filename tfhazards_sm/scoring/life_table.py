"""The log score, as a life table. docs/mathematics.md derives it."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.scoring.censoring import cumulative_losses
from tfhazards_sm.scoring.outcomes import Outcomes, RiskSets, Score

LEAST_CHANCE = 1e-6
_LEAST_HAZARD, _MOST_HAZARD = -np.log1p(-LEAST_CHANCE), -np.log(LEAST_CHANCE)
_MOST_CHARGE = 6.0  # with which the charge for leaving early is right to second order in the hazard


@dataclass(frozen=True)
class _Interval:
    """The `rows` at risk in an interval, and what each one's chances in it are multiplied by.

    `ended` and `lasted` weigh the two outcomes by the inverse of the chance of being seen. `unpaid` is the
    time at risk that those weights miss, as a share of the interval. Its mean is 0 where the weights are
    right; where censoring depends on the covariates, charging for it takes away most of their error.
    """

    rows: Array
    ended: Array
    lasted: Array
    unpaid: Array

    def scores(self, hazard: Array) -> Array:
        """From each row's cumulative hazard over its part of the interval."""
        charge = -_MOST_CHARGE * np.expm1(-hazard / _MOST_CHARGE)
        return self.ended * np.log(-np.expm1(-hazard)) - self.lasted * hazard - self.unpaid * charge


def _interval(risk: RiskSets, losses: Array, pooled: Array, start: float, end: float) -> _Interval:
    """`losses` and `pooled` are the cumulative hazards of censoring and of the event, before each time."""
    at_risk = np.flatnonzero((risk.rows.entry < end) & (risk.rows.time > start))
    time, event = risk.rows.time[at_risk], risk.rows.event[at_risk]
    ended, left_early = event & (time <= end), ~event & (time < end)

    # From here on, places count the interval's own times.
    first, last = np.searchsorted(risk.times, [start, end]) + 1
    begins = np.maximum(risk.begins[at_risk] - first, 0)
    ends = np.minimum(risk.ends[at_risk] + 1, last) - first - 1
    inverse = np.exp(losses[first : last + 1] - losses[first])
    weight = inverse[ends] / inverse[begins]

    # Time is counted in the hazard of all the rows together, so that ties and steep starts get their due.
    clock = pooled[first : last + 1] - pooled[first]
    weighted_clock = np.r_[0.0, np.cumsum(inverse[:-1] * np.diff(clock))]
    spent = (weighted_clock[ends + 1] - weighted_clock[begins]) / inverse[begins]
    paid = weight * ~left_early * (clock[ends + 1] - clock[begins])
    whole = clock[-1] - clock[begins]
    unpaid = (spent - paid) / np.where(whole > 0, whole, np.inf)
    return _Interval(at_risk, weight * ended, weight * (~ended & ~left_early), unpaid)


class LifeTable:
    """Scores, for each interval between `edges`, the chance given to the event or to lasting."""

    def __init__(self, rows: Outcomes, edges: Array) -> None:
        self.rows, risk = rows, RiskSets(rows, also=edges)
        losses, pooled = cumulative_losses(risk), np.r_[0.0, risk.cumulative_hazard()]
        self.intervals = [_interval(risk, losses, pooled, *ends) for ends in pairwise(edges)]

    def score(self, at_edges: Array, at_entry: Array) -> tuple[Score, int]:
        """The mean over paths, from cumulative hazards; and how many outcomes got under `LEAST_CHANCE`."""
        rows, totals, floored = self.rows, np.zeros(len(self.rows)), 0
        for column, interval in enumerate(self.intervals):
            own = interval.rows
            hazard = at_edges[own, column + 1] - np.maximum(at_edges[own, column], at_entry[own])
            at_the_floor = interval.ended * (hazard < _LEAST_HAZARD) + interval.lasted * (
                hazard > _MOST_HAZARD
            )
            floored += int(rows.count[own] @ (at_the_floor > 0))
            totals[own] += interval.scores(np.clip(hazard, _LEAST_HAZARD, _MOST_HAZARD))
        share = rows.weight / (rows.weight @ rows.opens)
        mean = float(share @ totals)
        return Score(mean, share * (totals - mean * rows.opens)), floored
