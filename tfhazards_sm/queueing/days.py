"""The days of a plan: which of a log's days, and which of their intervals, it rests on."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.grid.tally import Daily, covered
from tfhazards_sm.queueing.rows import kinds_of_day
from tfhazards_sm.text.spans import DAY

NEAR_EMPTY = "on near-empty days"
SELDOM_NONE = 10  # calls in a stretch of a day


def date_of(day: int) -> str:
    return str(np.datetime64(int(day), "D"))


def daily_counts(calls: pd.DataFrame, axis: ClockAxis) -> Daily:
    """As a fit counts its own: NaN in the hours before the log's first date and after its last."""
    day, row = calls["day"].to_numpy(), calls["row"].to_numpy()
    daily, dates = Daily.of(day, row, None, axis.size), day + (axis.edges[row] >= DAY)
    return Daily(
        daily.days, np.where(covered(daily.days, axis.edges, dates.min(), dates.max()), daily.counts, np.nan)
    )


def _near_empty(totals: Array) -> Array:
    """With a thirtieth of the calls of a usual call's day; or with up to three, if that is a tenth."""
    ranked = np.sort(totals)
    usual = ranked[np.searchsorted(np.cumsum(ranked), ranked.sum() / 2)]
    return totals <= max(usual / 30, min(usual / 10, 3))


def _cut_short(counts: Array, days: Array, place: int, by: str | None) -> Array:
    """The intervals before the log's first call, for a `place` of 0, or after its last, for -1.

    They count as not seen if other days of that weekday seldom lack calls there. If there are none, any days
    may stand in, but not for a plan by day: that weekday may just be short.
    """
    step, own = 1 if place == 0 else -1, np.nan_to_num(counts[place])
    empty = (np.cumsum(own[::step]) == 0)[::step]
    others = (days != days[place]) & np.isfinite(counts[:, empty]).any(axis=1)
    alike = others & ((days - days[place]) % 7 == 0)
    usual = np.nan_to_num(counts[alike if alike.any() or by else others])
    if by == "date" or not len(usual) or np.median(usual[:, empty].sum(axis=1)) < SELDOM_NONE:
        return np.zeros(len(own), bool)
    if not empty.all():  # the cut may fall within an interval
        cut = np.flatnonzero(~empty)[place]
        empty[cut] = own[cut] < 0.75 * np.median(usual[:, cut])
    return empty


def while_open(daily: Daily, axis: ClockAxis, by: str | None) -> tuple[Daily, dict[int, float]]:
    """The counts, NaN where the center was closed; and the calls of each near-empty day.

    A day with no calls is no day of the data, and a stray call must not make it one: that would dilute
    every rate. Each side of midnight is judged alone, if it seldom lacks calls by chance. So are the
    hours before an export begins and after it ends.
    """
    counts, after_midnight = daily.counts.copy(), axis.edges[:-1] >= DAY
    for side in (~after_midnight, after_midnight) if after_midnight.any() else ():
        totals = np.nansum(counts[:, side], axis=1)
        if totals.any() and np.median(totals[totals > 0]) >= SELDOM_NONE:
            counts[np.ix_(totals == 0, side)] = np.nan
    totals, strays = np.nansum(counts, axis=1), np.zeros(len(counts), bool)
    for which in kinds_of_day(daily.days, by if by == "weekday" else None).values():
        strays[which] = _near_empty(totals[which])
    strays &= np.isfinite(counts[:, 0])  # of the others, only the night is seen
    counts[strays] = np.nan
    for place in (0, -1):
        counts[place, _cut_short(counts, daily.days, place, by)] = np.nan
    left_out = dict(zip(daily.days[strays].tolist(), totals[strays].tolist(), strict=True))
    return Daily(daily.days, counts), left_out
