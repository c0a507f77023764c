"""The mean service time of each interval and of each day, as far as the answered calls show them."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.queueing.hours import kernel
from tfhazards_sm.queueing.rows import weekday_of

LONGEST = 20  # times the mean: one call that is longer still says no more of its interval or its day
# Kernels' standard deviations in seconds, and the calls' worth of weight that the overall mean gets.
SMOOTHINGS = list(product((1800.0, 1.0, 450.0, 900.0, 3600.0, 7200.0), (100.0, 3.0, 20.0)))
NO_SHAPE, CLEAR_GAIN = (1800.0, 1e12), 4.0  # in log-likelihood, for a shape to be more than chance
DRIFTS_OVER = 1800.0  # seconds: the kernel for a day's own departures
SCENARIOS = 7  # for a day that is yet to come


def _by_interval(work: Array, served: Array, variance: float, axis: ClockAxis) -> Array:
    """From (days, m) sums of times whose mean is 1: smoothed as best predicts each day from the others."""

    def means(work: Array, served: Array, spread: float, prior: float) -> Array:
        weights = kernel(axis, spread)
        return (work @ weights + prior) / (served @ weights + prior)

    def loss(smoothing: tuple[float, float]) -> float:
        expected = means(work.sum(axis=0) - work, served.sum(axis=0) - served, *smoothing)
        return round(float(np.sum(work / expected + served * np.log(expected))), 6)

    best, can_tell = min(SMOOTHINGS, key=loss), served.any(axis=1).sum() > 1
    if can_tell and loss(NO_SHAPE) - loss(best) <= CLEAR_GAIN * variance:
        best = NO_SHAPE
    return means(work.sum(axis=0), served.sum(axis=0), *best)


def _kept_share(ratios: Array, noise: Array) -> Array:
    """Of the variance of each of some ratios about 1, the share that is not its noise."""
    if len(ratios) < 2:
        return np.zeros(len(ratios))
    weights = 1 / noise
    excess = weights @ (ratios - 1) ** 2 - (len(ratios) - 1)
    between = max(excess / (weights.sum() - weights @ weights / weights.sum()), 0.0)
    return between / (between + noise)


def _by_day(work: Array, expected: Array, served: Array, variance: float) -> Array:
    """Each day's factor, shrunk until days differ by as much as they truly do."""
    factors, some = np.ones(len(work)), served > 0
    ratios = work[some] / expected[some]
    factors[some] += np.sqrt(_kept_share(ratios, max(variance, 1e-12) / served[some])) * (ratios - 1)
    return factors


def _within_days(excess: Array, served: Array, variance: float, axis: ClockAxis) -> Array:
    """Factors (days, m) for what each day departs from its shape, smoothed along it and shrunk likewise."""
    weights = kernel(axis, DRIFTS_OVER)
    near = np.maximum(served @ weights, 1e-100)
    departure, noise = excess @ weights / near, variance * (served @ weights**2) / near**2
    # Where next to no call is near, the nearest one says no more than that.
    noise = np.maximum(noise, variance / np.maximum(near, 1e-3) / 2) + 1e-12
    between = max(float(np.average(departure**2 - noise, weights=served)), 0.0)
    return 1 + departure * np.sqrt(between / (between + noise))


@dataclass(frozen=True, eq=False)
class Service:
    """A call's mean service time is that of its interval, times a factor for its day that drifts along it.

    `days` are those of the log, with their `factors` and the calls `served`, both (days, m).
    `relative` holds the known
    service times, each over its own mean.
    """

    by_interval: Array
    days: Array
    factors: Array
    served: Array
    relative: Array

    @classmethod
    def of(cls, calls: pd.DataFrame, axis: ClockAxis) -> Service:
        days, day = np.unique(calls["day"], return_inverse=True)
        if not (known := calls["service"].notna().to_numpy()).any():
            raise DataError(
                f"No call that arrives at {axis.describe()} has a service time. Give mean_service=."
            )
        day, row, times = day[known], calls["row"].to_numpy()[known], calls["service"].to_numpy()[known]
        capped = np.minimum(times, LONGEST * times.mean())
        capped /= capped.mean()
        work, served = (
            np.bincount(day * axis.size + row, values, len(days) * axis.size).reshape(len(days), -1)
            for values in (capped, np.ones(len(times)))
        )
        factors, variance = np.ones(len(days)), float(np.var(capped))
        for _ in range(2):  # days that keep different hours tangle the two
            shape = _by_interval(work / factors[:, None], served, variance, axis)
            variance = float(np.var(capped / (shape[row] * factors[day])))
            factors = _by_day(work.sum(axis=1), served @ shape, served.sum(axis=1), variance)
        excess = work / np.outer(factors, shape) - served
        factors = factors[:, None] * np.maximum(_within_days(excess, served, variance, axis), 0.1)
        shape *= times.mean() / np.mean(shape[row] * factors[day, row])
        relative = times / (shape[row] * factors[day, row])
        return cls(shape, days, factors, served, relative / relative.mean())

    @property
    def lag(self) -> float:
        """The mean time that a call in hand has still to go, over the mean: 1 if times are exponential."""
        return float(np.mean(self.relative * np.minimum(self.relative, LONGEST)) / 2)

    def of_days(self, days: Array) -> Array:
        """The means (days, m) on some days of the log."""
        return self.by_interval * self.factors[np.searchsorted(self.days, days)]

    def _by_weekday(self) -> Array:
        """Each weekday's factor, shrunk by how much days of one weekday differ."""
        weekday, weights = weekday_of(self.days), self.served.sum(axis=1) / self.served.sum()
        of_day = (self.factors * self.served).sum(axis=1) / np.maximum(self.served.sum(axis=1), 1)
        share, effects = np.bincount(weekday, weights, 7), np.ones(7)
        some, freedom = share > 0, np.count_nonzero(weights) - np.count_nonzero(share)
        if freedom >= 3:
            effects[some] = np.bincount(weekday, weights * of_day, 7)[some] / share[some]
            within = weights @ (of_day - effects[weekday]) ** 2 * np.count_nonzero(weights) / freedom
            noise = max(within, 1e-12) * np.bincount(weekday, weights**2, 7)[some] / share[some] ** 2
            effects[some] = 1 + _kept_share(effects[some], noise) * (effects[some] - 1)
        return effects

    def scenarios(self, days: Array | None) -> Array:
        """Equally likely means (days, SCENARIOS, m) for days to come; one row if their dates are unknown."""
        effects = np.ones(7) if days is None else self._by_weekday()
        rest = (self.factors / effects[weekday_of(self.days), None]).ravel()
        order = np.argsort(rest, kind="stable")
        shares = np.r_[0.0, np.cumsum(self.served.ravel()[order])] / self.served.sum()
        area = np.r_[0.0, np.cumsum(rest[order] * np.diff(shares))]
        means = np.diff(np.interp(np.linspace(0, 1, SCENARIOS + 1), shares, area)) * SCENARIOS
        factors = np.outer([1.0] if days is None else effects[weekday_of(days)], means)
        return factors[:, :, None] * self.by_interval
