"""Curves that rise in steps, as Cox's, Kaplan-Meier's and a forest's do."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.scoring.outcomes import Outcomes, RiskSets


@dataclass(frozen=True)
class Forecast:
    """Cumulative hazards, as rows x times, with NaN for a row that has no curve.

    They are as the model `stated` them; and, if they rise in steps, also `straightened` for the log score.
    An incidence runs `from_entry`, so it is exactly 0 there.
    """

    stated: Array
    straightened: Array | None = None
    from_entry: bool = False

    @classmethod
    def gathered(cls, shape: tuple[int, int], pieces: list[tuple[Array, Forecast]]) -> Forecast:
        """From the forecasts of some rows each. Any other row has no curve."""
        has_steps = any(piece.straightened is not None for _, piece in pieces)
        stated, straightened = np.full(shape, np.nan), np.full(shape, np.nan) if has_steps else None
        for rows, piece in pieces:
            stated[rows] = piece.stated
            if straightened is not None:
                straightened[rows] = piece.stated if piece.straightened is None else piece.straightened
        return cls(stated, straightened)

    def scaled(self, risks: Array) -> Forecast:
        """One curve, times each of these relative risks."""
        straightened = None if self.straightened is None else risks[:, None] * self.straightened
        return Forecast(risks[:, None] * self.stated, straightened, self.from_entry)


def _finite(cumulative: Array) -> Array:
    """A step to a survival of 0 leaves a third instead: half a subject, of one and a half."""
    infinite = np.isinf(cumulative)
    if not infinite.any():
        return cumulative
    highest = np.where(infinite, 0.0, cumulative).max(axis=1, keepdims=True)
    return np.where(infinite, highest + np.log(3), cumulative)


def _straightened(knots: Array, cumulative: Array, times: Array) -> Array:
    """Straight from the top of each step to the next. After the last comes one more, of half its size."""
    is_top = np.diff(cumulative, prepend=-1.0) > 0
    places, each = np.arange(len(knots), dtype=np.int32), np.arange(len(cumulative))[:, None]
    last_top = np.maximum.accumulate(is_top * places, axis=1)
    next_top = np.minimum.accumulate(np.where(is_top, places, len(knots))[:, ::-1], axis=1)[:, ::-1]
    place = np.searchsorted(knots, times, "right") - 1
    low = last_top[:, place]
    high = np.where(place + 1 < len(knots), next_top[:, np.minimum(place + 1, len(knots) - 1)], len(knots))

    last = last_top[:, -1:]
    before_last = last_top[each, np.maximum(last - 1, 0)]
    final_time = np.maximum(max(knots[-1], times[-1]), 2 * knots[last] - knots[before_last])
    final_value = 1.5 * cumulative[each, last] - 0.5 * cumulative[each, before_last]
    is_final, high = high == len(knots), np.minimum(high, len(knots) - 1)
    rise = np.where(is_final, final_value, cumulative[each, high]) - cumulative[each, low]
    run = np.where(is_final, final_time, knots[high]) - knots[low]
    return cumulative[each, low] + rise * (times - knots[low]) / np.where(run > 0, run, np.inf)


def from_steps(knots: Array, cumulative: Array, times: Array) -> Forecast:
    """From each curve's values at its `knots`, which hold until the next. Before the first it is 0."""
    knots, cumulative = np.r_[0.0, knots], np.pad(np.atleast_2d(cumulative), [(0, 0), (1, 0)])
    stated = cumulative[:, np.searchsorted(knots, times, "right") - 1]
    return Forecast(stated, _straightened(knots, _finite(cumulative), times))


def kaplan_meier(rows: Outcomes, times: Array) -> Forecast:
    risk = RiskSets(rows)
    return from_steps(risk.times, risk.cumulative_hazard(), times)


def as_cumulative(incidence: Array) -> Array:
    """Minus the log of the chance of not having had the cause."""
    with np.errstate(divide="ignore"):
        return -np.log1p(-np.clip(incidence, 0.0, 1.0))


def aalen_johansen(rows: Outcomes, entries: Array, times: Array) -> Forecast:
    """The incidence of the rows' event, for those who have escaped every cause until each of some entries."""
    risk = RiskSets(replace(rows, event=rows.event | rows.rival))
    survival, own = np.r_[1.0, np.exp(-risk.cumulative_hazard())], risk.ending(rows.weight * rows.event)
    incidence = np.cumsum(-np.diff(survival) * own / np.where(own > 0, risk.events, 1.0))
    both = from_steps(risk.times, incidence, np.r_[times, entries])
    left = np.maximum(survival[np.searchsorted(risk.times, entries, "right"), None], 1e-300)

    def from_entry(curve: Array | None) -> Array:
        assert curve is not None
        at_times, at_entries = np.split(curve[0], [len(times)])
        return as_cumulative((at_times - at_entries[:, None]) / left)

    return Forecast(from_entry(both.stated), from_entry(both.straightened), from_entry=True)


def breslow(rows: Outcomes, risks: Array, times: Array, joined_at: Array | None = None) -> Forecast:
    """A Cox model's curve at a relative risk of 1, from the rows of one stratum and their `risks`.

    The stated curve is straight between its values at `joined_at`, if that is given.
    """
    risk = RiskSets(rows)
    seen, at_risk = risk.events > 0, risk.summed(rows.weight * risks)
    baseline = np.cumsum(np.divide(risk.events, at_risk, out=np.zeros(len(seen)), where=seen))
    found = from_steps(risk.times, baseline, times)
    if joined_at is not None:
        tops = np.r_[0.0, baseline][np.searchsorted(risk.times, joined_at, "right")]
        found = replace(found, stated=np.interp(times, joined_at, tops, left=0.0)[None])
    if not seen.any():  # half an event in all the time at risk
        exposure = (rows.weight * risks) @ (rows.time - rows.entry) / (rows.weight / rows.count).mean()
        found = replace(found, straightened=0.5 * times[None] / exposure)
    return found
