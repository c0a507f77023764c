"""The axes that a finished table's row and column labels stand for."""

from __future__ import annotations

import datetime as dt
import re

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError, listing, warn
from tfhazards_sm.grid.axes import ArrivalAxis, ClockAxis, CohortAxis, DurationAxis
from tfhazards_sm.text.clock import clock_seconds
from tfhazards_sm.text.spans import DAY

_NUMBER = r"\d+\.?\d*(?:e[+-]\d+)?"
_BAND = re.compile(
    rf"""\D*?((<|under|below)\s*(?P<under>{_NUMBER})
       | (<=|\u2264)\s*(?P<up_to>{_NUMBER})
       | (>=?|\u2265|over)\s*(?P<over>{_NUMBER})
       | (?P<from>{_NUMBER})\s*[a-z]*?\s*
         (\+|plus|(and|or)\s|([-,\u2013\u2014]|to)[\s<=]*(under\s)?(?P<to>{_NUMBER})?))\D*""",
    re.VERBOSE | re.IGNORECASE,
)


def _even_step(steps: Array) -> float | None:
    return (
        float(f"{steps[0]:.12g}")
        if len(steps) and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-6, atol=0)
        else None
    )


def _bands(index: pd.Index) -> pd.IntervalIndex | None:
    return pd.IntervalIndex(list(index)) if all(isinstance(label, pd.Interval) for label in index) else None


def _first_numbers(labels: list[str]) -> Array:
    """The first in each label; none unless all have one."""
    found = [re.search(_NUMBER, label) for label in labels]
    return np.array([float(match[0]) for match in found if match] if all(found) else [])


def doubt_the_order(index: pd.Index) -> None:
    """Warn of bands or numbered labels that are out of order, as pivot_table sorts them as text."""
    labels = [str(label).strip() for label in index]
    alike = len({re.sub(_NUMBER, "", label) for label in labels}) == 1
    if labels != sorted(labels) or not (alike or all(map(_BAND.fullmatch, labels))):
        return
    if len(back := np.flatnonzero(np.diff(_first_numbers(labels)) < 0)):
        warn(
            f"The rows are sorted as text, so {labels[back[0] + 1]!r} comes after {labels[back[0]]!r}. "
            "Neighbouring rows are smoothed together: put them in order, as with .loc[[...]]."
        )


def axis_of_labels(index: pd.Index) -> ArrivalAxis:
    if (
        (bands := _bands(index)) is not None
        and isinstance(axis := axis_of_labels(bands.left), CohortAxis)
        and not axis.names
    ):
        return axis
    if all(isinstance(label, dt.time) for label in index):
        seconds = np.array([clock_seconds(label) for label in index], dtype=float)
        if width := _even_step(np.diff(seconds) % DAY):
            length = min(width * len(index), DAY)
            return ClockAxis(width, float(seconds[0]), float(seconds[0]) + length, cyclic=length == DAY)
    elif index.dtype.kind in "iufM":
        dates = index.dtype.kind == "M"
        values = np.array(
            [label.tz_localize(None).timestamp() for label in index] if dates else index, dtype=float
        )
        if width := _even_step(np.diff(values)):
            return CohortAxis(width, float(values[0]), float(values[-1]) + width, dates)
    return CohortAxis(1.0, 0.0, float(len(index)), names=tuple(map(str, index)))


def _from_left(left: Array, last: float = np.inf) -> DurationAxis:
    """Bins from their left edges. The `last` right edge may be short of a whole bin, or open."""
    width = _even_step(
        np.diff(left) if len(left) > 1 else np.array([last - left[0] if last < np.inf else 1.0])
    )
    if width is None or left[0] < 0 or width * (1 + 1e-6) < last - left[-1] < np.inf:
        raise DataError(
            "The columns must be equally wide duration bins, from 0 or later. To treat other bins as equally "
            "spaced, pass arrays in place of frames."
        )
    return DurationAxis(width, float(left[0]), float(f"{min(left[-1] + width, last):.12g}"))


