"""The scales on which intervals are set, so that they keep within what a quantity can be."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from tfhazards_sm._typing import Array
from tfhazards_sm.quantities.course import CERTAIN

WIDEST = 300.0  # on the log scale, so that limits stay positive and finite
Ends = tuple[Array | float, Array | float]


def critical_value(alpha: float, freedom: float | None) -> float:
    """Of a two-sided interval: Student's, or without degrees of freedom the normal's."""
    return float(special.stdtrit(freedom, 1 - alpha / 2) if freedom else special.ndtri(1 - alpha / 2))


def _relative(error: Array, value: Array) -> Array:
    return error / np.where(value == 0, 1.0, value)


@dataclass(frozen=True)
class Interval:
    """A `mean` and its standard `error`. Limits are symmetric, unless they are set on the log of a `size`.

    That has a `relative` error. If the mean lies between two `ends`, the size is a cumulative hazard, which
    takes it from the first toward the second.
    """

    mean: Array
    error: Array
    size: Array | None = None
    relative: Array | None = None
    ends: Ends | None = None

    @classmethod
    def of(cls, which: str, mean: Array, error: Array, span: Ends) -> Interval:
        """A restricted mean lies within its `span` of time."""
        if which in ("linear", "difference"):
            return cls(mean, error)
        if which in ("hazard", "cumhazard", "ratio"):
            return cls(mean, error, mean, _relative(error, mean))
        first, last = {"survival": (1.0, 0.0), "incidence": (0.0, 1.0), "rmst": span[::-1]}[which]
        whole = np.where(np.equal(first, last), 1.0, np.abs(np.subtract(last, first)))
        gone = np.minimum(np.abs(mean - first) / whole, CERTAIN)
        size = -np.log1p(-gone)
        return cls(mean, error, size, _relative(error / whole / (1 - gone), size), (first, last))

    @classmethod
    def from_cumulative_hazard(cls, size: Array, error: Array) -> Interval:
        """Of the survival."""
        return cls(np.exp(-size), error * np.exp(-size), size, _relative(error, size), (1.0, 0.0))

    def limits(self, critical: float) -> Array:
        """Lower and upper, (n, 2)."""
        if self.size is None or self.relative is None:
            return self.mean[:, None] + np.outer(self.error, [-critical, critical])
        sizes = self.size * np.exp(np.outer([-1, 1], np.minimum(critical * self.relative, WIDEST)))
        if self.ends is None:
            return sizes.T
        first, last = self.ends
        return np.sort(first * np.exp(-sizes) - last * np.expm1(-sizes), axis=0).T
