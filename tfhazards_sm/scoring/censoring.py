"""The chance of staying uncensored, by whose inverse the rows that were seen stand in for those lost."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.scoring.outcomes import Outcomes, RiskSets

CLEAR = 3.0  # a log-rank statistic that is not put down to chance
_DOUBTFUL = 1.5  # one that is enough to halve again, once censoring is known to depend on the entry
_MOST_HALVINGS, _FEWEST_PATHS = 4, 50
LEAST_FOLLOWED = 0.05  # the share of follow-up below which a row is not expected to be seen


def cumulative_losses(risk: RiskSets) -> Array:
    """Minus the log of Kaplan-Meier's chance of being uncensored, before each of its times and after all.

    Where all who remain are lost at once, as at the end of a study, nobody can stand in for them.
    """
    chances = risk.chances_of_loss
    return np.r_[0.0, -np.cumsum(np.log1p(-np.where(chances < 1, chances, 0.0)))]


def _trend(values: Array, rows: Outcomes) -> Array:
    """The log-rank score for a trend of the censoring in `values`, and its robust variance."""
    if not np.ptp(values):
        return np.zeros(2)
    risk, values = RiskSets(rows), (values - values.mean()) / np.ptp(values)
    # Those who have the event at a time are not at risk of censoring then.
    hazard, weighted = risk.chances_of_loss, rows.weight * values
    exposed = np.where(hazard > 0, risk.at_risk - risk.events, np.inf)
    mean = (risk.summed(weighted) - risk.ending(weighted * rows.event)) / exposed
    expected = values * risk.while_at_risk(hazard) - risk.while_at_risk(hazard * mean)
    expected -= rows.event * (hazard[risk.ends] * (values - mean[risk.ends]))
    residuals = rows.weight * (rows.lost * (values - mean[risk.ends]) - expected).round(10)
    return np.array([residuals.sum(), residuals**2 @ (1 / rows.count)])


def _size(trend: Array) -> float:
    return float(abs(trend[0]) / np.sqrt(trend[1])) if trend[1] else 0.0


@dataclass(frozen=True)
class Known:
    """At one time: the rows to score, and the weights of those known to have had the event, or not to."""

    due: Array
    cases: Array
    controls: Array


class _Stratum:
    """Paths whose censoring goes by one clock: the duration, or the time since entry if that fits better."""

    def __init__(self, rows: Outcomes, horizon: float, may_choose: bool) -> None:
        self.rows, self.horizon, self.begun = rows, horizon, rows.entry[rows.first]
        self.timed, self.since_entry = rows.until(horizon), False
        self.by_entry = _size(_trend(self.begun, self.timed))
        if self.by_entry > CLEAR or may_choose:
            followed = replace(
                self.timed, entry=self._since(self.timed.entry), time=self._since(self.timed.time)
            )
            if (size := _size(_trend(self.begun, followed))) <= self.by_entry:
                self.timed, self.since_entry, self.by_entry = followed, True, size
        risk = RiskSets(self.timed)
        self.times, self.losses = risk.times, cumulative_losses(risk)
        self.at_entry = self.losses[risk.begins[rows.first]]
        self.case_weights = rows.weight * np.exp(self.losses[risk.ends] - self.at_entry)
        self.breaks = np.r_[-np.inf, risk.breaks]
        self.reach = self.times[self.losses[:-1] <= -np.log(LEAST_FOLLOWED)].max()

    def _since(self, times: Array | float) -> Array:
        """Rounded, so that differences which are equal on paper are so here."""
        return np.round((times - self.begun) / self.horizon, 11)

    def at(self, time: float) -> Known:
        """Of each path that has begun, the row that counts is the one in force then, or else its last."""
        rows, clock = self.rows, np.array(time)
        due = (rows.entry < time) & ((time <= rows.time) | ~rows.continued)
        lasted = (rows.time > time) | ((rows.time == time) & rows.continued)
        # Those who could not be followed so far would be seen only by having the event.
        if self.since_entry:
            clock = self._since(time)
            due &= clock <= self.reach
        else:
            due &= self.begun >= self.breaks[self.breaks < time][-1]
        losses = self.losses[np.searchsorted(self.times, clock, "right")]
        if self.since_entry or not (due & lasted).any():  # follow-up may end for all at this very time
            lasted |= (rows.time == time) & ~rows.event
            losses = self.losses[np.searchsorted(self.times, clock)]
        return Known(
            due,
            self.case_weights * (due & rows.event & (rows.time <= time)),
            rows.weight * np.exp(losses - self.at_entry) * (due & lasted),
        )


class FollowUp:
    """What is known of each path at a time, with weights that make up for censoring.

    Censoring is taken to depend on the duration alone. Under late entry it often goes by the time since
    entry, or by both, so the paths are halved by their entry until it clearly depends on that no more.
    """

    def __init__(self, rows: Outcomes, horizon: float) -> None:
        self.size, self.strata = len(rows), list[tuple[Array, _Stratum]]()
        waiting = [(np.arange(len(rows)), 0)]
        while waiting:
            own, halvings = waiting.pop()
            stratum = _Stratum(rows.take(own), horizon, may_choose=halvings > 0)
            paths = stratum.rows.take(stratum.rows.opens)
            middle = paths.quantiles(paths.entry, np.array(0.5))
            early = stratum.begun < middle if middle == paths.entry.max() else stratum.begun <= middle
            can_be_halved = halvings < _MOST_HALVINGS and paths.count.sum() >= 2 * _FEWEST_PATHS
            if can_be_halved and stratum.by_entry > (_DOUBTFUL if halvings else CLEAR):
                waiting += [(own[early], halvings + 1), (own[~early], halvings + 1)]
            else:
                self.strata.append((own, stratum))
        self.since_entry = any(stratum.since_entry for _, stratum in self.strata)

    def depends_on(self, values: Array) -> bool:
        """Whether censoring clearly has a trend in these values of the rows, which the weights ignore."""
        return _size(np.sum([_trend(values[own], each.timed) for own, each in self.strata], axis=0)) > CLEAR

    def at(self, time: float) -> Known:
        whole = Known(np.zeros(self.size, bool), np.zeros(self.size), np.zeros(self.size))
        for own, stratum in self.strata:
            known = stratum.at(time)
            whole.due[own], whole.cases[own], whole.controls[own] = known.due, known.cases, known.controls
        return whole
