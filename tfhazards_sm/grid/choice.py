"""The bins and the stop of a dur() that was given no width.

They follow from when the rows end, and not from how, so that the fits of competing causes share a grid.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import warn
from tfhazards_sm.formula.options import DurationOptions
from tfhazards_sm.formula.rounding import headroom, whole_step
from tfhazards_sm.formula.rows import Rows
from tfhazards_sm.formula.status import UNKNOWN_STATUS
from tfhazards_sm.formula.subjects import NO_ROW
from tfhazards_sm.grid.axes import SNAP, bins_in

BINS, ROWS_A_BIN = (250, 1000), 20  # many rows can show a finer shape
# The share of the endings that the first bin may hold, and the most bins that are spent on that.
CROWDS = ((0.02, 1000), (0.1, 3000), (0.2, 10_000))
CROWDED = 0.3
MOST_DISTINCT = 5000
PER_OCTAVE, OCTAVES = 16, 128  # of the histogram, whose middle is 1


@dataclass(frozen=True)
class Endings:
    """When some rows end. Those of parts of the data add up to those of the whole.

    `counts` is a histogram of their logs, and `longest` has one wait for each status code. The `distinct`
    waits are None if there are many. `step` divides them all, if they are whole.
    """

    counts: Array
    longest: Array
    first_entry: float
    distinct: Array | None
    step: int | None

    @classmethod
    def of(cls, rows: Rows, options: DurationOptions) -> Endings:
        wait, start = rows.wait.astype(float, copy=False), options.start or 0.0
        longest = np.array([wait.max(where=rows.status == code, initial=0) for code in range(UNKNOWN_STATUS)])
        ends = wait + headroom(options) > start
        if rows.following is not None:
            ends &= rows.following == NO_ROW
        wait = wait[ends]
        place = (np.log2(wait + headroom(options) - start) + OCTAVES / 2) * PER_OCTAVE
        place = np.clip(place, 0, OCTAVES * PER_OCTAVE - 1).astype(np.intp)
        counts = np.bincount(place, None if rows.weight is None else rows.weight[ends], OCTAVES * PER_OCTAVE)
        distinct = None if _if_few(wait[: 4 * MOST_DISTINCT]) is None else _if_few(wait)
        first_entry = 0.0 if rows.entry is None else float(rows.entry.astype(float).min(initial=math.inf))
        return cls(counts, longest, first_entry, distinct, whole_step(wait))

    def __add__(self, other: Endings) -> Endings:
        distinct = None
        if self.distinct is not None and other.distinct is not None:
            distinct = _if_few(np.r_[self.distinct, other.distinct])
        return Endings(
            self.counts + other.counts,
            np.maximum(self.longest, other.longest),
            min(self.first_entry, other.first_entry),
            distinct,
            None if self.step is None or other.step is None else math.gcd(self.step, other.step),
        )

    def quantile(self, share: float) -> float:
        """Counted from the start of the axis."""
        place = np.searchsorted(np.cumsum(self.counts), share * self.counts.sum() * (1 - 1e-9))
        return float(2 ** ((place + 1) / PER_OCTAVE - OCTAVES / 2))

    @property
    def tick(self) -> float | None:
        return tick_of(self.step, self.distinct)

    @property
    def finest(self) -> float:
        """Narrower bins would be empty between the heaps of tied waits."""
        if self.distinct is None or len(self.distinct) < 3:
            return 0.0
        return float(np.quantile(np.diff(self.distinct), 0.25, method="lower"))


def tick_of(step: int | None, distinct: Array | None) -> float | None:
    """Of the clock that the `distinct` waits were read from: a whole `step`, or such as a day in years."""
    if step or distinct is None or len(distinct) < 3:
        return step or None
    longest, gaps = distinct[-1], np.diff(distinct, prepend=0.0)
    count = round(longest / gaps[gaps > 1e-9 * longest].min())
    ticks = distinct * count / longest
    return float(longest / count) if count < 1e6 and np.abs(ticks - ticks.round()).max() < SNAP else None


def _if_few(values: Array) -> Array | None:
    distinct = np.unique(values)
    return distinct if len(distinct) <= MOST_DISTINCT else None


def _round_up(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value))
    return next(step for first in (1, 2, 5, 10) if (step := float(f"{first}e{power}")) >= value * (1 - SNAP))


def _first(endings: Endings, options: DurationOptions, stop: float) -> float:
    """Where the axis will begin."""
    from_an_entry = options.start is None and not options.zero_bin
    return min(endings.first_entry, stop) if from_an_entry else options.start or 0.0


def _width(endings: Endings, options: DurationOptions, stop: float) -> float:
    start, first = options.start or 0.0, _first(endings, options, stop)
    span = (stop - first) or stop
    width = span / float(np.clip(endings.counts.sum() / ROWS_A_BIN, *BINS))
    for share, most in CROWDS:
        width = min(width, max(endings.quantile(share) + start - first, span / most))
    tick = endings.tick or (1.0 if options.rounded else None)
    if tick is None:
        return _round_up(max(width, endings.finest))
    return float(f"{tick * max(_round_up(width / tick), round(endings.finest / tick), 1):.15g}")


def with_bins(options: DurationOptions, endings: Endings, event_code: int, quiet: bool) -> DurationOptions:
    """The options with a width, and unless they have one, with a stop that cuts off no event."""
    start = options.start or 0.0
    longest, last_event = (
        headroom(options) + wait for wait in (endings.longest.max(), endings.longest[event_code])
    )
    if not endings.counts.any():  # no row is on the axis, or only waits of 0
        width = 1.0 if options.stop is None else options.stop - start
        return replace(options, width=width, stop=start + width)
    # A few rows that are censored far beyond all the others must not cost those their bins.
    most_rows = start + endings.quantile(0.99)
    end = options.stop or (longest if longest < 10 * most_rows else max(last_event, most_rows))
    width = _width(endings, options, end)
    if not quiet and width > max(
        endings.quantile(CROWDED) + start - _first(endings, options, end),
        endings.tick or 0.0,
        2 * endings.finest,
    ):
        warn(
            f"The duration axis reaches to {end:g}, so its bins are {width:g} wide, and over "
            f"{CROWDED:.0%} of the rows end in the first. That blurs the early hazard, and can bias the "
            "effects. Give an earlier stop= in dur()."
        )
    stop = options.stop or float(f"{start + width * bins_in(end - start, width):.15g}")
    return replace(options, width=width, stop=stop)
