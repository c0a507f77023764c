"""The axes of the grid: their bins, labels and limits."""

from __future__ import annotations

import datetime as dt
import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tfhazards_sm._typing import (
    Array,
)
from tfhazards_sm.columns.times import Instants
from tfhazards_sm.errors import DataError, first_bad, listing, warn
from tfhazards_sm.formula.parse import Formula
from tfhazards_sm.formula.spelling import unquoted
from tfhazards_sm.text.clock import format_clock
from tfhazards_sm.text.spans import DAY, SECONDS, format_span

MOST_ARRIVAL_BINS = 3_000
MOST_DURATION_BINS = 20_000
MOST_CELLS = 10_000_000
# A value this close to an edge, in bins, is on it: 0.3 / 0.1 is 2.9999999999999996.
SNAP = 1e-9


def bins_in(length: float, width: float) -> int:
    return max(math.ceil(min(length / width, 1e18) - SNAP), 1)


def check_size(arrival_bins: int, duration_bins: int) -> None:
    for count, most, what in (
        (arrival_bins, MOST_ARRIVAL_BINS, "arrival bins"),
        (duration_bins, MOST_DURATION_BINS, "duration bins"),
        (arrival_bins * duration_bins, MOST_CELLS, "cells"),
    ):
        if count > most:
            raise DataError(
                f"The grid is too large: it would have {count:,} {what}, and the limit is {most:,}. "
                "Use wider bins, or narrow the range with start= and stop=."
            )


def _tidy(values: Array) -> Array:
    return np.array([float(f"{value:.14g}") for value in values])


@dataclass(frozen=True)
class DurationAxis:
    """Bins (left, right] of waiting time, in the data's unit. The last may be short.

    With `zero_bin`, one more bin comes first and holds the waits of 0.
    """

    width: float
    start: float
    stop: float
    unit: str | None = None
    zero_bin: bool = False
    longest: float | None = None  # of the waits, if they were rounded
    title: str = "Wait"
    split_lag: float = 0.0  # by which a split of rounded rows takes effect late

    @property
    def size(self) -> int:
        return bins_in(self.stop - self.start, self.width) + self.zero_bin

    @property
    def edges(self) -> Array:
        steps = np.arange(self.size + 1) - self.zero_bin
        return np.minimum(self.start + self.width * steps, self.stop)

    @property
    def labels(self) -> pd.Index:
        return pd.Index(_tidy(self.edges[1:]), name="duration")

    @property
    def suffix(self) -> str:
        return f" {self.unit}" if self.unit else ""

    @property
    def label(self) -> str:
        return f"{self.title} ({self.unit})" if self.unit else self.title

    def position(self, waits: Array) -> Array:
        """Waits in bins from the start, not counting the bin of zeros."""
        return (waits - self.start) / self.width

    @property
    def end(self) -> float:
        """The position of the stop."""
        position = (self.stop - self.start) / self.width
        return float(round(position)) if abs(position - round(position)) <= SNAP else position

    @property
    def before_the_last_unit(self) -> Array:
        """The bins in which no longest rounded wait ends. Such a wait is spread only if it is an event."""
        return self.edges[1:] <= (math.inf if self.longest is None else self.longest - 1)

    def begun(self, position: Array) -> Array:
        return position > (SNAP if self.start else 0.0)

    def locate(self, position: Array) -> tuple[Array, Array]:
        """The bin in which each wait ends, and the share of a full bin spent there; cut at the stop."""
        capped = np.minimum(position, self.end)
        column = np.maximum(np.ceil(capped - (1 + SNAP)), 0.0)
        fraction = np.minimum(capped - column, 1.0)
        if self.zero_bin:
            column += position > 0
            fraction[position <= 0] = 1.0
        return column.astype(np.intp), fraction

    def locate_entry(self, position: Array) -> tuple[Array, Array]:
        """The same for the start of a spell, which on an edge belongs to the later bin."""
        inside = np.clip(position, 0.0, self.end)
        column = np.minimum(np.floor(inside + SNAP), self.size - self.zero_bin - 1)
        fraction = np.maximum(inside - column, 0.0)
        return (column + self.zero_bin * (position > 0)).astype(np.intp), fraction

    def describe(self) -> str:
        width = format_span(self.width * SECONDS[self.unit]) if self.unit else f"{self.width:g}"
        return f"{'[' if self.zero_bin else '('}{self.start:g}, {self.stop:g}]{self.suffix} by {width}"


