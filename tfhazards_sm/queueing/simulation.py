"""What a roster would have done on a log's own arrivals."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from heapq import heappop, heappush

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Data, PerRow, Seed, Span
from tfhazards_sm.columns.frames import as_frame, is_missing, per_row
from tfhazards_sm.columns.times import Instants, waits
from tfhazards_sm.errors import DataError, NotAvailableError, check_rate, suggest, warn
from tfhazards_sm.fit.distribution import distributions_at
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.rows import MISSING
from tfhazards_sm.grid.axes import ArrivalAxis, ClockAxis, clock_offsets
from tfhazards_sm.grid.tally import Daily, covered
from tfhazards_sm.queueing.rows import WEEKDAYS, by_row, roster_of, weekday_of
from tfhazards_sm.results import TFHazardsResults
from tfhazards_sm.text.spans import DAY, SECONDS, in_unit

CALLS_IN_ALL, MOST_RUNS = 250_000, 20  # a short log is run several times, to average out the draws


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """The outcome of `replay`. Shares are of all the calls that arrived.

    Attributes
    ----------
    table : DataFrame
        By the roster's rows: `calls`, `agents`, `p_abandon`, `service_level`, `p_wait`, `mean_wait`
        and `occupancy`.
    total : Series
        The same over all the rows, with `agent_hours` a day in place of `agents`.
    excluded : dict
        The number of rows of the log that were left out, by reason.
    """

    table: pd.DataFrame
    total: pd.Series
    excluded: dict[str, int]

    def __repr__(self) -> str:
        return (
            "<Replay: "
            + ", ".join(f"{name}={value:.6g}" for name, value in self.total.round(4).items())
            + ">"
        )


def first_come_first_served(
    arrivals: Array, services: Array, patience: Array, changes: Array, agents: Array
) -> Array:
    """When each call is answered, or NaN if it abandons; `agents` are on duty from each of the `changes`.

    A call is answered once fewer calls are in hand than there are agents, so that when a shift ends
    the calls in hand are finished. Calls are answered in order, so the clock never goes back.
    """
    ends, staff = [*changes[1:].tolist(), math.inf], agents.tolist()
    starts, in_hand, now = list[float](), list[float](), -math.inf
    for arrival, service, limit in zip(
        arrivals.tolist(), services.tolist(), (arrivals + patience).tolist(), strict=True
    ):
        now, start = max(now, arrival), math.nan
        while now <= limit and now < math.inf:
            while in_hand and in_hand[0] <= now:
                heappop(in_hand)
            shift = bisect_right(ends, now)
            if len(in_hand) < staff[shift]:
                heappush(in_hand, (start := now) + service)
                break
            now = min(in_hand[0], ends[shift]) if in_hand else ends[shift]
        starts.append(start)
    return np.array(starts)


def _busy_until(times: Array, starts: Array, ends: Array) -> Array:
    """The time that agents have spent serving, up to each of some times."""

    def elapsed(moments: Array) -> Array:
        moments = np.sort(moments)
        count = np.searchsorted(moments, times)
        return count * times - np.r_[0.0, np.cumsum(moments)][count]

    return elapsed(starts) - elapsed(ends)


def service_times(calls: pd.DataFrame, given: PerRow, unit: str | None) -> Array:
    """Each call's own, in the unit of the wait; NaN where it has none above 0."""
    if isinstance(given, str) and given not in calls:
        raise DataError(
            f"The calls have no column {given!r} of service times.{suggest(given, calls.columns)} Name the "
            "column with service_time=, or give mean_service=."
        )
    column = (
        calls[given]
        if isinstance(given, str)
        else per_row(given, calls.index, "service_time").rename("service_time")
    )
    times, present = np.zeros(len(calls)), ~is_missing(column)
    times[present] = waits(column[present], unit)
    if not times.any():
        raise DataError(f"{column.name} holds no service time above 0. Give mean_service=.")
    return np.where(times > 0, times, np.nan)