def _limits(band: str) -> tuple[float, float, bool]:
    """Its left edge, its top, and whether that may be the last value in it. NaN is the next band's edge."""
    match = _BAND.fullmatch(band)
    if match is None:
        raise DataError(f"The columns are bands such as '50-54' or '85+', but {band!r} is not one.")
    top = match["to"] or match["up_to"]
    unstated = np.nan if band.endswith(("-", "\u2013")) else np.inf
    return float(match["from"] or match["over"] or 0), float(top or match["under"] or unstated), bool(top)


def _from_text(bands: list[str]) -> DurationAxis:
    """From such as "<5", "5-9" and "10+". A band may name its right edge, or the last value before it."""
    left, right, closed = map(np.array, zip(*map(_limits, bands), strict=True))
    right = np.where(np.isnan(right), np.r_[left[1:], np.inf], right)
    if len(left) > 2 and right[-1] == np.inf and left[-1] == right[-2]:  # as in "5-9", "10-14", ">14"
        left[-1] += left[-2] - right[-3]
    gaps = left[1:] - right[:-1]
    gap = gaps[closed[:-1]].min(initial=1.0) if closed[:-1].any() else 0.0
    if gap < 0 or not np.allclose(gaps, gap * closed[:-1]):
        raise DataError(f"The columns' bands must each begin where the last ends: {listing(bands)}.")
    if len(left) > 1 and left[0] == 0 and np.isclose(right[1], 2 * right[0]):  # as in "0-30", "31-60"
        return _from_left(np.r_[0.0, right[:-1]], right[-1])
    return _from_left(left, right[-1] + gap * closed[-1])


def _doubt_unit_bins(labels: list[str]) -> None:
    """Warn if labels that could not be read hold numbers that do not simply count the columns."""
    numbers = _first_numbers(labels)
    if len(numbers) > 1 and (numbers[0] > 1 or (np.diff(numbers) != 1).any()):
        warn(
            f"The columns {listing(labels)} are neither numbers nor bands such as '50-54', so each is taken "
            "as a bin of width 1. If times or hazards by time matter, label them with their right edges."
        )


def duration_axis_of(columns: pd.Index, labels: str) -> DurationAxis:
    if isinstance(columns, pd.TimedeltaIndex):
        columns = columns.total_seconds()
    if (bands := _bands(columns)) is not None:
        left, right = (np.array(pd.to_numeric(side), dtype=float) for side in (bands.left, bands.right))
        if bands.left.dtype.kind not in "iuf" or not np.allclose(left[1:], right[:-1]):
            raise DataError("The columns' intervals must be of numbers, each beginning where the last ends.")
        if len(left) > 1 and 0 < (2 * right[0] - right[1]) - left[0] <= 0.002 * max(left[-1], 1) + 1e-9:
            # pd.cut moves the first edge a little, to take in the lowest value.
            left[0] = round(2 * right[0] - right[1], 12)
        return _from_left(left, right[-1])
    if any(_BAND.fullmatch(str(column).strip()) for column in columns) and columns.dtype.kind not in "iuf":
        return _from_text([str(column).strip() for column in columns])
    edges = np.asarray(pd.to_numeric(columns, errors="coerce"), dtype=float)
    positions = columns.dtype.kind != "f" and np.array_equal(edges, np.arange(len(edges)))
    if positions or np.isnan(edges).all():
        _doubt_unit_bins([str(column) for column in columns])
        return DurationAxis(1.0, 0.0, float(len(columns)))
    if labels == "left":
        return _from_left(edges)
    if edges[0] == 0 and columns.name != "duration":
        warn(
            "The columns are read as right edges, so the first, labelled 0, is a bin for durations of "
            'exactly 0. If they are left edges, give labels="left".'
        )
    steps = np.diff(edges) if len(edges) > 1 else edges
    width = _even_step(steps[:-1] if len(steps) > 1 else steps)
    if (
        width is None
        or not 0 < steps[-1] <= width * (1 + 1e-6)
        or not (edges[0] == 0 or edges[0] >= width * (1 - 1e-6))
    ):
        raise DataError(
            "The columns must be the right edges of equally wide duration bins. To treat other bins as "
            "equally spaced, pass arrays in place of frames."
        )
    return DurationAxis(
        width, max(float(f"{edges[0] - width:.12g}"), 0.0), float(edges[-1]), zero_bin=bool(edges[0] == 0)
    )
