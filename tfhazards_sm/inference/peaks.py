"""What a fit's loop does to the hazard, in words."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.solvers.loop import Layout, cycles, positions

NOTABLE = 1.5  # a ratio between the first rise and the last
SEEN = 0.99  # the share of the events within which cycles are described


class Swings(NamedTuple):
    """For each cycle: `where` its peak is, and the hazard there over that between the peaks.

    If the hazard rather `dips`, they are of its dips.
    """

    where: Array
    ratio: Array
    dips: bool


def swings(fit: Fit) -> Swings:
    """Of the hazard of all those at risk, over what it would be without the loop."""
    solution, axis = fit.solution, fit.grid.duration
    loop = solution.loop
    assert loop is not None
    layout = Layout(loop, positions(axis.size, axis.zero_bin))
    layers = solution.right * (fit.weighted_time.sum(axis=1) @ solution.left)
    effect = np.log(layers.sum(axis=1) / (layers * np.exp(-layout.curves)).sum(axis=1))

    cycle, passed = cycles(layout.t, loop.peak, loop.period), np.cumsum(fit.table.counts.sum(axis=0))
    end = max(layout.t[np.searchsorted(passed, SEEN * passed[-1])], loop.first + 2 * loop.period)
    peaks = loop.peak + loop.period * np.unique(cycle)
    in_force = (peaks > max(loop.first - loop.period / 2, 0)) & (peaks <= min(end, axis.end))
    each = [np.flatnonzero((cycle == own) & (layout.t > 0)) for own in np.unique(cycle)[in_force]]
    each = each or [np.flatnonzero(layout.t > 0)]

    skew = sum(effect[bins].max() + effect[bins].min() - 2 * np.median(effect[bins]) for bins in each)
    span = sum(np.ptp(effect[bins]) for bins in each)
    sign = -1 if skew < -span / 4 else 1
    tops = np.array([bins[(sign * effect[bins]).argmax()] for bins in each])
    between = np.array([sign * np.quantile(sign * effect[bins], 0.25) for bins in each])
    return Swings(axis.edges[1:][tops], np.exp(effect[tops] - between), sign < 0)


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
