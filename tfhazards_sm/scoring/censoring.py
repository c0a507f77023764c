"""The chance of staying uncensored, by whose inverse the rows that were seen stand in for those lost."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.scoring.outcomes import Outcomes, RiskSets

CLEAR = 3.0  # a log-rank statistic that is not put down to chance
LEAST_FOLLOWED = 0.05  # the share of follow-up below which a row is not expected to be seen


def cumulative_losses(risk: RiskSets) -> Array:
    """Minus the log of Kaplan-Meier's chance of being uncensored, before each of its times and after all.

    Where all who remain are lost at once, as at the end of a study, nobody can stand in for them.
    """
    chances = risk.chances_of_loss
    return np.r_[0.0, -np.cumsum(np.log1p(-np.where(chances < 1, chances, 0.0)))]


def dependence_on(values: Array, rows: Outcomes) -> float:
    """The size of the robust log-rank statistic for a trend of the censoring in `values`."""
    if not np.ptp(values):
        return 0.0
    risk, values = RiskSets(rows), (values - values.mean()) / np.ptp(values)
    at_risk = np.where(risk.losses > 0, risk.at_risk, np.inf)
    mean, hazard = risk.summed(rows.weight * values) / at_risk, risk.losses / at_risk
    expected = values * risk.while_at_risk(hazard) - risk.while_at_risk(hazard * mean)
    residuals = rows.lost * (values - mean[risk.ends]) - expected
    if np.abs(residuals).max() < 1e-9:
        return 0.0
    return float(abs(rows.weight @ residuals) / np.linalg.norm(rows.weight * residuals / np.sqrt(rows.count)))


def _since(begun: Array, times: Array | float, horizon: float) -> Array:
    """Differences of times, rounded so that those which are equal on paper are so here."""
    return np.round((times - begun) / horizon, 11)


@dataclass(frozen=True)
class Known:
    """At one time: the rows to score, and the weights of those known to have had the event, or not to."""

    due: Array
    cases: Array
    controls: Array


class FollowUp:
    """What is known of each path at a time, with weights that make up for censoring.

    Censoring is taken to depend on the duration alone. But in a cohort with late entry it often goes by the
    time since entry, and that is used where the rows clearly show it.
    """

    def __init__(self, rows: Outcomes, horizon: float) -> None:
        self.rows, self.horizon, self.begun = rows, horizon, rows.entry[rows.first]
        timed, self.since_entry = rows.until(horizon), False
        if np.ptp(self.begun) > 0:
            entry, time = (_since(self.begun, times, horizon) for times in (timed.entry, timed.time))
            followed = replace(timed, entry=entry, time=time)
            by_duration, by_follow_up = (dependence_on(self.begun, each) for each in (timed, followed))
            self.since_entry = by_duration > max(by_follow_up, CLEAR)
            timed = followed if self.since_entry else timed
        risk = RiskSets(timed)
        self.times, self.losses = risk.times, cumulative_losses(risk)
        self.at_entry = self.losses[risk.begins[rows.first]]
        self.case_weights = rows.weight * np.exp(self.losses[risk.ends] - self.at_entry)
        self.reach = self.times[self.losses[:-1] <= -np.log(LEAST_FOLLOWED)].max()

    def at(self, time: float) -> Known:
        """Of each path that has begun, the row that counts is the one in force then, or else its last."""
        rows, clock = self.rows, np.array(time)
        due = (rows.entry < time) & ((time <= rows.time) | ~rows.continued)
        lasted = (rows.time > time) | ((rows.time == time) & rows.continued)
        if self.since_entry:  # who entered too long ago could be seen only by having the event
            clock = _since(self.begun, time, self.horizon)
            due &= clock <= self.reach
        losses = self.losses[np.searchsorted(self.times, clock, "right")]
        if self.since_entry or not (due & lasted).any():  # follow-up may end for all at this very time
            lasted |= (rows.time == time) & ~rows.event
            losses = self.losses[np.searchsorted(self.times, clock)]
        return Known(
            due,
            self.case_weights * (due & rows.event & (rows.time <= time)),
            rows.weight * np.exp(losses - self.at_entry) * (due & lasted),
        )
