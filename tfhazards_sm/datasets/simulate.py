"""Seeded simulations with known hazards."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from tfhazards_sm._typing import (
    Array,
    Moment,
    Seed,
    Span,
)
from tfhazards_sm.errors import DataError, TFHazardsError, check_choice, check_count
from tfhazards_sm.grid.axes import ClockAxis, DurationAxis, Grid
from tfhazards_sm.text.clock import clock_seconds
from tfhazards_sm.text.spans import DAY, span_seconds

FIRST_DAY = np.datetime64("2024-12-01", "us")
_CENTER = Grid(ClockAxis(900.0, 8 * 3600.0, 20 * 3600.0), DurationAxis(1.0, 0.0, 900.0, "s"))
# Each service group's share of the calls, and its mean service time in seconds.
_GROUPS = {
    "Retail": (0.55, 180.0),
    "Brokerage": (0.2, 240.0),
    "Loans": (0.15, 300.0),
    "Business": (0.1, 210.0),
}


def _bump(x: Array, center: float | Array, width: float) -> Array:
    return np.exp(-0.5 * ((x - center) / width) ** 2)


def _peaks(t: Array, period: float, width: float) -> Array:
    return _bump(t[:, None], np.arange(period, t[-1] + period, period), width).sum(axis=1)


def _center_hazard(cause: str) -> Array:
    hour = _CENTER.arrival.edges[:-1] / 3600 + 0.125
    t = _CENTER.duration.edges[1:]
    if cause == "abandoned":
        by_hour = 1 + 0.25 * _bump(hour, 17, 0.9) - 0.35 * special.expit(3 * (hour - 18.3))
        by_wait = 0.0016 + 0.005 * np.exp(-t / 20) + 0.0045 * _peaks(t, 65, 2.5)
    else:
        by_hour = 1.35 - 0.5 * _bump(hour, 13, 2.4) - 0.15 * _bump(hour, 12, 0.7)
        by_wait = 0.0035 + 0.007 * np.exp(-t / 30) + 0.012 * _peaks(t, 130, 3.5)
    return np.outer(by_hour / by_hour.mean(), by_wait)


def true_hazard(cause: str = "abandoned") -> pd.DataFrame:
    """The hazard behind `simulate_calls`, for a caller who queues on a typical day.

    Parameters
    ----------
    cause : {"abandoned", "answered"}
        Patience, with peaks every 65 s; or offered wait, with peaks every 130 s.

    Returns
    -------
    DataFrame
        Hazards per second on 08:00-20:00 by 15 min and (1, 300] s by 1 s, labelled like `res.hazard`.
    """
    check_choice("cause", cause, ("abandoned", "answered"))
    return _CENTER.frame(_center_hazard(cause)).iloc[:, 1:300]


def _event_times(hazard: Array, row: Array, draws: Array) -> Array:
    """The time, in bins, at which each row's cumulative hazard reaches its draw; the last bin goes on."""
    times = np.empty(len(row))
    order = np.argsort(row, kind="stable")
    for rates, calls in zip(
        hazard, np.split(order, np.cumsum(np.bincount(row, minlength=len(hazard)))), strict=False
    ):
        before = np.cumsum(rates) - rates
        column = np.searchsorted(before, draws[calls], side="right") - 1
        with np.errstate(divide="ignore"):
            times[calls] = column + (draws[calls] - before[column]) / rates[column]
    return times


def _day_factors(rng: np.random.Generator, days: int, bins: int, size: float) -> Array:
    """Factors (days, bins) of mean 1 that drift smoothly through each day; `size` is their log's sd."""
    phase = np.outer(np.arange(1, 5), np.pi * (np.arange(bins) + 0.5) / bins)
    waves = np.vstack([np.ones(bins), np.cos(phase), np.sin(phase)]) / np.sqrt(5)
    return np.exp(size * rng.standard_normal((days, len(waves))) @ waves - size**2 / 2)


def _stamps(day: Array, seconds: Array) -> Array:
    return FIRST_DAY + np.round((day * DAY + seconds) * 1e6).astype("m8[us]")


