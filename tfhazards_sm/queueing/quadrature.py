"""Gauss-Legendre panels, and the integral of any survival function."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial import legendre

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import TFHazardsError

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
        self._breaks = np.unique(np.concatenate(found))
        self._area = np.r_[0.0, np.cumsum(self._between(self._breaks[:-1], self._breaks[1:]))]

    def _between(self, left: Array, right: Array) -> Array:
        return (right - left) * (self.sf(nodes_of(left, right)) @ WEIGHTS)

    def _on_panels(self, x: Array) -> tuple[Array, Array]:
        """The cdf, and the integral of sf from 0."""
        flat = x.ravel()
        piece = np.searchsorted(self._breaks, flat, side="right") - 1
        return self.cdf(x), (self._area[piece] + self._between(self._breaks[piece], flat)).reshape(x.shape)
