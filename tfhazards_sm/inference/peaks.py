"""What a fit's loop does to the hazard, in words."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.grid.axes import DurationAxis
from tfhazards_sm.solvers.loop import Layout, cycles, positions
from tfhazards_sm.text.spans import SECONDS

NOTABLE = 1.5  # a ratio between the first rise and the last
GONE = 0.1  # a rise whose log is under this share of the first's is hardly there
DIPPING = 1.7  # a shape has dips if it falls below its median by so many times what it rises above it
FOOT = 0.04  # a peak ends where it has fallen to this share of its rise
SEEN = 0.99  # the share of the events within which cycles are described


class Swings(NamedTuple):
    """For each cycle: the `bins` of its peak, and the hazard there over that between the peaks.

    If the hazard rather `dips`, they are of its dips.
    """

    bins: Array
    ratio: Array
    dips: bool

    @property
    def word(self) -> str:
        return "dip" if self.dips else "peak"


def _cycles_seen(fit: Fit, layout: Layout, top: float) -> list[Array]:
    """The bins of each cycle around a `top` that is on the axis, up to nearly all the events."""
    loop, passed = layout.loop, np.cumsum(fit.table.counts.sum(axis=0))
    cycle = cycles(layout.t, top, loop.period)
    end = max(layout.t[np.searchsorted(passed, SEEN * passed[-1])], loop.first + 2 * loop.period)
    peaks = top + loop.period * cycle
    seen = (peaks > 0) & (peaks <= min(end, fit.grid.duration.end))
    seen = (seen if seen.any() else True) & (layout.t > 0)
    return [np.flatnonzero(seen & (cycle == own)) for own in np.unique(cycle[seen])]


def _above_the_rest(log_hazard: Array, shape: Array) -> tuple[int, float]:
    """The top of a cycle's `shape`, and the height of the hazard there over a line between its feet."""
    top, floor = int(shape.argmax()), np.quantile(shape, 0.25)
    low, reach = np.flatnonzero(shape <= floor + FOOT * (shape[top] - floor)), max(len(shape) // 6, 1)
    before, after = low[low < top][-reach:], low[low >= top][:reach]
    feet = np.append(before, after)
    line = np.polyfit(feet - top, log_hazard[feet], int(bool(len(before) and len(after))))
    return top, float(log_hazard[top] - line[-1])


def swings(fit: Fit) -> Swings:
    """Of the hazard averaged over the time at risk by arrival."""
    solution, axis = fit.solution, fit.grid.duration
    assert solution.loop is not None
    layout = Layout(solution.loop, positions(axis.size, axis.zero_bin))
    layers = solution.right * (fit.weighted_time.sum(axis=1) @ solution.left)
    log_hazard, shape = np.log(layers.sum(axis=1)), np.exp(layout.shapes @ layers.sum(axis=0) / layers.sum())
    t, waiting = layout.t, layout.t > 0
    low, middle, high = np.quantile(shape[waiting], [0, 0.5, 1])
    sign = -1 if middle - low > DIPPING * (high - middle) else 1
    each = _cycles_seen(fit, layout, t[waiting][(sign * shape[waiting]).argmax()])
    found = [_above_the_rest(log_hazard[bins], sign * shape[bins]) for bins in each]
    tops = np.array([bins[top] for bins, (top, _) in zip(each, found, strict=True)])
    heights = sign * np.array([height for _, height in found])
    first = np.argmax(heights >= min(np.sort(heights)[-2:][0] / 2, heights.max()))
    return Swings(tops[first:], np.exp(sign * heights[first:]), sign < 0)


def _lengths(axis: DurationAxis, period: float) -> tuple[float, str]:
    """A divisor and a suffix that keep the figures short: a year is not given in seconds."""
    if axis.unit is None or period < 10_000:
        return 1.0, axis.suffix
    unit = next((unit for unit in ("d", "h", "min") if period * SECONDS[axis.unit] >= 3 * SECONDS[unit]), "s")
    return SECONDS[unit] / SECONDS[axis.unit], f" {unit}"


def _size(found: Swings, last: str) -> str:
    """How far the hazard swings, and how that changes by the `last` bin in which it does."""
    word, ratio, digits = found.word, found.ratio, 2 if found.dips else 1
    if abs(np.log(ratio[0] / ratio[-1])) <= np.log(NOTABLE):
        return f"At a {word} it is {np.median(ratio):.{digits}f} times that between {word}s"
    at_first = f"At that {word} it is {ratio[0]:.{digits}f} times that between {word}s"
    if np.log(ratio[-1]) / np.log(ratio[0]) < GONE:
        return f"{at_first}, and by {last} the {word}s have all but gone"
    return f"{at_first}, and at the one in {last} it is {ratio[-1]:.{digits}f} times"


def _why_there_is_none(fit: Fit, period: str) -> str:
    if fit.settings.period is None:
        return f"The smoothing that was given has no loop, so the stated period of {period} is not used."
    if not fit.solution.converged:
        return f"The fit has no loop at the stated period of {period}, but it did not converge."
    if any(duration is not None for _, duration in fit.settings.smoothing):
        return f"With the smoothing that was given, a loop of {period} adds nothing, so the fit has none."
    return f"A loop at the stated period of {period} is no better than a flexible curve, so the fit has none."


def notes_on_loop(fit: Fit) -> list[str]:
    if fit.period is None:
        return []
    axis, is_stated = fit.grid.duration, isinstance(fit.data.reader.options.duration.period, float)
    per, unit = _lengths(axis, fit.period)
    period = f"{fit.period / per if is_stated else float(f'{fit.period / per:.3g}'):g}{unit}"
    if fit.solution.loop is None:
        return [_why_there_is_none(fit, period)]
    found = swings(fit)
    first, last = (
        f"({axis.edges[k] / per:.5g}, {axis.edges[k + 1] / per:.5g}]{unit}" for k in found.bins[[0, -1]]
    )
    size = _size(found, last)
    period += ", as stated" if is_stated else ", as the given smoothing has it" * bool(fit.settings.loop)
    return [f"The hazard repeats with a period of {period}, from a {found.word} in {first}. {size}."]
