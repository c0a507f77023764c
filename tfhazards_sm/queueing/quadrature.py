"""Gauss-Legendre panels, and the integral of any survival function."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import TFHazardsError
from tfhazards_sm.fit.distribution import WaitDistribution

_nodes, _weights = legendre.leggauss(7)
NODES, WEIGHTS = (_nodes + 1) / 2, _weights / 2
# Lobatto's rule includes the ends, so it also sees a jump that lies outside all the Gauss nodes.
_nodes = np.r_[-1.0, legendre.Legendre.basis(7).deriv().roots().real, 1.0]
_CHECK_NODES, _CHECK_WEIGHTS = (_nodes + 1) / 2, 1 / (56 * legendre.Legendre.basis(7)(_nodes) ** 2)


def nodes_of(left: Array, right: Array, nodes: Array = NODES) -> Array:
    return left[:, None] + (right - left)[:, None] * nodes


class TabulatedPatience:
    """A scipy distribution, with knots between which its survival function is smooth.

    The knots are found by bisection, so kinks, jumps and a singular density need no special care.
    """

    unit = None

    def __init__(self, distribution: Any, shortest: float, longest: float) -> None:
        try:
            negative = float(distribution.cdf(-1e-300))
            distribution.isf(0.5)
        except (AttributeError, TypeError):
            raise TFHazardsError(
                "patience must be a fitted distribution or a frozen scipy one, such as "
                f"scipy.stats.expon(scale=120); got {distribution!r}."
            ) from None
        if np.isnan(negative):
            raise TFHazardsError("The patience distribution has invalid parameters.")
        if negative > 1e-12:
            raise TFHazardsError(
                f"The patience distribution is below 0 with probability {negative:.3g}: "
                "a wait cannot be negative."
            )
        self.sf, self.cdf, self.isf = distribution.sf, distribution.cdf, distribution.isf
        self.never_abandon = float(self.sf(np.inf))
        ladder = np.r_[0.0, np.geomspace(shortest, longest, int(np.log2(longest / shortest)) + 2)]
        left, right, found = ladder[:-1], ladder[1:], [ladder]
        for _ in range(45):
            gauss = self.sf(nodes_of(left, right)) @ WEIGHTS
            lobatto = self.sf(nodes_of(left, right, _CHECK_NODES)) @ _CHECK_WEIGHTS
            rough = (np.abs(gauss - lobatto) > 1e-13) & (right - left > 1e-12 * right + 1e-3 * shortest)
            if not rough.any() or len(left) > 20_000:
                break
            middle = (left + right)[rough] / 2
            found.append(middle)
            left, right = np.r_[left[rough], middle], np.r_[middle, right[rough]]
        self.breaks = np.unique(np.concatenate(found))
        self._area = np.r_[0.0, np.cumsum(self._between(self.breaks[:-1], self.breaks[1:]))]

    def _between(self, left: Array, right: Array) -> Array:
        return (right - left) * (self.sf(nodes_of(left, right)) @ WEIGHTS)

    def on_panels(self, x: Array) -> tuple[Array, Array]:
        """The cdf, and the integral of sf from 0."""
        flat = x.ravel()
        piece = np.searchsorted(self.breaks, flat, side="right") - 1
        return self.cdf(x), (self._area[piece] + self._between(self.breaks[piece], flat)).reshape(x.shape)


class StepPatience:
    """A fitted distribution, whose hazard is constant between its knots."""

    def __init__(self, distribution: WaitDistribution) -> None:
        self.knots, self.rates, self.isf = distribution.knots, distribution.rates, distribution.isf
        cumhazard, widths = distribution.cumhazard(self.knots), np.diff(self.knots)
        self._sf, self._cdf = np.exp(-cumhazard), -np.expm1(-cumhazard)
        self._area = np.r_[0.0, np.cumsum(self._sf[:-1] * widths * special.exprel(-self.rates[:-1] * widths))]
        self.never_abandon = 0.0 if self.rates[-1] > 0 else float(self._sf[-1])
        self.mean, self.unit = distribution.mean(), distribution.unit
        # More breaks go wherever sf falls steeply between the knots.
        steps = np.asarray(self.isf(np.exp(-np.arange(2.0, 42.0, 2.0))))
        self.breaks = np.union1d(self.knots, steps[np.isfinite(steps)])

    def on_panels(self, x: Array) -> tuple[Array, Array]:
        """The cdf, and the integral of sf from 0, where each row of x lies between two knots."""
        piece = np.maximum(np.searchsorted(self.knots, x[:, x.shape[1] // 2]) - 1, 0)[:, None]
        past = x - self.knots[piece]
        step = np.minimum(-self.rates[piece] * past, -1e-300)
        share = self._sf[piece] * -np.expm1(step)
        return share + self._cdf[piece], self._area[piece] - past * (share / step)
