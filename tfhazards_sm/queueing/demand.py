"""The work to plan for: in each row of a plan, each day's calls and the load that they bring."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError
from tfhazards_sm.grid.axes import ArrivalAxis, ClockAxis
from tfhazards_sm.queueing.hours import is_whole_day, kernel
from tfhazards_sm.queueing.rows import kinds_of_day, plan_index
from tfhazards_sm.queueing.service import Service

SMOOTHED_OVER = 900.0  # seconds: the standard deviation of the kernel along a day
POOLED_OVER = 3600.0  # and of the one that pools the variance between days
PARTS = 4  # of an interval, along which its load moves
MOST_DAYS = 60  # more are merged, in order of their loads


@dataclass(frozen=True)
class Demand:
    """One interval's `mean` rate of calls and mean `service` time; and its days, by rising load.

    Each day, or part of one, has its `rates`, its `loads` in agents, and its `shares` of the whole.
    """

    mean: float
    service: float
    rates: Array
    loads: Array
    shares: Array

    @classmethod
    def of(cls, mean: float, service: float, rates: Array, loads: Array) -> Demand:
        if not np.isfinite(rates + loads).all():
            raise DataError("An arrival rate came out as no number, so there is no plan. Give arrival_rate=.")
        if not len(rates):
            return cls.steady(0.0, service)
        order = np.argsort(loads, kind="stable")
        rates, loads, run = rates[order], loads[order], np.arange(len(rates))
        if len(rates) > MOST_DAYS:  # runs that hold equal shares of the load: the few busy days keep apart
            run = np.cumsum(loads) * MOST_DAYS // max(loads.sum(), 1e-300)
        run = np.unique(np.where(loads > 0, run, -1), return_inverse=True)[1]
        days = np.bincount(run)
        return cls(
            mean, service, np.bincount(run, rates) / days, np.bincount(run, loads) / days, days / len(rates)
        )

    @classmethod
    def steady(cls, rate: float, service: float) -> Demand:
        """The same on every day."""
        return cls(rate, service, np.array([rate]), np.array([rate * service]), np.ones(1))

    @property
    def load(self) -> float:
        return float(self.shares @ self.loads)


def expected_counts(counts: Array, axis: ClockAxis) -> Array:
    """Each day's expected arrivals by interval (NaN if unobserved), with the spread that days truly have.

    A count is its expectation plus Poisson noise, which the queue itself allows for. So each day's ratio
    to the mean day is smoothed along the day, then shrunk until its variance between days is what is
    left once the noise is taken out. Days that differ by noise alone all come out as the mean day.
    """
    seen = ~np.isnan(counts)
    days, near = seen.sum(axis=0), kernel(axis, SMOOTHED_OVER)
    mean = np.nansum(counts, axis=0) / np.maximum(days, 1)
    usual = seen * mean
    # An interval's share of the calls around it is at most 1, however little of its day was seen.
    share = usual / np.maximum(usual @ near, 1e-300)
    departure = share * (np.nan_to_num(counts - mean) @ near)
    noise = (share**2 * (usual @ near**2)).sum(axis=0) * (1 - 1 / np.maximum(days, 1))
    scale, pool = np.maximum(mean, 1e-300), kernel(axis, POOLED_OVER)
    variance = np.maximum((departure**2).sum(axis=0) / scale @ pool, 1e-300)
    kept = np.sqrt(np.maximum(1 - noise / scale @ pool / variance, 0.0))
    expected = seen * np.maximum(mean + kept * departure, 0.0)
    return np.where(seen, expected * mean * days / np.maximum(expected.sum(axis=0), 1e-300), np.nan)


def in_parts(rates: Array) -> Array:
    """The rates (days, m, PARTS) along each interval: a line with the interval's mean.

    Its slope follows the neighbours as far as both agree, so that a step or a peak gets none.
    """
    steps = np.diff(rates)
    if steps.shape[1] < 2:
        return rates[:, :, None].repeat(PARTS, axis=2)
    before, after = np.c_[steps[:, 1], steps], np.c_[steps, steps[:, -2]]
    gentlest = np.minimum(np.abs(before + after) / 2, 2 * np.minimum(np.abs(before), np.abs(after)))
    slopes = np.where(before * after > 0, np.sign(after) * np.minimum(gentlest, 2 * rates), 0.0)
    return rates[:, :, None] + slopes[:, :, None] * ((np.arange(PARTS) + 0.5) / PARTS - 0.5)


def offered_loads(steady: Array, lags: Array, before: Array | None) -> Array:
    """The mean number of calls in hand in each interval (days, m), if none had to wait.

    That nears the `steady` load of its interval as exp(-t / lag), with `lags` in intervals: work that
    arrives late in one is done in the next. A day begins empty, unless each has a day `before` it, which
    ends as it begins.
    """
    loads, in_hand = np.empty(steady.shape), np.zeros(len(steady))
    for _ in range(1 if before is None else 2):
        for row, lag in enumerate(lags.T):
            made_up = (steady[:, row] - in_hand) * -np.expm1(-1 / lag)
            loads[:, row] = steady[:, row] - made_up * lag
            in_hand = in_hand + made_up
        in_hand = in_hand if before is None else in_hand[before]
    return np.maximum(loads, 0.0)


@dataclass(frozen=True, eq=False)
class Scenarios:
    """The expected rates, mean service times and loads. Each broadcasts to (days, scenarios, m, parts)."""

    rates: Array
    services: Array
    loads: Array


@dataclass(frozen=True, eq=False)
class Workload:
    """The `rates` (days, m) of calls to plan for, NaN where a day was closed or not seen.

    They are `counted` in a log, and so hold its noise, or else they are given. `days` are since 1970, if
    known. `lengths` are the intervals', in the unit of the wait, if they are spans of time. `service` is
    from a log, or else one given mean for each row of the plan.
    """

    axis: ArrivalAxis
    by: str | None
    days: Array | None
    rates: Array
    lengths: Array | None
    counted: bool = False
    growth: float = 1.0
    service: Service | Array | None = None

    @cached_property
    def kinds(self) -> dict[Hashable, Array]:
        return kinds_of_day(np.zeros(len(self.rates)) if self.days is None else self.days, self.by)

    @property
    def index(self) -> pd.Index:
        return plan_index(list(self.kinds), self.axis.labels, self.by)

    @property
    def days_seen(self) -> Array:
        """For each row of the plan."""
        return np.concatenate([np.isfinite(self.rates[which]).sum(axis=0) for which in self.kinds.values()])

    def without(self, day: int) -> Workload:
        assert self.days is not None
        return replace(self, rates=np.where(self.days[:, None] == day, np.nan, self.rates))

    def _expected_rates(self) -> Array:
        if not self.counted:
            return self.rates * self.growth
        assert isinstance(self.axis, ClockAxis)
        assert self.lengths is not None
        counts, expected = self.rates * self.lengths, np.empty(self.rates.shape)
        # One date alone cannot tell its noise from its shape.
        for which in [slice(None)] if self.by == "date" else self.kinds.values():
            expected[which] = expected_counts(counts[which], self.axis)
        if self.by == "date":
            expected = np.where(expected > 0, expected, counts)
        return expected / self.lengths * self.growth

    def _days_before(self) -> Array | None:
        """Where a center never closes: each day's eve, or itself if that is not at hand."""
        if not is_whole_day(self.axis):
            return None
        own = np.arange(len(self.rates))
        if self.days is None or len(np.unique(self.days)) < len(self.days):
            return own
        eve = pd.Index(self.days).get_indexer(self.days - 1)
        return np.where((eve >= 0) & np.isfinite(self.rates[eve, -1]), eve, own)

    def _services(self) -> Array:
        """Equally likely means (days, scenarios, m). A day of the log has just its own."""
        if not isinstance(self.service, Service):
            assert self.service is not None
            services = np.empty((len(self.rates), 1, self.axis.size))
            for which, means in zip(
                self.kinds.values(), self.service.reshape(-1, self.axis.size), strict=True
            ):
                services[which] = means
            return services
        if self.counted:
            assert self.days is not None
            return self.service.of_days(self.days)[:, None]
        found = self.service.scenarios(self.days)
        return np.broadcast_to(found, (len(self.rates), *found.shape[1:]))

    @cached_property
    def scenarios(self) -> Scenarios:
        rates = np.where(np.isnan(self.rates), 0.0, self._expected_rates())
        services = self._services()[..., None]
        if not isinstance(self.service, Service):
            return Scenarios(rates[:, None, :, None], services, rates[:, None, :, None] * services)
        assert self.lengths is not None
        parts = in_parts(rates)[:, None]
        steady = parts * services
        lags = np.broadcast_to(services * (self.service.lag * PARTS / self.lengths[:, None]), steady.shape)
        loads, before = np.empty(steady.shape), self._days_before()
        for each in range(steady.shape[1]):
            load, lag = (values[:, each].reshape(len(rates), -1) for values in (steady, lags))
            loads[:, each] = offered_loads(load, lag, before).reshape(len(rates), -1, PARTS)
        return Scenarios(parts, services, loads)

    def demand(self, kind: int, row: int) -> Demand:
        which, found = list(self.kinds.values())[kind], self.scenarios
        seen = which & np.isfinite(self.rates[:, row])
        in_row = (values[seen, :, row] for values in (found.rates, found.services, found.loads))
        rates, services, loads = map(np.ravel, np.broadcast_arrays(*in_row))
        if not self.rates[seen, row].any():
            return Demand.of(0.0, float(found.services[which, :, row].mean()), rates, loads)
        mean = float(self.rates[seen, row].mean()) * self.growth
        return Demand.of(mean, float(services @ rates / rates.sum()), rates, loads)
