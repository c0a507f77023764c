"""A shape that repeats along the duration, as a part of the log duration curves.

Positions are in bins from the start of the axis, not counting a bin of zeros.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tfhazards_sm._typing import Array

# Cubic B-splines: row i has the coefficients of x^i in the four that are not 0 between two knots.
_SPLINES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_SLOPES = _SPLINES[1:] * np.arange(1, 4)[:, None]
ONSET, RAMP = 0.6, 0.3  # in periods: the loop comes into force so long before its first peak, over so long
LEAD = 0.45  # the share of a cycle that comes before its peak
DELAY = 0.1  # in periods: a delay that matters about as much as doubling the height
CHANGES = 3  # from cycle to cycle: in the height, in the delay, and in the log of the width
MOST_KNOTS, MOST_WAVES = 96, 8
SHORTEST = 2.0  # period, in bins


def positions(size: int, zero_bin: bool) -> Array:
    """Of the middles of the bins. That of a bin of zeros is below 0."""
    return np.arange(size) + 0.5 - zero_bin


def cycles(t: Array, peak: float, period: float) -> Array:
    """The cycle in which each position lies; 0 is that of the `peak`."""
    return np.floor((t - peak) / period + LEAD).astype(np.intp)


@dataclass(frozen=True, eq=False)
class Loop:
    """Each layer's `shape` (K, r) is a spline around the cycle, with `lambdas` (L, r) on its roughness.

    The cycle is counted from a `peak`, and the knots crowd within a share `focus` of a cycle from that. The
    shape is in force from its `first` peak on. Its `changes` (CHANGES, W) are waves from there to the `last`.
    The rest of the duration curves has the lambdas `trend` (local lambdas, r).
    """

    period: float
    peak: float
    focus: float
    first: float
    last: float
    changes: Array
    shape: Array
    lambdas: Array
    trend: Array

    def of_layers(self, layers: list[int]) -> Loop:
        shape, lambdas, trend = (each[:, layers] for each in (self.shape, self.lambdas, self.trend))
        return replace(self, shape=shape, lambdas=lambdas, trend=trend)

    def rescaled(self, factor: float, shift: float) -> Loop:
        """On an axis whose positions are `factor` times these, plus `shift`."""
        peak, first, last = (factor * place + shift for place in (self.peak, self.first, self.last))
        return replace(self, period=factor * self.period, peak=peak, first=first, last=last)

    def waves(self, t: Array) -> Array:
        """The steps (p, CHANGES, W) of random walks along the cycles, which are 0 at the `peak`.

        A delay that grew steadily would be another period, so the delay's have no slope.
        """
        order = np.arange(1, self.changes.shape[1] + 1)
        along = np.clip((np.append(t, self.peak) - self.first) / (self.last - self.first), 0, 1)
        waves = np.cos(np.pi * np.outer(along, order)) / order
        slopes = -24 / np.pi**2 * (order % 2) / order**3
        each = np.stack([waves, waves - np.outer(along, slopes), waves], axis=1)
        return each[:-1] - each[-1]


class Layout:
    """A loop at some positions `t`. It adds its `curves` (p, r) to the log duration curves.

    They are its `shapes`, times a `height` that may change.
    """

    def __init__(self, loop: Loop, t: Array, waves: Array | None = None) -> None:
        self.loop, self.t, knots = loop, t, len(loop.shape)
        self.waves = loop.waves(t) if waves is None else waves
        rise, delay, log_width = np.einsum("kcw,cw->ck", self.waves, loop.changes)
        self._since = (t - loop.first) / loop.period
        self._in_force, self._rise = np.clip((self._since + ONSET) / RAMP, 0, 1) * (t > 0), 1 + rise
        self.height = (self._in_force * self._rise)[:, None]

        # Scaling the tangent widens the peak, and keeps the ends of the cycle where they are.
        self._turns = (t - loop.peak) / loop.period
        tangent, narrowing = np.tan(np.pi * (self._turns - DELAY * delay)), np.exp(-log_width)
        self._phase = np.arctan(narrowing * tangent) / np.pi
        self._speed = narrowing * (1 + tangent**2) / (1 + (narrowing * tangent) ** 2)

        self._density = knots / (2 * np.arcsinh(0.5 / loop.focus))
        knot, beyond = np.divmod(np.arcsinh(self._phase / loop.focus) * self._density, 1)
        self._knots = (knot.astype(np.intp)[:, None] + (np.arange(-1, 3) + knots // 2)) % knots
        self._powers = np.vander(beyond, 4, increasing=True)
        self._taps, self._values = self._powers @ _SPLINES, loop.shape[self._knots]
        self.shapes = np.einsum("ki,kil->kl", self._taps, self._values)
        self.curves = self.height * self.shapes

    @property
    def by_shape(self) -> Array:
        """The slopes (p, K) of a layer's curve by its shape."""
        found = np.zeros((len(self.t), len(self.loop.shape)))
        found[np.arange(len(found))[:, None], self._knots] = self._taps * self.height
        return found

    @cached_property
    def _by_phase(self) -> Array:
        by_knot = np.einsum("ki,kil->kl", self._powers[:, :3] @ _SLOPES, self._values)
        return self.height * by_knot * (self._density / np.hypot(self._phase, self.loop.focus))[:, None]

    @property
    def by_changes(self) -> Array:
        """The slopes (p, r, CHANGES * W) of the curves by the changes."""
        by_delay = self._by_phase * (-DELAY * self._speed)[:, None]
        by_width = self._by_phase * (np.sin(2 * np.pi * self._phase) / (-2 * np.pi))[:, None]
        each = np.stack([self.shapes * self._in_force[:, None], by_delay, by_width], axis=2)
        return (each[..., None] * self.waves[:, None]).reshape(*self.curves.shape, -1)

    @property
    def by_period(self) -> Array:
        """The slopes (p, r) of the curves by the period."""
        of_ramp = ((self._in_force > 0) & (self._in_force < 1)) * self._rise * self._since / RAMP
        by_log = self._by_phase * (self._speed * self._turns)[:, None] + self.shapes * of_ramp[:, None]
        return -by_log / self.loop.period
