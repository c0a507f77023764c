"""A quick look for a period in the events by duration bin, and a first guess at its loop.

Its evidence is rough. It only decides which period is worth a fit, if any.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers.loop import CHANGES, MOST_KNOTS, MOST_WAVES, SHORTEST, Layout, Loop, cycles

FEWEST_CYCLES = 2.5  # which can hold three peaks
HARMONICS = np.array([1, 2, 4, 8, 16])
KIN = (1, 1 / 4, 1 / 3, 1 / 2, 2, 3)  # a loop also shows at these multiples of its frequency
FAINT, PROMISING = 2.0, 6.0  # the evidence that the periodogram must show, and then it and the fold together
MISFIT = 0.1  # the variance of the log hazard about a stiff trend
TREND_WAVES = 6
LATE_START = 5.0  # the evidence that the first cycles lack the shape
MOST_LAMBDAS, FIRST_LAMBDA = 12, 10.0
FEW_KNOTS = 32
RIPPLES = 12  # harmonics


class _Trials(NamedTuple):
    """The `frequencies` to try in a transform of this `length`, and the `places` of their harmonics in it.

    Each is summed over some `counts` of its harmonics, which span the places from `low` to `high`.
    """

    length: int
    frequencies: Array
    places: Array
    counts: Array
    low: Array
    high: Array


@lru_cache(maxsize=4)
def _trials(size: int) -> _Trials:
    """From one frequency to the next, the fastest harmonic moves by a third of a turn over the axis."""
    length, most = fft.next_fast_len(8 * size, real=True), int(HARMONICS[-1])
    lowest = FEWEST_CYCLES / size
    knee = max(0.5 / most, lowest)  # above which fewer harmonics fit into the bins
    even = np.arange(lowest, knee, 1 / (3 * most * size))
    tried = np.append(even, np.exp(np.arange(np.log(knee), -np.log(SHORTEST), 1 / (1.5 * size))))
    tried[-1] = 1 / SHORTEST
    counts = np.clip((0.5 / tried).astype(np.intp), 1, HARMONICS[:, None])
    places, low, high = (
        np.minimum(np.round(harmonics * tried * length), length // 2).astype(np.intp)
        for harmonics in (np.arange(1, most + 1)[:, None], 0.5, counts + 0.5)
    )
    return _Trials(length, tried, places, counts, low, high)


def _stiff_trend(events: Array, exposure: Array, expected: Array) -> Array:
    """The events that a curve of a few degrees of freedom expects, from a start at the `expected`."""
    share = (np.arange(len(events)) + 0.5) / len(events)
    design = np.column_stack(
        [np.log(share), np.cos(np.pi * np.outer(np.sqrt(share), np.arange(TREND_WAVES)))]
    )
    flat, ridge = exposure * events.sum() / exposure.sum(), 0.01 * np.eye(design.shape[1])
    eta = np.log((expected + 1e-9) / (flat + 1e-9))
    for _ in range(3):
        mean = flat * np.exp(eta)
        trust = 1 / (1 + MISFIT * mean)
        working = trust * (mean * eta + np.minimum(events - mean, 3 * mean + 3))
        eta = np.clip(
            design @ np.linalg.solve(design.T * (trust * mean) @ design + ridge, working @ design), -30, 30
        )
    return flat * np.exp(eta)


def _without_ripple(values: Array, weight: Array, ticks: float) -> Array:
    """Bins that span a fractional number of a clock's `ticks` hold more and fewer of them by turns."""
    order = np.arange(1, RIPPLES + 1) * ticks
    apart = np.abs(order - np.round(order))
    matter = (apart * len(values) > 1) & (weight.sum() > (np.pi * order) ** 2)
    if not matter.any():
        return values
    angles = 2 * np.pi * np.outer(np.arange(len(values)), apart[matter])
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    return values - weight * (waves @ np.linalg.lstsq(waves.T * weight @ waves, values @ waves, 1e-6)[0])


