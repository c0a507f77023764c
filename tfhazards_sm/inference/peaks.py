"""What a fit's loop does to the hazard, in words."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.solvers.loop import Layout, cycles, positions

NOTABLE = 1.5  # a ratio between the first rise and the last
DIPPING = 1.7  # a shape has dips if it falls below its median by so many times what it rises above it
SEEN = 0.99  # the share of the events within which cycles are described


class Swings(NamedTuple):
    """For each cycle: `where` its peak is, and the hazard there over that between the peaks.

    If the hazard rather `dips`, they are of its dips.
    """

    where: Array
    ratio: Array
    dips: bool


def _cycles_in_force(fit: Fit, layout: Layout) -> list[Array]:
    """The bins of each cycle whose peak is on the axis, but for those after nearly all the events."""
    loop, passed = layout.loop, np.cumsum(fit.table.counts.sum(axis=0))
    cycle = cycles(layout.t, loop.peak, loop.period)
    end = max(layout.t[np.searchsorted(passed, SEEN * passed[-1])], loop.first + 2 * loop.period)
    peaks = loop.peak + loop.period * cycle
    in_force = (peaks > max(loop.first - loop.period / 2, 0)) & (peaks <= min(end, fit.grid.duration.end))
    in_force = (in_force if in_force.any() else True) & (layout.t > 0)
    return [np.flatnonzero(in_force & (cycle == own)) for own in np.unique(cycle[in_force])]


def _above_the_rest(log_hazard: Array, shape: Array) -> tuple[int, float]:
    """The top of a cycle's `shape`, and the height of the hazard there over a line through its lower half."""
    top, lower = int(shape.argmax()), np.flatnonzero(shape <= np.median(shape))
    straddles = lower[0] < top < lower[-1]
    line = np.polyfit(lower - top, log_hazard[lower], int(straddles))
    return top, float(log_hazard[top] - line[-1])


def swings(fit: Fit) -> Swings:
    """Of the hazard averaged over the time at risk by arrival."""
    solution, axis = fit.solution, fit.grid.duration
    assert solution.loop is not None
    layout = Layout(solution.loop, positions(axis.size, axis.zero_bin))
    layers = solution.right * (fit.weighted_time.sum(axis=1) @ solution.left)
    log_hazard, shape = np.log(layers.sum(axis=1)), layout.shapes @ layers.sum(axis=0)
    each = _cycles_in_force(fit, layout)
    low, middle, high = np.quantile(shape[np.concatenate(each)], [0, 0.5, 1])
    sign = -1 if middle - low > DIPPING * (high - middle) else 1
    found = [_above_the_rest(log_hazard[bins], sign * shape[bins]) for bins in each]
    tops = [bins[top] for bins, (top, _) in zip(each, found, strict=True)]
    return Swings(axis.edges[1:][tops], np.exp([height for _, height in found]), sign < 0)


def notes_on_loop(fit: Fit) -> list[str]:
    if (loop := fit.loop) is None:
        return []
    found, unit = swings(fit), fit.grid.duration.suffix
    is_stated, word = (
        isinstance(fit.data.reader.options.duration.period, float),
        "dip" if found.dips else "peak",
    )
    period = f"{loop.period:g}{unit}, as stated" if is_stated else f"{float(f'{loop.period:.3g}'):g}{unit}"
    first, last, digits = found.ratio[0], found.ratio[-1], 2 if found.dips else 1
    size = f"At a {word} it is {np.median(found.ratio):.{digits}f} times that between {word}s."
    if max(first / last, last / first) > NOTABLE:
        size = (
            f"There it is {first:.{digits}f} times that between {word}s, and at {found.where[-1]:g}{unit} "
            f"{last:.{digits}f} times."
        )
    return [
        f"The hazard repeats with a period of {period}, from a {word} at {found.where[0]:g}{unit}. {size}"
    ]
