"""The waiting-time distribution that a row of the surface implies."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tfhazards_sm._typing import (
    Array,
    Data,
    Seed,
    Values,
)
from tfhazards_sm.errors import TFHazardsError, check_rate
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.text.spans import times_in_unit

STABLE_EVENTS = 100


class WaitDistribution:
    """A distribution with a piecewise-constant hazard, used like a frozen scipy distribution.

    `res.get_distribution` makes one.

    Attributes
    ----------
    knots : array
        The waits, from 0, at which the hazard changes.
    rates : array
        The hazard after each knot; the last goes on for ever.
    at_zero : float
        The chance of a wait of exactly 0.
    unit : str or None
        Of the waits. With one, a wait may also be given as a span, such as `"20s"`.
    """

    def __init__(
        self, knots: ArrayLike, rates: ArrayLike, at_zero: float = 0.0, unit: str | None = None
    ) -> None:
        self.unit = unit
        self.knots, self.rates, self.at_zero = np.asarray(knots, float), np.asarray(rates, float), at_zero
        widths = np.diff(self.knots)
        if (
            self.knots.shape != self.rates.shape
            or self.knots[0] != 0
            or not ((widths > 0).all() and (self.rates >= 0).all() and 0 <= at_zero < 1)
        ):
            raise TFHazardsError(
                "knots must rise from 0, each with a rate of at least 0, and at_zero must lie in [0, 1)."
            )
        steps = self.rates[:-1] * widths
        self._cumhazard = np.concatenate([[0.0], np.cumsum(steps)]) - np.log1p(-at_zero)
        self._sf = np.exp(-self._cumhazard)
        self._area = np.concatenate([[0.0], np.cumsum(self._sf[:-1] * widths * special.exprel(-steps))])

    def __repr__(self) -> str:
        return f"<WaitDistribution: median {self.median():.4g}, mean {self.mean():.4g}>"

    def _piece(self, x: Array) -> Array:
        return np.maximum(np.searchsorted(self.knots, x) - 1, 0)

    def cumhazard(self, x: ArrayLike) -> Values:
        """The cumulative hazard."""
        x = times_in_unit(x, self.unit, "x")
        piece = self._piece(x)
        rate = self.rates[piece]
        return np.where(
            x < 0,
            0.0,
            self._cumhazard[piece] + rate * np.where((rate > 0) | np.isnan(x), x - self.knots[piece], 0.0),
        )[()]

    def sf(self, x: ArrayLike) -> Values:
        """The chance of a wait above x."""
        return np.exp(-self.cumhazard(x))

    def cdf(self, x: ArrayLike) -> Values:
        """The chance of a wait of at most x."""
        return -np.expm1(-self.cumhazard(x))

    def pdf(self, x: ArrayLike) -> Values:
        """The density, which leaves out `at_zero`."""
        x = times_in_unit(x, self.unit, "x")
        return self.rates[self._piece(x)] * self.sf(x) * (x >= 0)

    def _inverse(self, cumhazard: Array) -> Values:
        piece = np.maximum(np.searchsorted(self._cumhazard, cumhazard) - 1, 0)
        left = cumhazard - self._cumhazard[piece]
        with np.errstate(divide="ignore", invalid="ignore"):
            wait = self.knots[piece] + np.where(left > 0, left / self.rates[piece], 0.0)
        return np.where(cumhazard >= 0, wait, np.nan)[()]

    def ppf(self, q: ArrayLike) -> Values:
        """The inverse of `cdf`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._inverse(-np.log1p(-np.asarray(q, float)))

    def isf(self, q: ArrayLike) -> Values:
        """The inverse of `sf`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._inverse(-np.log(np.asarray(q, float)))

    def median(self) -> float:
        """The median wait."""
        return float(self.ppf(0.5))

    def mean(self) -> float:
        """The mean wait. It rests heavily on the hazard carried past the stop."""
        return float(self._area[-1] + self._sf[-1] / self.rates[-1]) if self.rates[-1] > 0 else np.inf

    def rvs(
        self, size: int | tuple[int, ...] | None = None, random_state: Seed | np.random.RandomState = None
    ) -> Values:
        """Random waits."""
        rng = (
            random_state
            if isinstance(random_state, np.random.RandomState)
            else np.random.default_rng(random_state)
        )
        return self._inverse(np.asarray(rng.exponential(size=size)))

    def scaled(self, factor: float) -> WaitDistribution:
        """The distribution whose hazard is `factor` times this one's."""
        factor = check_rate("factor", factor)
        return WaitDistribution(self.knots, self.rates * factor, 1 - (1 - self.at_zero) ** factor, self.unit)


def _stable_bins(events: Array) -> int:
    return int(np.searchsorted(np.cumsum(events), STABLE_EVENTS)) + 1


def distributions(
    fit: Fit, rows: list[int] | slice, covariates: Data | None, before: float | None, after: float | None
) -> list[WaitDistribution]:
    """The distribution of each of some arrival bins."""
    risk = fit.data.reader.relative_risk(covariates, fit.solution.effects)
    return distributions_at(fit, risk, rows, before, after)


def distributions_at(
    fit: Fit, risk: Array | float, rows: list[int] | slice, before: float | None, after: float | None
) -> list[WaitDistribution]:
    """The same, for a caller of this relative risk."""
    axis, hazard = fit.grid.duration, fit.solution.hazard[rows] * risk
    first = int(axis.zero_bin)
    at_zero = np.minimum(hazard[:, 0], 1 - 1e-12) * first
    rates, events, knots = (
        hazard[:, first:] / axis.width,
        fit.table.counts.sum(axis=0)[first:],
        axis.edges[first:],
    )

    def outside(name: str, given: float | None, nearest_first: slice) -> Array:
        if given is not None:
            return np.full(len(rates), check_rate(name, given, may_be_zero=True))
        # Bins that no call reached hold only extrapolation, and have no say.
        reached = fit.table.time.sum(axis=0)[first:][nearest_first] > 0
        reached |= not reached.any()
        return rates[:, nearest_first][:, reached][:, : _stable_bins(events[nearest_first][reached])].mean(
            axis=1
        )

    head, tail = outside("before", before, slice(None)), outside("after", after, slice(None, None, -1))
    rates = np.column_stack([rates, tail])
    if axis.start > 0:
        knots, rates = np.r_[0.0, knots], np.column_stack([head, rates])
    return [
        WaitDistribution(knots, row, float(zero), axis.unit) for row, zero in zip(rates, at_zero, strict=True)
    ]
