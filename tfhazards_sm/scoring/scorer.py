"""All the scores of survival curves against what happened, whatever model gave the curves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.scoring.censoring import FollowUp
from tfhazards_sm.scoring.concordance import concordance
from tfhazards_sm.scoring.fixed_times import auc, brier, mean_of
from tfhazards_sm.scoring.life_table import LifeTable
from tfhazards_sm.scoring.outcomes import Outcomes, Score
from tfhazards_sm.scoring.schedule import Curves, Schedule

BETTER = {"log_score": 1, "brier": -1, "concordance": 1, "auc": 1}


@dataclass(frozen=True)
class Entry:
    """A model's curves for the rows scored, and the `seconds` that a fit took if it was `refitted`.

    Unless it is known that it `has_steps`, the `straightened` curves serve only if the others give some
    outcome no chance: a true curve may well be flat for a while.
    """

    curves: Curves
    straightened: Curves | None = None
    has_steps: bool = False
    refitted: bool = False
    seconds: float = np.nan

    def take(self, which: Array) -> Entry:
        straightened = self.straightened and self.straightened.take(which)
        return replace(self, curves=self.curves.take(which), straightened=straightened)


@dataclass(frozen=True)
class Scorecard:
    """`floored` counts the outcomes that had next to no chance, even with any steps straightened."""

    scores: dict[str, Score]
    brier_by_time: Array
    auc_by_time: Array
    floored: int
    needed_straightening: bool


def unchanged(rows: Outcomes, models: list[Curves]) -> Array:
    """The rows that the next carries on with the same weight and curves, or only to hold their event."""
    same = rows.continued & (rows.weight == np.roll(rows.weight, -1))
    for curves in models if same.any() else ():
        same &= curves.same_as_next()
    return same | (rows.continued & np.roll(rows.entry == rows.time, -1))


def between(readings: list[Score]) -> Score:
    mean = mean_of(readings)
    return replace(mean, slack=readings[0].value - mean.value)


def levelled(risks: Array) -> Array:
    """Without the last bits, which would break ties between rows that are alike."""
    fraction, exponent = np.frexp(risks)
    return np.ldexp(np.round(fraction * 2.0**36), exponent - 36)


class Scorer:
    """Scores each of `models` on the same rows, in the same way.

    Rows of a path over which no model's curve changes are joined, so that splitting them changes nothing.
    If times were `rounded`, the order of censoring and events within a unit is unknown, and the log score
    and the Brier score are the means of those for both orders.
    """

    def __init__(self, rows: Outcomes, schedule: Schedule, models: list[Curves], rounded: bool) -> None:
        self._joins = unchanged(rows, models)
        self.rows, self.schedule = rows.joined(self._joins), schedule
        self.changing = bool(self.rows.continued.any())
        readings = [self.rows, self.rows.lost_before_the_events()] if rounded else [self.rows]
        self._tables = [LifeTable(each, schedule) for each in readings]
        follow_ups = [FollowUp(each, schedule.times[-1]) for each in readings]
        self._known = [[seen.at(time) for time in schedule.times] for seen in follow_ups]
        self._follow_up, self._models = follow_ups[0], models
        self.since_entry, self.intervals = follow_ups[0].since_entry, len(self._tables[0].edges) - 1

    @cached_property
    def censoring_depends(self) -> bool:
        """On the risk that any model gives."""
        risks = (np.exp(-curves.joined(self._joins).at_points[:, -1]) for curves in self._models)
        return any(self._follow_up.depends_on(levelled(risk)) for risk in risks)

    def _log_score(self, curves: Curves) -> tuple[Score, int]:
        found = [
            table.score(self.schedule.at(curves, table.edges), curves.at_entry) for table in self._tables
        ]
        return between([score for score, _ in found]), found[0][1]

    def _briers(self, hazards: Array) -> tuple[Score, Array]:
        by_reading = [
            [brier(known, self.rows.weight, hazard) for known, hazard in zip(seen, hazards.T, strict=True)]
            for seen in self._known
        ]
        by_time = np.mean([[score.value for score in scores] for scores in by_reading], axis=0)
        return between([mean_of(scores) for scores in by_reading]), by_time

    def _aucs(self, hazards: Array, folds: list[Array]) -> tuple[Score, Array]:
        """Each time counts for the events since the one before, as in scikit-survival."""
        scores, events, before = [], [], -np.inf
        for k, time in enumerate(self.schedule.times):
            known = self._known[0][k]
            scores.append(auc(known, folds, levelled(hazards[:, k])))
            events.append(known.cases @ (self.rows.time > before))
            before = time
        return mean_of(scores, np.array(events)), np.array([score.value for score in scores])

    def _concordance(self, folds: list[Array], at_times: Array, since_entry: Array) -> Score:
        return concordance(self.rows, folds, self.schedule.times, levelled(at_times))

    def score(self, entry: Entry) -> Scorecard:
        rows, times, curves = self.rows, self.schedule.times, entry.curves.joined(self._joins)
        log_score, floored = self._log_score(curves)
        had_no_chance = bool(floored) and entry.straightened is not None
        if entry.straightened is not None and (floored or entry.has_steps):
            log_score, floored = self._log_score(entry.straightened.joined(self._joins))
        starts = np.flatnonzero(np.diff(rows.fold) * entry.refitted) + 1
        folds, at_times = np.split(np.arange(len(rows)), starts), self.schedule.at(curves, times)
        hazards = np.maximum(at_times - curves.before(rows)[:, None], 0.0)
        mean_brier, briers = self._briers(hazards)
        mean_auc, aucs = self._aucs(hazards, folds)
        scores = (log_score, mean_brier, self._concordance(folds, at_times, hazards), mean_auc)
        return Scorecard(dict(zip(BETTER, scores, strict=True)), briers, aucs, floored, had_no_chance)