def simulate_calls(
    n: int = 100_000, seed: Seed = None, days: int = 31, day_effect: float = 0.15
) -> pd.DataFrame:
    """Simulate a call center in the image of the paper's, open from 08:00 to 20:00.

    About a quarter of the calls are answered within a second. The rest wait, with the hazards of
    `true_hazard`. Service groups differ in their service times, and not in their hazards.

    Parameters
    ----------
    n : int
        The number of calls.
    seed : int or Generator, optional
    days : int
    day_effect : float
        The standard deviation of the log of a factor on the hazard of being answered, which
        drifts through each day. Patience varies a third as much. 0 makes the calls independent.

    Returns
    -------
    DataFrame
        `arrival`, `wait` (whole seconds), `abandoned`, `answered`, `service`, `priority` (0 to 2,
        with no effect) and `service_time` (seconds; 0 if abandoned), in order of arrival.
    """
    check_count("n", n)
    check_count("days", days)
    rng = np.random.default_rng(seed)
    hour = _CENTER.arrival.edges[:-1] / 3600
    load = 0.25 + _bump(hour, 10.5, 1.6) + 0.9 * _bump(hour, 15, 1.9)
    weekend = np.isin(np.arange(days) % 7, (0, 6))
    volume = np.where(weekend, 0.5, 1.0) * rng.lognormal(0, 0.1, days)
    day, row = rng.choice(days, n, p=volume / volume.sum()), rng.choice(len(hour), n, p=load / load.sum())

    times = {}
    for cause, size in (("abandoned", day_effect / 3), ("answered", day_effect)):
        factor = _day_factors(rng, days, len(hour), size)[day, row]
        times[cause] = _event_times(_center_hazard(cause), row, rng.exponential(size=n) / factor)
    at_once = rng.random(n) < 0.42 - 0.17 * load[row]
    abandoned = (times["abandoned"] < times["answered"]) & ~at_once
    wait = np.where(at_once, rng.integers(2, size=n), np.ceil(np.minimum(*times.values())))

    shares, service_means = np.array(list(_GROUPS.values())).T
    group = rng.choice(len(_GROUPS), n, p=shares)
    service_time = np.ceil(service_means[group] * rng.lognormal(-0.32, 0.8, n)) * ~abandoned
    calls = pd.DataFrame(
        {
            "arrival": _stamps(day, _CENTER.arrival.edges[row] + rng.integers(900, size=n)),
            "wait": wait.astype(np.int64),
            "abandoned": abandoned,
            "answered": ~abandoned,
            "service": np.array(list(_GROUPS), dtype=object)[group],
            "priority": rng.choice(3, n, p=[0.5, 0.3, 0.2]),
            "service_time": service_time.astype(np.int64),
        }
    )
    return calls.sort_values("arrival", kind="stable", ignore_index=True)


def simulate_from_hazard(
    hazard: ArrayLike,
    n: int | Sequence[int] | Array,
    seed: Seed = None,
    *,
    opening: Moment = "08:00",
    interval: Span = "15min",
    start: float = 0.0,
    width: float = 1.0,
    censoring_mean: float | None = None,
    days: int = 30,
    day_effect: float = 0.0,
    relative_risk: ArrayLike = 1.0,
) -> pd.DataFrame:
    """Simulate calls from any matrix of hazards.

    Parameters
    ----------
    hazard : (m, p) array_like
        The hazard per unit of time, by arrival bin and duration bin. Labels are not read.
    n : int or (m,) array_like
        The number of calls, spread at random over the arrival bins; or the number in each.
    seed : int or Generator, optional
    opening, interval : str
        The clock time at which the first arrival bin begins, and the length of each.
    start, width : float
        The wait at which the first duration bin begins, and the width of each. Calls that
        outlast the last bin are censored there.
    censoring_mean : float, optional
        The mean of an exponential censoring time, counted from `start`.
    days : int
        The number of days over which the calls are spread.
    day_effect : float
        The standard deviation of the log of a factor of mean 1 that drifts through each day.
    relative_risk : float or array_like
        A factor on each call's hazard.

    Returns
    -------
    DataFrame
        `arrival`, `wait` (not rounded) and `event`.
    """
    rates = np.asarray(hazard, dtype=float)
    if rates.ndim != 2 or not rates.size or not (np.isfinite(rates) & (rates >= 0)).all():
        raise DataError("hazard must be a matrix of finite numbers, none of them negative.")
    (m, p), length = rates.shape, span_seconds(interval)
    if m * length > DAY:
        raise TFHazardsError(f"{m} arrival bins of {interval} are more than a day: give a shorter interval.")
    if np.ndim(n) == 0:
        check_count("n", n)
    elif np.shape(n) != (m,):
        raise TFHazardsError(f"n must be one number, or one for each of the {m} arrival bins.")
    rng = np.random.default_rng(seed)
    row = np.repeat(np.arange(m), n) if np.ndim(n) else rng.integers(m, size=n)
    day = rng.integers(days, size=len(row))
    risk = _day_factors(rng, days, m, day_effect)[day, row] * np.asarray(relative_risk, dtype=float)
    time = _event_times(rates * width, row, rng.exponential(size=len(row)) / risk) * width
    limit = np.full(len(row), p * width)
    if censoring_mean is not None:
        limit = np.minimum(limit, rng.exponential(censoring_mean, len(row)))
    seconds = clock_seconds(opening) + (row + 0.999999 * rng.random(len(row))) * length
    return pd.DataFrame(
        {"arrival": _stamps(day, seconds), "wait": start + np.minimum(time, limit), "event": time <= limit}
    )