def _bumps(period: float, cells: int, widths: Array) -> Array:
    """Bells of these widths around a cycle of so many cells, each with its top in the first."""
    apart = np.minimum(np.arange(cells), np.arange(cells, 0, -1)) * period / cells
    return np.exp(-0.5 * (apart / widths[:, None]) ** 2)


def _focus(share: float) -> float:
    """At which the knots at the peak lie this share of their mean distance apart."""
    tried = np.logspace(-5, 1, 61)
    return float(np.interp(share, 2 * tried * np.arcsinh(0.5 / tried), tried))


def _with_knots(loop: Loop, most: int, finest: float) -> Loop:
    knots, rank = int(np.clip(1.5 * loop.period, 6, most)), loop.trend.shape[1]
    lambdas = np.full((min(knots // 4, MOST_LAMBDAS), rank), FIRST_LAMBDA)
    return replace(
        loop, focus=_focus(finest * knots / loop.period), shape=np.zeros((knots, rank)), lambdas=lambdas
    )


def _cycles_without(score: Array, information: Array) -> int:
    """How many cycles at the start clearly lack the shape that three or more later ones have."""
    if len(score) < 4:
        return 0
    early, known = np.cumsum(score)[:-3], np.cumsum(information)[:-3]

    def gain(total: Array, information: Array) -> Array:
        return np.maximum(total, 0.0) ** 2 / np.maximum(2 * information, 1e-6)

    of_late = gain(score.sum() - early, information.sum() - known)
    evidence = of_late - gain(score.sum(), information.sum()) - gain(early, known)
    return int(evidence.argmax()) + 1 if evidence.max() > LATE_START else 0


class _Peak(NamedTuple):
    """Where in the cycle the events stand out most, over what `width`, and on what `evidence`."""

    place: float
    width: float
    evidence: float


class Residuals:
    """The events less a stiff trend. Bins with many events count for less, as the trend is not exact."""

    def __init__(self, events: Array, exposure: Array, expected: Array, ticks: float) -> None:
        mean = _stiff_trend(events, exposure, expected)
        trust = 1 / (1 + MISFIT * mean)
        self.t, self.weight, self.variance = np.arange(len(events)) + 0.5, trust * mean, trust**2 * mean
        self._root_mean, self._of_roots = np.sqrt(mean), 2 * (np.sqrt(events + 3 / 8) - np.sqrt(mean + 3 / 8))
        values = _without_ripple(trust * (events - mean), self.weight, ticks)
        self.values = np.minimum(values, np.sort(values)[-3])  # one or two spikes are no loop

    def _periodogram(self, trials: _Trials) -> Array:
        """The evidence that the first few harmonics of each frequency hold more than those between them."""
        power = np.abs(fft.rfft(self.values, trials.length)) ** 2 / self.variance.sum()
        total = np.take_along_axis(np.cumsum(power[trials.places], axis=0), trials.counts - 1, axis=0)
        below = np.cumsum(power)
        background = (below[trials.high] - below[trials.low]) / (trials.high - trials.low)
        ratio = np.maximum(total / trials.counts - np.maximum(background - 1, 0.0), 1.0)
        return (trials.counts * (ratio - 1 - np.log(ratio))).max(axis=0)

    def _peak(self, period: float) -> _Peak:
        cells = fft.next_fast_len(int(3 * period) + 4, real=True)
        cell = (self.t / period % 1 * cells).astype(np.intp) % cells
        folded = fft.rfft([np.bincount(cell, each, cells) for each in (self.values, self.variance)])
        widths = 0.4 * 2.0 ** np.arange(max(int(np.log2(period)), 1))
        bumps = _bumps(period, cells, widths)
        bumps -= bumps.mean(axis=1, keepdims=True)
        sums, variances = fft.irfft(fft.rfft([bumps, bumps**2]) * folded[:, None], cells)
        # A few counts have a longer upper tail than a normal variable, as in Bernstein's inequality.
        evidence = sums**2 / (2 * (np.maximum(variances, 1e-9) + np.maximum(sums, 0) / 3))
        evidence -= np.log(period / widths / 4)[:, None]  # for the places that were tried
        width, top = np.unravel_index(evidence.argmax(), evidence.shape)
        return _Peak((top + 0.5) / cells * period, float(widths[width]), float(evidence.max()))

    def promising_period(self) -> float | None:
        size = len(self.t)
        trials = _trials(size)
        evidence, tried = self._periodogram(trials), trials.frequencies
        # Short periods are the more numerous, so each has the smaller prior.
        weighed = evidence - np.log(tried / tried[0] / 2)
        if weighed.max() < FAINT:
            return None
        found = []
        for times in KIN:
            low, high = np.searchsorted(
                tried, times * tried[weighed.argmax()] + np.array([-0.25, 0.25]) / size
            )
            if high > low:
                best = low + evidence[low:high].argmax()
                period = float(1 / tried[best])
                found.append(((evidence[best] + self._peak(period).evidence) / 2, period))
        promise, period = max(found)
        return period if promise > PROMISING else None

    def _by_cycle(self, period: float, peak: _Peak) -> tuple[Array, Array]:
        """Each cycle's score for the shape that the others have, and its information."""
        cycle, cells = cycles(self.t, peak.place, period), int(np.ceil(2 * period))
        cell = ((self.t - peak.place) / period % 1 * cells).astype(np.intp) % cells
        place, count = (cycle - cycle[0]) * cells + cell, cycle[-1] - cycle[0] + 1
        values, weight = own = np.array(
            [
                np.bincount(place, each, count * cells).reshape(count, cells)
                for each in (self.values, self.weight)
            ]
        )
        bump = fft.rfft(_bumps(period, cells, np.array([0.7 * peak.width])))
        of_others, known = fft.irfft(fft.rfft(own.sum(axis=1, keepdims=True) - own) * bump, cells)
        shape = of_others / (known + 0.1 * known.mean() + 1e-9)
        shape -= ((shape * weight).sum(axis=1) / (weight.sum(axis=1) + 1e-9))[:, None]
        return (shape * values).sum(axis=1), (shape**2 * weight).sum(axis=1)

    def _misfit(self, loop: Loop) -> float:
        """The sum of squares that the best shape with a loop's knots leaves, in units of Poisson's noise."""
        design = Layout(loop, self.t).by_shape * self._root_mean[:, None]
        score, information = self._of_roots @ design, design.T @ design + 1e-3 * np.eye(design.shape[1])
        return float(self._of_roots @ self._of_roots - score @ np.linalg.solve(information, score))

    def first_guess(self, period: float, rank: int) -> Loop:
        """A loop with no shape yet, whose knots crowd at the peak. It has many only if they are needed."""
        peak = self._peak(period)
        score, information = self._by_cycle(period, peak)
        places = peak.place + period * (cycles(self.t[:1], peak.place, period) + np.arange(len(score)))
        late = _cycles_without(score, information)
        places, information = places[late:], information[late:] + 1e-12
        middle = np.abs(places - np.average(places, weights=information)).argmin()
        changes = np.zeros((CHANGES, int(np.clip(len(places) - 1, 1, MOST_WAVES))))
        first, last, none = float(places[0]), float(max(places[-1], len(self.t))), np.zeros((0, rank))
        loop = Loop(period, float(places[middle]), 1.0, first, last, changes, none, none, none)
        few, many = (_with_knots(loop, most, max(0.6, 0.3 * peak.width)) for most in (FEW_KNOTS, MOST_KNOTS))
        more = len(many.shape) - len(few.shape)
        return many if more and self._misfit(few) - self._misfit(many) > more + 4 * np.sqrt(2 * more) else few