def _arrivals(
    fit: Fit, calls: pd.DataFrame, covariates: Data | None, rng: np.random.Generator
) -> tuple[pd.DataFrame, dict[str, int]]:
    """The calls in range, in order: `place` in the log, `day`, `row`, `second` of the day and `risk`."""
    axis, reader, beta = fit.grid.arrival, fit.data.reader, fit.solution.effects
    if not isinstance(axis, ClockAxis) or fit.grid.duration.unit is None:
        raise NotAvailableError(
            "A replay needs a fit with a tod() term, and a wait with a unit, as in dur(1s)."
        )
    located = reader.locate(calls, ("arrival",), covariates=covariates is None)
    if not isinstance(located.arrival, Instants) or not located.arrival.dated or located.arrival.ambiguous:
        raise DataError("A replay needs arrivals with dates, in which day and month can be told apart.")
    day, offset, per_second = clock_offsets(located.arrival, axis.start)
    second, step = offset / per_second, np.gcd.reduce(offset) / per_second
    if step >= 60 and len(second) >= 200:  # a log that keeps whole minutes would arrive in batches
        second = second + rng.uniform(0, min(step, axis.width), len(second))
    if covariates is None and reader.design.varying:
        raise NotAvailableError("With tv(), a replay needs covariates=, for one caller who stands for all.")
    risk = np.exp(reader.design.linear(located.x, located.offset, beta)[:, 0]) if covariates is None else 1.0
    found = pd.DataFrame(
        {
            "place": np.flatnonzero(located.complete),
            "day": day,
            "row": located.row,
            "second": second,
            "risk": risk,
        }
    )
    complete = found["risk"].notna()
    excluded = {
        MISSING: len(calls) - int(complete.sum()),
        "arrival out of range": int((complete & ~located.inside).sum()),
    }
    if excluded[MISSING]:
        warn(f"{excluded[MISSING]:,} calls with missing values are left out of the replay.")
    found = found[complete & located.inside].sort_values(["day", "second"], kind="stable")
    if found.empty:
        raise DataError(f"No call arrives on the fit's axis, which is {axis.describe()}.")
    return found, {reason: count for reason, count in excluded.items() if count}


def _shifts_seen(log: pd.DataFrame, axis: ArrivalAxis) -> Array:
    """Which intervals (days, m) the log covers, by the rules by which a plan counts its days."""
    day, row = log["day"].to_numpy(), log["row"].to_numpy()
    daily, dates = Daily.of(day, row, None, axis.size), day + (axis.edges[row] >= DAY)
    is_open = np.isfinite(daily.while_open(axis.edges).counts)
    return is_open & covered(daily.days, axis.edges, dates.min(), dates.max())