def clock_offsets(times: Instants, start: float, part: slice = slice(None)) -> tuple[Array, Array, int]:
    """Days since 1970 and ticks into the day, where days begin at `start`; and the ticks a second."""
    ticks, per_second = times.ticks[part], times.per_second
    if per_second < 10**6:
        ticks, per_second = ticks * (10**6 // per_second), 10**6
    shifted = ticks - round(start * per_second)
    day = shifted // (DAY * per_second)
    shifted -= day * (DAY * per_second)
    return day, shifted, per_second


@dataclass(frozen=True)
class _EvenBins:
    """Bins of one width from start to stop. The last may be short."""

    width: float
    start: float
    stop: float

    @property
    def size(self) -> int:
        return bins_in(self.stop - self.start, self.width)

    @property
    def edges(self) -> Array:
        return np.minimum(self.start + self.width * np.arange(self.size + 1), self.stop)


@dataclass(frozen=True)
class ClockAxis(_EvenBins):
    """Bins [left, right) of local clock time, in seconds. The stop passes 24 h if the range wraps."""

    cyclic: bool = False
    tz: str | None = None

    title = "Time of day"

    @property
    def labels(self) -> pd.Index:
        midnight = dt.datetime(2000, 1, 1)
        return pd.Index(
            [(midnight + dt.timedelta(seconds=float(s))).time() for s in self.edges[:-1]], name="arrival"
        )

    def locate(self, times: Instants, part: slice = slice(None)) -> tuple[Array, Array, Array | None]:
        """Each arrival's bin, whether it is in range, and its day if that is known."""
        day, offset, per_second = clock_offsets(times, self.start, part)
        # A range that wraps joins each day to the next, so the order of the dates must be certain.
        known = times.dated and not (times.ambiguous and self.stop > DAY)
        inside = offset < round((self.stop - self.start) * per_second)
        row = np.minimum(offset // round(self.width * per_second), self.size - 1)
        return row, inside, day if known else None

    def format(self, value: float) -> str:
        return format_clock(value)

    def describe(self) -> str:
        cyclic = ", cyclic" if self.cyclic else ""
        return f"{self.format(self.start)}-{self.format(self.stop)} by {format_span(self.width)}{cyclic}"


def _label_key(label: object) -> float | str:
    """So that 2, 2.0 and "2" are one label, and a date is its midnight."""
    text = str(label).strip().removesuffix(" 00:00:00")
    return float(text) if re.fullmatch(r"-?\d+\.?\d*(e[-+]?\d+)?", text) else text


@dataclass(frozen=True)
class CohortAxis(_EvenBins):
    """Bins [left, right) of a number, or of dates held as seconds since 1970.

    `names` label the bins of a table that came with labels of its own.
    """

    dates: bool = False
    title: str = "Cohort"
    names: tuple[str, ...] = ()
    tz: str | None = None

    cyclic = False

    @property
    def labels(self) -> pd.Index:
        left = self.edges[:-1]
        if self.dates:
            return pd.Index(np.round(left * 1e6).astype("M8[us]"), name="arrival")
        return pd.Index(self.names or _tidy(left), name="arrival")

    def locate(self, given: Array | Instants, part: slice = slice(None)) -> tuple[Array, Array, Array | None]:
        values = given.ticks[part] / given.per_second if isinstance(given, Instants) else given[part]
        position = (values - self.start) / self.width + SNAP
        inside = (position >= 0) & (position < (self.stop - self.start) / self.width)
        day = (values // DAY).astype(np.int64) if self.dates else None
        return np.clip(position, 0, self.size - 1).astype(np.intp), inside, day

    def places_of(self, labels: pd.Series) -> pd.Series:
        """The bins that have these of its `names`. Unless those are numbers, a number is a bin's place."""
        places = {_label_key(name): place for place, name in reversed(list(enumerate(self.names)))}
        keys = labels.astype(object).map(_label_key, na_action="ignore")
        if not any(isinstance(name, float) for name in places):
            bands = (re.match(r"\W*(\d+\.?\d*)\s*([-+,\u2013]|to)", name) for name in self.names)
            if (
                any(band and float(band[1]) < self.size for band in bands)
                and keys.isin(range(self.size)).any()
            ):
                warn(f"Numbers are taken for places, from 0, among the rows labelled {listing(self.names)}.")
            places |= {float(place): place for place in range(self.size)}
        found = keys.map(lambda key: places.get(key, -1), na_action="ignore")
        if (found < 0).any():
            raise first_bad(labels, found < 0, f"the table's rows are labelled {listing(self.names)}.")
        return found.astype(float)

    def format(self, value: float) -> str:
        if self.names:
            return str(self.names[min(max(int(value), 0), self.size - 1)])
        if self.dates:
            return str(pd.Timestamp(value, unit="s")).removesuffix(" 00:00:00")
        return f"{value:.10g}"

    def describe(self) -> str:
        if self.names:
            return f"{self.format(self.start)} to {self.format(self.stop)}"
        width = format_span(self.width) if self.dates else f"{self.width:g}"
        return f"[{self.format(self.start)}, {self.format(self.stop)}) by {width}"


ArrivalAxis = ClockAxis | CohortAxis
POOLED = CohortAxis(1.0, 0.0, 1.0, names=("all",))


@dataclass(frozen=True)
class Grid:
    arrival: ArrivalAxis
    duration: DurationAxis

    def __post_init__(self) -> None:
        check_size(*self.shape)

    @property
    def shape(self) -> tuple[int, int]:
        return self.arrival.size, self.duration.size

    def titled(self, formula: Formula) -> Grid:
        """Only with a time of day are the axes those of calls. Otherwise they take the user's own names."""
        if isinstance(self.arrival, ClockAxis):
            return self
        title = self.arrival.title if formula.arrival is None else unquoted(formula.arrival.arguments["x"])
        return Grid(replace(self.arrival, title=title), replace(self.duration, title=unquoted(formula.wait)))

    def frame(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, index=self.arrival.labels, columns=self.duration.labels, copy=True)

    def locate_arrival(
        self, values: Any, size: int, part: slice = slice(None)
    ) -> tuple[Array, Array, Array | None]:
        if values is None:
            return np.zeros(size, np.intp), np.ones(size, bool), None
        return self.arrival.locate(values, part)


def axis_word(grid: Grid, what: str) -> str:
    """The name of the "arrival" or the "duration" axis in a heading."""
    return "Cohort" if what == "arrival" and not isinstance(grid.arrival, ClockAxis) else what.capitalize()
