"""Predicted against observed risk, in groups of like risk."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from tfhazards_sm._typing import Array, Data, Span
from tfhazards_sm.errors import DataError
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.rounding import headroom
from tfhazards_sm.formula.subjects import Structure
from tfhazards_sm.grid.parts import Parts
from tfhazards_sm.scoring.evaluation import curves_of
from tfhazards_sm.scoring.outcomes import Outcomes, RiskSets
from tfhazards_sm.scoring.paths import SINGLE, parts_of
from tfhazards_sm.scoring.reading import Common
from tfhazards_sm.scoring.schedule import Curves
from tfhazards_sm.scoring.scorer import levelled, unchanged

EVENTS_PER_GROUP, MOST_GROUPS = 15, 10
_FEW_AT_RISK = 10


def _by_risk(rows: Outcomes, risks: Array, time: float) -> Array:
    """Each row's group, by the risk that its path had at the outset. Like risks stay together."""
    level = np.unique(levelled(risks)[rows.first], return_inverse=True)[1]
    events, total = rows.count @ (rows.event & (rows.time <= time)), rows.count @ rows.opens
    count = int(np.clip(events // EVENTS_PER_GROUP, 2, MOST_GROUPS))
    wanted = (np.floor((total - 1) * np.arange(1, count) / count + 1e-9) + 1) / total
    reached = np.cumsum(np.bincount(level, rows.weight * rows.opens))[:-1] / (rows.weight @ rows.opens)
    cuts = [np.abs(reached - share + 1e-10).argmin() for share in wanted if len(reached)]
    return np.searchsorted(np.unique(cuts), level)


def _groups(rows: Outcomes, risks: Array, time: float) -> Iterator[Array]:
    """Marks for each group. One whose follow-up has a break is parted there, as its curve has too."""
    group, begun = _by_risk(rows, risks, time), rows.entry[rows.first]
    for label in np.unique(group):
        left = group == label
        for moment in RiskSets(rows.take(left)).breaks:
            before, after = left & (begun < moment), left & (begun >= moment)
            if min(rows.count @ (side & rows.opens) for side in (before, after)) >= _FEW_AT_RISK:
                yield before
                left = after
        yield left


def _followed_until(rows: Outcomes, points: Array) -> float:
    """The last point, unless the group's follow-up ends before it: then the last with a few still at risk."""
    if rows.time.max() >= points[-1] or not rows.lost.any():
        return float(points[-1])
    ends = rows.take(~rows.continued)
    order = np.argsort(-ends.time)
    few = min(int(np.searchsorted(np.cumsum(ends.count[order]), _FEW_AT_RISK)), len(order) - 1)
    begun = points[points > rows.entry.min()]
    return float(begun[max(np.count_nonzero(begun <= ends.time[order[few]]) - 1, 0)])


def _predicted(rows: Outcomes, curves: Curves, points: Array) -> float:
    """The mean risk by the last of these first points, from each path's own entry.

    Where covariates change, those who had the event have no later path. So the hazard is then the mean over
    those at risk, as the observed one is.
    """
    at_points = curves.at_points[:, : len(points)]
    hazards = at_points[:, -1] - curves.at_entry
    if rows.continued.any():
        spent = np.diff(np.clip(points, rows.entry[:, None], rows.time[:, None]))
        expected = np.diff(np.clip(at_points, curves.at_entry[:, None], curves.at_exit[:, None]))
        rates = rows.weight @ expected / np.maximum(rows.weight @ spent, 1e-300)
        cumulative = np.r_[0.0, np.cumsum(rates * np.diff(points))]
        hazards = cumulative[-1] - np.interp(rows.entry, points, cumulative)
    return float(np.average(-np.expm1(-hazards), weights=rows.weight * rows.opens))


def _observed(rows: Outcomes, time: float) -> tuple[float, Array]:
    """The mean of Kaplan-Meier's survival from each path's own entry, and how far each row moves it."""
    risk, weight = RiskSets(rows.until(time)), rows.weight * rows.opens / (rows.weight @ rows.opens)
    chances, at_risk = risk.chances, risk.at_risk
    survival = np.r_[np.cumprod((1 - chances)[::-1])[::-1], 1.0][risk.begins]
    at_stake = np.cumsum(np.bincount(risk.begins, weight * survival, len(chances) + 1))[:-1]
    moves = np.divide(
        at_stake, at_risk * (1 - chances), out=np.zeros(len(chances)), where=(chances > 0) & (chances < 1)
    )
    residuals = risk.rows.event * moves[risk.ends] - risk.while_at_risk(moves * chances)
    return float(weight @ survival), rows.weight * residuals


def _margin(parts: Parts, influence: Array) -> float:
    """Half of a 95% interval. For rows or subjects it is Greenwood's."""
    totals = parts.totals(influence)
    if parts.kind in SINGLE:
        return float(special.ndtri(0.975) * np.sqrt(totals**2 @ (1 / parts.copies)))
    return float(special.stdtrit(parts.count - 1, 0.975) * np.linalg.norm(parts.centred(totals[:, None])))


def _span(common: Common, rows: Outcomes, fit: Fit) -> str:
    """Words for the stretch of time that the risks cover."""
    until = f"{common.schedule.times[0]:g}{fit.grid.duration.suffix}"
    if np.ptp(rows.entry[rows.opens]) > 0:
        return f"from entry to {until}"
    if rows.entry.min() > 0 or headroom(fit.data.reader.options.duration):
        return f"after {rows.entry.min():g} and by {until}"
    return f"by {until}"


def calibration(fit: Fit, newdata: Data, time: Span, stated: Structure) -> tuple[pd.DataFrame, str]:
    """Each group's risks, the interval of the observed, and whether it is `cut_short`; and their span."""
    if pd.api.types.is_list_like(time):
        raise DataError("time must be one number or span.")
    common, rows, curves = curves_of(fit, newdata, [time], stated, closely=True)
    joins, points = unchanged(rows, [curves]), common.schedule.points
    rows, curves = rows.joined(joins), curves.joined(joins)
    parts, found = parts_of(rows, common.unit), []
    readings = [rows, rows.lost_before_the_events()] if common.rounded else [rows]
    stops = points[points % 1 == 0] if common.rounded else points
    for group in _groups(rows, curves.at_points[:, -1], points[-1]):
        until = _followed_until(rows.take(group), stops)
        own = group & (rows.entry[rows.first] < until)
        survivals, moves = zip(*(_observed(each.take(own), until) for each in readings), strict=True)
        survival, influence = float(np.mean(survivals)), np.zeros(len(rows))
        influence[own] = np.mean(moves, axis=0)
        is_inside = 1e-9 < survival < 1 - 1e-9
        margin = _margin(parts, influence) / -(survival * np.log(survival)) if is_inside else np.nan
        predicted = _predicted(rows.take(own), curves.take(own), points[points <= until])
        found.append([predicted, *1 - survival ** np.exp([0, -margin, margin]), until < points[-1]])
    columns = ["predicted", "observed", "lower", "upper", "cut_short"]
    return pd.DataFrame(found, columns=columns), _span(common, rows, fit)
