"""What must be known of all the rows before any is binned: default limits and status values.

Surveys of parts of the data add up to the survey of the whole.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.columns.times import Instants
from tfhazards_sm.errors import DataError
from tfhazards_sm.formula.options import ClockOptions, CohortOptions, DurationOptions, Options
from tfhazards_sm.formula.rounding import whole_step
from tfhazards_sm.formula.rows import Rows
from tfhazards_sm.formula.status import UNKNOWN_STATUS
from tfhazards_sm.formula.subjects import NO_ROW
from tfhazards_sm.grid import axes
from tfhazards_sm.grid.axes import SNAP, ClockAxis, CohortAxis, DurationAxis, Grid, bins_in
from tfhazards_sm.grid.choice import tick_of
from tfhazards_sm.text.spans import DAY

CHUNK = 1 << 15  # rows at a time, so that temporaries stay in the cache
COVERED = 0.99
SAMPLED = 1000
_PAST_LIMIT = axes.MOST_DURATION_BINS + 1


def chunks(size: int) -> Iterator[slice]:
    return (slice(first, first + CHUNK) for first in range(0, size, CHUNK))


def _clock_length(start: float, stop: float) -> float:
    return (stop - start) % DAY or DAY


def check_stated_size(options: Options) -> None:
    """Refuse a grid that the formula alone shows to be too large, before any row is read."""
    arrival, duration = options.arrival, options.duration
    rows = 1
    if arrival is not None and arrival.start is not None and arrival.stop is not None:
        clock = isinstance(arrival, ClockOptions)
        rows = bins_in(
            _clock_length(arrival.start, arrival.stop) if clock else arrival.stop - arrival.start,
            arrival.width,
        )
    elif isinstance(arrival, ClockOptions):
        axes.check_size(bins_in(DAY, arrival.width), 1)
    columns = 1
    if duration.stop is not None and not duration.automatic:
        columns = bins_in(duration.stop - (duration.start or 0), duration.width)
    axes.check_size(rows, columns)


@dataclass(frozen=True)
class Survey:
    """`waits` counts the positive waits by bin (0: up to the start); `clock` counts calls by bin
    of the whole day; `lowest` and `highest` bound a cohort. `step` divides every wait, if they are whole.
    Of rounded waits, `at_longest` counts the `longest` by status code. The waits seem to have been read from
    a clock with this `tick`."""

    rows: int
    meanings: dict[Hashable, float]
    waits: Array
    clock: Array
    lowest: float
    highest: float
    zone: str | None
    first_entry: float = 0.0
    longest: float = 0.0
    step: int | None = None
    whole_weights: bool = True
    at_longest: Array = field(default_factory=lambda: np.zeros(UNKNOWN_STATUS))
    tick: float | None = None

    def __add__(self, other: Survey) -> Survey:
        return Survey(
            self.rows + other.rows,
            self.meanings | other.meanings,
            self.waits + other.waits,
            self.clock + other.clock,
            min(self.lowest, other.lowest),
            max(self.highest, other.highest),
            self.zone or other.zone,
            min(self.first_entry, other.first_entry),
            max(self.longest, other.longest),
            None if self.step is None or other.step is None else math.gcd(self.step, other.step),
            self.whole_weights and other.whole_weights,
            self.at_longest * (self.longest >= other.longest)
            + other.at_longest * (other.longest >= self.longest),
            min(filter(None, (self.tick, other.tick)), default=None),
        )

    def grid(self, options: Options) -> Grid:
        arrival: axes.ArrivalAxis = axes.POOLED
        if isinstance(options.arrival, ClockOptions):
            arrival = self._clock_axis(options.arrival)
        elif isinstance(options.arrival, CohortOptions):
            arrival = self._cohort_axis(options.arrival)
        return Grid(arrival, self._duration_axis(options.duration))

    def _duration_axis(self, options: DurationOptions) -> DurationAxis:
        start, stop = options.start or 0.0, options.stop
        if stop is None:
            stop = float(f"{start + options.width * self._default_bins():.15g}")
        if options.start is None and not options.zero_bin and self.first_entry < stop:
            # Before the first entry nobody is at risk, so the hazard there would be mere extrapolation.
            start = float(f"{math.floor(self.first_entry / options.width + SNAP) * options.width:.15g}")
        longest = self.longest if options.rounded else None
        return DurationAxis(options.width, start, stop, options.unit, options.zero_bin, longest)

    def _default_bins(self) -> int:
        counts = self.waits.copy()
        if counts[0] >= COVERED * counts.sum():
            counts[0] = 0
        bins = int(np.searchsorted(np.cumsum(counts), COVERED * counts.sum() * (1 - 1e-12)))
        # Under a hundred calls, 99% means all of them; one wild wait should still not set the stop.
        below = np.flatnonzero(counts[:bins])
        if len(below) and counts[bins:].sum() <= 1 and bins > max(1000, 10 * below[-1]):
            bins = int(below[-1])
        if bins >= _PAST_LIMIT:
            raise DataError(
                f"The grid is too large: covering 99% of the waits takes more than the limit of "
                f"{axes.MOST_DURATION_BINS:,} duration bins. In dur(), use wider bins, give stop=, "
                "or check unit=."
            )
        return max(bins, 1)

    def _clock_axis(self, options: ClockOptions) -> ClockAxis:
        start, stop = options.start, options.stop
        if start is None or stop is None:
            occupied, size = np.flatnonzero(self.clock), len(self.clock)
            first, last = 0.0, float(DAY)
            if 0 < len(occupied) < size and not options.cyclic:
                # The first gap is the one across the anchor, which therefore wins a tie.
                gaps = np.diff(occupied, prepend=occupied[-1] - size)
                after, anchor = int(gaps.argmax()), _anchor(options)
                first = (anchor + occupied[after] * options.width) % DAY
                last = anchor + min((occupied[after - 1] + 1) * options.width, DAY)
            elif options.cyclic:
                first = last = _anchor(options)
            start, stop = first if start is None else start, last if stop is None else stop
        start = float(start % DAY)
        length = float(_clock_length(start, stop))
        cyclic = length == DAY if options.cyclic is None else bool(options.cyclic)
        return ClockAxis(options.width, start, start + length, cyclic, options.tz or self.zone)

    def _cohort_axis(self, options: CohortOptions) -> CohortAxis:
        width, start, stop = options.width, options.start, options.stop
        axes.check_size(
            bins_in(
                (self.highest if stop is None else stop) - (self.lowest if start is None else start), width
            ),
            1,
        )
        if start is None and stop is not None:
            start = stop - width * bins_in(stop - self.lowest, width)
        if start is None:
            step = min(width, DAY) if options.dates else width
            start = float(f"{math.floor(self.lowest / step + SNAP) * step:.15g}")
        if stop is None:
            stop = start + width * max(math.floor((self.highest - start) / width + SNAP) + 1, 1)
        return CohortAxis(width, start, stop, options.dates, tz=self.zone)


def _anchor(options: ClockOptions) -> float:
    """A clock time on which a bin begins."""
    if options.start is not None:
        return options.start % DAY
    return 0.0 if options.stop is None else options.stop % DAY


def _tick(waits: Array) -> float | None:
    """A thousand waits are enough to show it."""
    distinct = np.unique(waits[:: len(waits) // SAMPLED + 1]).astype(float)
    if len(distinct) < 3:
        return None
    # Ticks may themselves be rounded, as months are when they are written in years.
    gaps = np.diff(distinct)
    counts = np.cumsum(np.round(gaps / np.quantile(gaps, 0.25)))
    tick, exact = (distinct[-1] - distinct[0]) / counts[-1], tick_of(whole_step(distinct), distinct)
    is_even = len(distinct) > 20 and np.abs((distinct[1:] - distinct[0]) / tick - counts).max() < 0.2
    return float(tick) if is_even and tick > 1.5 * (exact or 0.0) else exact


def survey(rows: Rows, options: Options) -> Survey:
    duration, arrival, times = options.duration, options.arrival, rows.arrival
    axis = DurationAxis(duration.width, duration.start or 0.0, math.inf)
    beyond = {"down": 1.0, "nearest": 0.5}.get(duration.rounded or "", 0.0)  # that a rounded wait may reach
    waits = np.zeros(_PAST_LIMIT + 1 if duration.stop is None else 0)
    if duration.stop is None:
        for part in chunks(len(rows.wait)):
            wait = rows.wait[part].astype(float, copy=False)
            wait = wait + beyond if beyond else wait
            bins = np.clip(np.ceil(axis.position(wait) - SNAP), 0, _PAST_LIMIT).astype(np.intp)
            ends = wait > 0 if rows.following is None else (wait > 0) & (rows.following[part] == NO_ROW)
            counts = np.bincount(bins, ends * (1.0 if rows.weight is None else rows.weight[part]))
            waits[: len(counts)] += counts

    clock, lowest, highest = np.zeros(0), math.inf, -math.inf
    if isinstance(arrival, ClockOptions) and (arrival.start is None or arrival.stop is None):
        assert isinstance(times, Instants)
        clock = np.zeros(bins_in(DAY, arrival.width))
        for part in chunks(len(rows.wait)):
            _, offset, per_second = axes.clock_offsets(times, _anchor(arrival), part)
            bins = np.minimum(offset // round(arrival.width * per_second), len(clock) - 1)
            clock += np.bincount(
                bins, (rows.wait[part] + beyond > axis.start) | duration.zero_bin, len(clock)
            )
    elif isinstance(arrival, CohortOptions) and times is not None and len(rows.wait):
        values = times.ticks / times.per_second if isinstance(times, Instants) else times
        lowest, highest = float(values.min()), float(values.max())
    # Whole seconds and their parts are too short for rounding to matter, unless the bins are finer still.
    exact = duration.unit in ("s", "ms", "us", "ns") and duration.width >= 1
    longest = float(rows.wait.max(initial=0)) if duration.rounded else 0.0
    last = np.flatnonzero(rows.wait == longest) if duration.rounded else np.zeros(0, np.intp)
    return Survey(
        len(rows.wait),
        rows.meanings,
        waits,
        clock,
        lowest,
        highest,
        getattr(times, "zone", None),
        0.0
        if rows.entry is None
        else float(rows.entry[rows.entry < rows.wait + beyond].astype(float).min(initial=math.inf)),
        longest,
        None if exact else whole_step(rows.observed_waits),
        rows.weight is None or whole_step(rows.weight) is not None,
        np.bincount(rows.status[last], None if rows.weight is None else rows.weight[last], UNKNOWN_STATUS),
        None if duration.rounded else _tick(rows.wait),
    )
