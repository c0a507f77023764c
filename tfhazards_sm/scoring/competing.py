"""The scores of one cause's incidence. A row that ends by another cause is known never to have this one."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.scoring.censoring import FollowUp, Known
from tfhazards_sm.scoring.concordance import pair_sums
from tfhazards_sm.scoring.fixed_times import share_of_pairs
from tfhazards_sm.scoring.life_table import LEAST_HAZARD, MOST_HAZARD
from tfhazards_sm.scoring.outcomes import Outcomes, Score
from tfhazards_sm.scoring.schedule import Curves, Schedule
from tfhazards_sm.scoring.scorer import Scorer, between, levelled


def _for_the_cause(known: Known, rival: Array) -> Known:
    """From what is known of ending by any cause."""
    return Known(known.due, known.cases * ~rival, known.controls + known.cases * rival)


class CompetingScorer(Scorer):
    """Curves are minus the log of 1 less the incidence. A subject is scored once, by its first row's curve.

    Every score makes up for censoring by weights, which the other causes do not add to.
    """

    def __init__(self, rows: Outcomes, schedule: Schedule, models: list[Curves], rounded: bool) -> None:
        self._joins, self._models = rows.continued, models
        self.rows, self.schedule = rows.joined(self._joins), schedule
        self.changing, self.intervals = False, len(schedule.edges) - 1
        ended = replace(self.rows, event=self.rows.event | self.rows.rival)
        readings = [ended, ended.lost_before_the_events()] if rounded else [ended]
        follow_ups = [FollowUp(each, schedule.times[-1]) for each in readings]
        self._known = [
            [_for_the_cause(seen.at(time), self.rows.rival) for time in schedule.times] for seen in follow_ups
        ]
        places = np.searchsorted(schedule.times, schedule.edges[1:])  # every later edge is one of the times
        self._at_edges = [[known[place] for place in places] for known in self._known]
        self._follow_up, self.since_entry = follow_ups[0], follow_ups[0].since_entry

    def _life_table(self, at_edges: list[Known], hazards: Array) -> tuple[Score, int]:
        """In each interval, the log chance given to the cause or to going without it.

        An interval counts by the share that is uncensored at its start, as it does without competing causes.
        """
        rows, totals, floored, seen = self.rows, np.zeros(len(self.rows)), 0, 1.0
        for (start, end), known, hazard in zip(
            pairwise(self.schedule.edges), at_edges, hazards.T, strict=True
        ):
            ended, lasted = known.cases * (rows.time > start), known.controls
            floored += int(
                rows.count @ (ended * (hazard < LEAST_HAZARD) + lasted * (hazard > MOST_HAZARD) > 0)
            )
            hazard = np.clip(hazard, LEAST_HAZARD, MOST_HAZARD)
            totals += seen * (ended * np.log(-np.expm1(-hazard)) - lasted * hazard)
            if (followed := (lasted > 0) & (rows.time > end)).any():
                seen = rows.weight[followed].sum() / lasted[followed].sum()
        mean = float(totals.sum() / rows.weight.sum())
        return Score(mean, (totals - mean * rows.weight) / rows.weight.sum()), floored

    def _log_score(self, curves: Curves) -> tuple[Score, int]:
        at_edges = np.maximum(self.schedule.at(curves, self.schedule.edges), curves.at_entry[:, None])
        found = [self._life_table(known, np.diff(at_edges)) for known in self._at_edges]
        return between([score for score, _ in found]), found[0][1]

    def _concordance(self, folds: list[Array], at_times: Array, since_entry: Array) -> Score:
        """Wolbers's: a case is also set against those who ended by another cause before it.

        Such a pair counts by the chance that the earlier row would have stayed uncensored until the case.
        Risks that run from different entries do not rank together, so those have no concordance.
        """
        if np.ptp(self.rows.entry) > 0:
            return Score(np.nan, np.full(len(self.rows), np.nan))
        rows, times, risks = self.rows, self.schedule.times, levelled(since_entry)
        for_censoring = np.maximum(self._follow_up.at(times[-1]).cases / rows.weight, 1.0)
        gone = replace(
            rows,
            entry=rows.time,
            time=np.where(rows.rival, np.inf, rows.time),
            weight=rows.weight * np.where(rows.rival, for_censoring, 1 / for_censoring),
        )
        return share_of_pairs(*pair_sums(rows, folds, times, risks) + pair_sums(gone, folds, times, risks))
