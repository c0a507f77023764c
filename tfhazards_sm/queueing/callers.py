"""The callers of one run of a replay: when they come, how long they need, and how long they would wait."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Data
from tfhazards_sm.errors import check_rate
from tfhazards_sm.fit.distribution import WaitDistribution, distributions_at
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.queueing.days import daily_counts
from tfhazards_sm.queueing.demand import PARTS, Workload, expected_counts, in_parts
from tfhazards_sm.queueing.hours import nearest_rows
from tfhazards_sm.queueing.service import Service


def _poisson_calls(means: Array, days: Array, axis: ClockAxis, rng: np.random.Generator) -> pd.DataFrame:
    """With these mean numbers (days, m, parts), and at random within each part of an interval."""
    cell = np.arange(means.size).repeat(rng.poisson(means).ravel())
    day, row, part = np.unravel_index(cell, means.shape)
    share = (part + rng.random(len(cell))) / means.shape[2]
    second = axis.edges[row] - axis.start + share * np.diff(axis.edges)[row]
    return pd.DataFrame({"day": days[day], "row": row, "second": second, "service": np.nan, "log_risk": 0.0})


def _in_order(calls: pd.DataFrame) -> pd.DataFrame:
    return calls.iloc[np.lexsort([calls["second"], calls["day"]])]


@dataclass(frozen=True, eq=False)
class LogCallers:
    """A log's own calls. `growth` thins them, or adds others at each day's own rates."""

    calls: pd.DataFrame
    axis: ClockAxis
    service: Service | None
    growth: float

    @property
    def size(self) -> float:
        return len(self.calls) * self.growth

    @cached_property
    def _added(self) -> tuple[Array, Array]:
        """The mean numbers of the calls that growth adds, and their days."""
        daily = daily_counts(self.calls, self.axis)
        means = np.nan_to_num(expected_counts(daily.counts, self.axis)) * (self.growth - 1)
        return in_parts(means) / PARTS, daily.days

    def draw(self, run: int, rng: np.random.Generator) -> pd.DataFrame:
        calls = self.calls
        if self.growth < 1:
            calls = calls[rng.random(len(calls)) < self.growth]
        elif self.growth > 1:
            more = _poisson_calls(*self._added, self.axis, rng)
            more["log_risk"] = rng.choice(calls["log_risk"], len(more))
            calls = _in_order(pd.concat([calls[more.columns], more], ignore_index=True))
        if self.service is None:
            return calls
        days, day = np.unique(calls["day"], return_inverse=True)
        means = self.service.of_days(days)[day, calls["row"]]
        drawn = means * rng.choice(self.service.relative, len(calls))
        return calls.assign(service=np.where(calls["service"].isna(), drawn, calls["service"]))


@dataclass(frozen=True, eq=False)
class ForecastCallers:
    """Calls that come at random at a forecast's rates, on its `days`. The runs take its scenarios in turn."""

    workload: Workload
    days: Array

    @property
    def _means(self) -> Array:
        rates, lengths = self.workload.scenarios.rates[:, 0], self.workload.lengths
        assert lengths is not None
        return rates * lengths[:, None] / rates.shape[2]

    @property
    def size(self) -> float:
        return float(self._means.sum())

    def draw(self, run: int, rng: np.random.Generator) -> pd.DataFrame:
        axis, service = self.workload.axis, self.workload.service
        assert isinstance(axis, ClockAxis)
        calls = _in_order(_poisson_calls(self._means, self.days, axis, rng))
        if not isinstance(service, Service):
            return calls
        services, day = self.workload.scenarios.services[..., 0], np.searchsorted(self.days, calls["day"])
        means = services[day, (day + run) % services.shape[1], calls["row"]]
        return calls.assign(service=means * rng.choice(service.relative, len(calls)))


@dataclass(frozen=True, eq=False)
class PatienceDraws:
    """The distribution, by interval, of a caller whose log risk is the `reference`.

    Another caller's fitted hazard is a multiple of that. A hazard that is given, `before` the `start`
    of the fit's axis or `after` its `stop`, is every caller's.
    """

    by_interval: list[WaitDistribution]
    reference: float
    before: float | None
    after: float | None
    start: float
    stop: float

    @classmethod
    def of(
        cls,
        fit: Fit,
        axis: ClockAxis,
        reference: float,
        covariates: Data | None = None,
        before: float | None = None,
        after: float | None = None,
    ) -> PatienceDraws:
        """With `covariates`, one caller stands for all."""
        reader, duration = fit.data.reader, fit.grid.duration
        risk = (
            np.exp(reference)
            if covariates is None
            else reader.relative_risk(covariates, fit.solution.effects)
        )
        given = [
            None if h is None else check_rate(name, h, True)
            for name, h in (("before", before), ("after", after))
        ]
        rows = nearest_rows(fit.grid.arrival, axis).tolist()
        fitted = distributions_at(fit, risk, rows, *(None if hazard is None else 0.0 for hazard in given))
        return cls(fitted, reference, given[0], given[1], duration.start, duration.stop)

    def _of_one_interval(self, fitted: WaitDistribution, risk: Array, rng: np.random.Generator) -> Array:
        waiting = WaitDistribution(fitted.knots, fitted.rates)
        spent, head = rng.exponential(size=len(risk)), (self.before or 0.0) * self.start
        times = np.asarray(waiting.isf(np.exp(-np.clip((spent - head) / risk, 0.0, 700.0))))
        if self.before:
            times = np.where(spent < head, spent / self.before, times)
        if self.after:
            left = spent - head - risk * waiting.cumhazard(self.stop)
            times = np.where(left > 0, self.stop + left / self.after, times)
        # Leaving at once is a chance, which a caller's risk multiplies.
        return np.where(rng.random(len(risk)) < fitted.at_zero * risk, 0.0, times)

    def draw(self, calls: pd.DataFrame, rng: np.random.Generator) -> Array:
        patience, risk = np.empty(len(calls)), np.exp(calls["log_risk"].to_numpy() - self.reference)
        for row, which in calls.groupby("row").indices.items():
            patience[which] = self._of_one_interval(self.by_interval[row], risk[which], rng)
        return patience