def replay(
    res: TFHazardsResults,
    calls: Data,
    agents: int | Sequence[int] | Array | pd.Series | pd.DataFrame,
    *,
    service_time: PerRow = "service_time",
    mean_service: Span | Sequence[Span] | Array | None = None,
    service_level: tuple[float, Span] | Span | None = None,
    covariates: Data | None = None,
    before: float | None = None,
    after: float | None = None,
    seed: Seed = 0,
) -> Replay:
    """Run a log's own arrivals through a roster, first come first served.

    Backlog carries from each interval to the next. An agent whose shift ends finishes the call in
    hand, and the last interval's agents stay until the queue is empty. Patience is drawn from the fit.

    Parameters
    ----------
    res : TFHazardsResults
        A fit of patience with a `tod` term.
    calls : DataFrame
        One row a call, with the columns that the fit's arrival and covariates use.
    agents : int, array_like or DataFrame
        One count, one an interval, or a plan from `staffing` or its column, by weekday or not.
    service_time : str or array_like
        The column of service times. A call with none above 0 draws one from the others'.
    mean_service : time or array_like, optional
        Draw exponential service times with this mean, in place of the log's.
    service_level : time or (float, time), optional
        The time within which an answer counts. By default the plan's, or else 20 seconds.
    covariates : dict or one-row DataFrame, optional
        One caller who stands for all. By default each call has its own covariates.
    before, after
        As in `res.get_distribution`.
    seed : int or Generator

    Returns
    -------
    Replay
    """
    fit, frame, rng = res.record, as_frame(calls), np.random.default_rng(seed)
    log, excluded = _arrivals(fit, frame, covariates, rng)
    axis, unit, m = fit.grid.arrival, fit.grid.duration.unit or "s", fit.grid.arrival.size
    roster, second = roster_of(agents, axis.labels), 1 / SECONDS[unit]
    if service_level is None:
        service_level = getattr(agents, "attrs", {}).get("within", "20s")
    within = in_unit(
        service_level[-1] if isinstance(service_level, tuple | list) else service_level, unit, "service_level"
    )

    # Every interval of every day is a shift, and belongs to one row of the roster.
    days, day = np.unique(log["day"], return_inverse=True)
    kind = np.zeros(len(days), int)
    if roster.index.nlevels == 2:
        kind = roster.index.unique(0).get_indexer(np.array(WEEKDAYS)[weekday_of(days)])
        if (kind < 0).any():
            raise DataError(
                f"The roster has no {WEEKDAYS[weekday_of(days[kind < 0])[0]]}, on which calls arrive."
            )
    row_of_shift = (kind[:, None] * m + np.arange(m)).ravel()
    edges = ((days - days[0])[:, None] * DAY + (axis.edges - axis.start)) * second
    begin, end, on_duty = edges[:, :-1].ravel(), edges[:, 1:].ravel(), roster.to_numpy()[row_of_shift]
    seen = _shifts_seen(log, axis)
    on_the_clock = on_duty * (end - begin) * seen.ravel()
    row, arrivals = (
        row_of_shift[day * m + log["row"].to_numpy()],
        edges[day, 0] + log["second"].to_numpy() * second,
    )

    if mean_service is None:
        own = service_times(frame, service_time, unit)
        known, own = own[~np.isnan(own)], own[log["place"]]
    else:
        given = by_row("mean_service", mean_service, roster.index)
        means = np.array(
            [check_rate("mean_service", in_unit(value, unit, "mean_service")) for value in given]
        )
    # Patience is that of the first caller, sped up or slowed by each one's own risk.
    first = (
        log["risk"].iloc[0]
        if covariates is None
        else fit.data.reader.relative_risk(covariates, fit.solution.effects)
    )
    patience_by_row, in_row = (
        distributions_at(fit, first, slice(None), before, after),
        log.groupby("row").indices,
    )
    runs, sums = min(max(CALLS_IN_ALL // len(log), 1), MOST_RUNS), np.zeros((5, len(roster)))
    for _ in range(runs):
        services = (
            np.where(np.isnan(own), rng.choice(known, len(log)), own)
            if mean_service is None
            else rng.exponential(means[row])
        )
        patience = np.exp(-rng.exponential(size=len(log)) * log["risk"].iloc[0] / log["risk"].to_numpy())
        for interval, which in in_row.items():
            patience[which] = patience_by_row[interval].isf(patience[which])
        starts = first_come_first_served(arrivals, services, patience, begin, on_duty)
        served = ~np.isnan(starts)
        wait = np.where(served, starts - arrivals, patience)
        for total, values in zip(
            sums, (~served, served & (wait <= within), ~served | (wait > 0), wait), strict=False
        ):
            total += np.bincount(row, values, len(roster)) / runs
        busy = [_busy_until(times, starts[served], (starts + services)[served]) for times in (begin, end)]
        sums[4] += np.bincount(row_of_shift, (busy[1] - busy[0]) * seen.ravel(), len(roster)) / runs

    counts, paid = (
        np.bincount(row, minlength=len(roster)),
        np.bincount(row_of_shift, on_the_clock, len(roster)),
    )
    names, bases = (
        ["p_abandon", "service_level", "p_wait", "mean_wait", "occupancy"],
        np.array([counts] * 4 + [paid]),
    )
    table = pd.DataFrame({"calls": counts, "agents": roster})
    table[names] = (sums / np.where(bases > 0, bases, np.nan)).T
    overall = dict(
        zip(names, sums.sum(axis=1) / np.where(bases.any(axis=1), bases.sum(axis=1), np.nan), strict=True)
    )
    hours = (on_the_clock.reshape(-1, m) / np.maximum(seen.sum(axis=0), 1)).sum() / second / 3600
    return Replay(table, pd.Series({"calls": len(log), "agent_hours": hours} | overall), excluded)
