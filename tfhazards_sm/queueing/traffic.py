"""A log as a queue meets it: one row a call, in order of arrival."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, PerRow
from tfhazards_sm.columns.times import Instants
from tfhazards_sm.errors import DataError, NotAvailableError, TFHazardsError, warn
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.formula.rows import MISSING, NO_WEIGHT
from tfhazards_sm.formula.subjects import NO_ROW, Structure, following_rows, numbered
from tfhazards_sm.grid.axes import ClockAxis, clock_offsets
from tfhazards_sm.grid.binning import OFF_THE_AXIS
from tfhazards_sm.logs.bank import phantoms
from tfhazards_sm.queueing.service_column import PLAUSIBLE, doubt_the_mean, service_times, without_wild_times
from tfhazards_sm.text.spans import DAY, SECONDS, format_span

TICKS = 10**6  # a second
STEPS = (DAY, 21600, 14400, 10800, 7200, 3600, 1800, 1200, 900, 600, 360, 300, 120, 60)  # that logs round to
MOST_CALLS = 50_000_000
CONTINUES, PHANTOM = "continues an earlier row", "PHANTOM rows, which are not calls"


@dataclass(frozen=True, eq=False)
class Traffic:
    """`calls` has each one's `place` in the log, its local `moment` in ticks, its `log_risk`, its `wait`,
    whether it `abandoned` or was `answered`, and its `service` time: NaN where unknown. Once they are put
    `on` an axis, it has their `day`, `row` and `second` too.

    `owners` gives each row of the log the place of its call. The log rounded its arrivals to a `step`
    of so many seconds, or 0, and the moments are spread over that.
    """

    calls: pd.DataFrame
    owners: Array
    step: float
    events_were_served: bool
    excluded: dict[str, int]

    def without(self, which: Array | pd.Series, reason: str) -> Traffic:
        excluded = Counter(self.excluded) + Counter({reason: int(which.sum())})
        return replace(self, calls=self.calls[~np.asarray(which)], excluded=dict(excluded))

    def on(self, axis: ClockAxis, reason: str = OFF_THE_AXIS) -> Traffic:
        times = Instants(self.calls["moment"].to_numpy(), TICKS, dated=True)
        (row, inside, _), (day, offset, _) = axis.locate(times), clock_offsets(times, axis.start)
        if not inside.any():
            raise DataError(f"No call arrives in the hours of the plan, which are {axis.describe()}.")
        placed = replace(self, calls=self.calls.assign(day=day, row=row, second=offset / TICKS))
        return placed.without(~inside, reason)

    def doubt_the_event(self, response: str) -> None:
        if self.events_were_served:
            warn(
                f"In {response}, the events are the calls that were served. A plan needs a fit of patience, "
                "in which the event is abandoning: write the opposite condition."
            )

    def doubt_the_step(self, width: float) -> None:
        if self.step > width:
            warn(
                f"The log rounds its arrivals to {format_span(self.step)}, which is longer than an interval "
                f"of {format_span(width)}. The calls of each are spread at random over the "
                f"{format_span(self.step)} that follows, so a shorter peak cannot be seen."
            )


def _step_of(moments: Array) -> float:
    """The longest, in seconds, to which nine arrivals in ten are rounded.

    A few calls could be so by chance or by design, and so could one burst, or one call a day.
    """
    distinct, some = len(np.unique(moments)), moments[:: len(moments) // 5000 + 1]
    pile_up = len(moments) >= 20 and distinct < 0.8 * len(moments)
    for step in STEPS:
        if np.unique(some % (step * TICKS), return_counts=True)[1].max() < 0.9 * len(some):
            continue
        if step == DAY:
            return float(DAY) * (pile_up and (distinct > 1 or moments[0] % (DAY * TICKS) == 0))
        return float(step) * (len(moments) >= 200 or (pile_up and step >= 3600))
    return 0.0


def _meeting(moment: Array, entry: Array, wait: Array, status: Array) -> Array:
    """For each censored row, one with the same arrival that enters as it ends; or `NO_ROW`."""
    rows = pd.DataFrame({"moment": moment, "place": np.arange(len(moment))})
    sides = [rows.assign(time=wait)[(status == 0) & (wait > entry)], rows.assign(time=entry)[entry > 0]]
    earlier, later = (side.assign(turn=side.groupby(["moment", "time"]).cumcount()) for side in sides)
    pairs, following = earlier.merge(later, on=["moment", "time", "turn"]), np.full(len(rows), NO_ROW)
    following[pairs["place_x"]] = pairs["place_y"]
    return following


def _following(data: GriddedData, frame: pd.DataFrame, calls: pd.DataFrame) -> Array | None:
    """The row that continues each, if a call may be held in several."""
    entry = data.reader.response("entry", frame)
    if entry is None or not calls["wait"].notna().any():
        return None
    rows = calls.index.to_numpy()
    entry, wait = np.nan_to_num(entry[rows]), calls["wait"].fillna(np.inf).to_numpy()
    moment, status = calls["moment"].to_numpy(), calls["abandoned"].fillna(0).to_numpy()
    if (ids := data.reader.label_column("subject", frame)) is not None:
        return following_rows(numbered(ids.iloc[rows]), entry, wait, moment, status)
    # With no ids, the rows of a call share its arrival. So may two calls, and one unit later shows how often.
    found, chance = (_meeting(moment, entry + late * (entry > 0), wait, status) for late in (0, 1))
    joined = int((found != NO_ROW).sum())
    if joined <= 3 * (chance != NO_ROW).sum() + 5 and joined < max(0.9 * (entry > 0).sum(), 1):
        return None
    warn(
        f"{joined:,} rows begin where an earlier row with the same arrival ends, so they are taken for later "
        "parts of those calls. Fit with id= to say which rows are one call."
    )
    return found


def _joined(calls: pd.DataFrame, following: Array) -> tuple[pd.DataFrame, Array]:
    """A call has its first row's covariates, and its last row's ending. Also each row's first."""
    first = np.arange(len(calls))
    first[following[following != NO_ROW]] = np.flatnonzero(following != NO_ROW)
    while (first[first] != first).any():
        first = first[first]
    last = np.flatnonzero(following == NO_ROW)
    longest = calls["service"].groupby(first).transform("max").to_numpy()
    endings = {name: calls[name].to_numpy()[last] for name in ("wait", "abandoned", "answered")}
    return calls.iloc[first[last]].assign(service=longest[last], **endings), calls.index.to_numpy()[first]


def is_own_frame(data: GriddedData, frame: pd.DataFrame) -> bool:
    """By its length alone, as it may have been sorted or indexed afresh."""
    return data.source_rows is not None and len(data.source_rows.index) == len(frame)


def is_a_sample(data: GriddedData, frame: pd.DataFrame) -> bool:
    """Whether these rows have the sampling weights of the fit."""
    if not (data.census and data.census.weighted):
        return False
    name = data.reader.weights
    return frame[name].nunique() > 1 if name in frame else is_own_frame(data, frame)


def _counts(data: GriddedData, frame: pd.DataFrame) -> Array:
    """The calls that each row stands for."""
    if data.reader.freq_weights in frame:
        return Structure(data.reader.freq_weights).columns(frame)["freq_weights"].to_numpy()
    if data.census and data.census.counted and is_own_frame(data, frame):
        warn(
            "The fit counted these rows with freq_weights=, but each is taken here for one call. "
            "Give freq_weights= the name of a column, and keep that column in the calls."
        )
    return np.ones(len(frame))


def _endings(data: GriddedData, frame: pd.DataFrame) -> dict[str, Array]:
    """Each row's wait, and how it ended. A log needs neither, so what cannot be read is unknown."""
    found: dict[str, Array] = {role: np.full(len(frame), np.nan) for role in ("wait", "status")}
    for role in found:
        try:
            found[role] = found[role] if (read := data.reader.response(role, frame)) is None else read
        except TFHazardsError as error:
            warn(f"The calls' own {role} cannot be read, and is taken as unknown. {error}")
    answered, stated = 1 - found["status"], frame.get("answered")
    if isinstance(stated, pd.Series) and stated.dtype.kind == "b" and stated.any():  # a time-out is neither
        answered = stated.to_numpy(float, na_value=np.nan)
    return {"wait": found["wait"], "abandoned": found["status"], "answered": answered}


def _events_were_served(calls: pd.DataFrame) -> bool:
    """Some logs hold the wait in place of the service time of a call that was abandoned."""
    served = (calls["service"].notna() & (calls["service"] != calls["wait"])) * 1.0
    served = served if served.any() else calls["answered"]
    of_events, of_others = (served[calls["abandoned"] == status].mean() for status in (1, 0))
    return bool(of_events > 0.5 and not of_others > 0.5)


def _of_answered_calls(calls: pd.DataFrame, is_reversed: bool) -> pd.DataFrame:
    """With service times for those alone. If the status is unknown, a service time shows an answer."""
    has_service, answered = calls["service"].notna(), calls["abandoned"]
    answered = answered if is_reversed else calls["answered"].mask(calls["abandoned"] == 1, 0.0)
    answered = answered.fillna(has_service * 1.0 if has_service.any() else 1.0) == 1
    return calls.assign(answered=answered, service=calls["service"].where(answered))


def _checked_services(calls: pd.DataFrame, name: str, labels: pd.Index, unit: str) -> pd.Series:
    if not calls["service"].notna().any():
        raise DataError(f"{name} holds no service time above 0 for an answered call. Give mean_service=.")
    times = without_wild_times(calls["service"], labels[calls["place"]], unit)
    seconds, column = times.mean() * SECONDS[unit], name if name.isidentifier() else f"({name})"
    conversion = "* 60" if seconds < PLAUSIBLE[0] else "/ 1000" if unit == "s" else "/ 60"
    doubt_the_mean(
        name,
        seconds,
        f"Its numbers are read in {unit!r}, as the waits are. If they are in another unit, convert them "
        f'with an expression, such as service_time="{column} {conversion}".',
    )
    if (lacking := int((calls["answered"] & calls["service"].isna()).sum())) > 0.2 * calls["answered"].sum():
        warn(
            f"{lacking:,} of {calls['answered'].sum():,} answered calls have no service time above 0 in "
            f"{name}. They are taken to be as long as the others."
            + " One blank makes a sum blank: if it means 0, write as in hold.fillna(0)."
            * ("+" in name)
        )
    return times


def _located(data: GriddedData, frame: pd.DataFrame, effects: Array | None) -> pd.DataFrame:
    """The moment and the log risk of the rows that have both, indexed by their places."""
    reader = data.reader
    if not isinstance(reader.grid.arrival, ClockAxis) or reader.grid.duration.unit is None:
        raise NotAvailableError(
            "A log's own calls can be planned for or replayed only with a fit that has a tod() term, and a "
            "wait with a unit, as in dur(1s)."
        )
    if effects is not None and reader.design.varying:
        raise NotAvailableError("With tv(), a replay needs covariates=, for one caller who stands for all.")
    located = reader.locate(frame, ("arrival",), covariates=effects is not None)
    times = located.arrival
    if not isinstance(times, Instants) or not times.dated or times.ambiguous:
        raise DataError("The calls need arrivals with dates, in which day and month can be told apart.")
    ticks = times.ticks * max(TICKS // times.per_second, 1) // max(times.per_second // TICKS, 1)
    log_risk = 0.0 if effects is None else reader.design.linear(located.x, located.offset, effects)[:, 0]
    return pd.DataFrame({"moment": ticks, "log_risk": log_risk}, np.flatnonzero(located.complete)).dropna()


def _in_order(calls: pd.DataFrame, counts: Array) -> tuple[pd.DataFrame, float]:
    """Each row as often as it is counted, in an order that the log's does not change; and the step."""
    if counts.sum() > MOST_CALLS:
        raise DataError(f"The rows stand for {counts.sum():,.0f} calls, and the limit is {MOST_CALLS:,}.")
    order = np.lexsort([calls[name] for name in ("wait", "answered", "log_risk", "service", "moment")])
    # Rounding the running total keeps it right, if the counts are not whole.
    copies = np.diff(np.round(np.cumsum(counts[order])), prepend=0).astype(int)
    calls = calls.iloc[order.repeat(copies)].reset_index(drop=True)
    if (step := _step_of(calls["moment"].to_numpy())) == DAY:
        raise DataError(
            "The arrivals are dates alone, or all at one time of day, so the calls cannot be put in "
            "intervals. Use the column that holds the time of each call."
        )
    if step:  # they would arrive in batches
        calls["moment"] += np.random.default_rng(0).integers(round(step * TICKS), size=len(calls))
        calls = calls.sort_values("moment", kind="stable", ignore_index=True)
    return calls, step


def read_traffic(
    data: GriddedData,
    frame: pd.DataFrame,
    service_time: PerRow,
    needs_service: bool,
    effects: Array | None = None,
) -> Traffic:
    """Read a log by a model's formula. Given the `effects`, each call has its own risk."""
    calls, counts, is_phantom = _located(data, frame, effects), _counts(data, frame), phantoms(frame)
    calls = calls[~is_phantom[calls.index] & ~np.isnan(counts[calls.index])]
    excluded = {PHANTOM: int(is_phantom.sum()), MISSING: len(frame) - int(is_phantom.sum()) - len(calls)}
    if excluded[MISSING]:
        warn(f"{excluded[MISSING]:,} calls with missing values are left out.")
    excluded[NO_WEIGHT], calls = int((counts[calls.index] == 0).sum()), calls[counts[calls.index] > 0]
    if calls.empty:
        raise DataError("The log has no call with an arrival.")

    endings, services = _endings(data, frame), pd.Series(np.nan, range(len(frame)))
    with suppress(*[TFHazardsError] * (not needs_service)):
        needed = (endings["abandoned"] != 1) & (endings["answered"] != 0)
        services = service_times(frame, service_time, data.reader.options.duration, needed)
    calls = calls.assign(
        place=calls.index, service=services, **{k: v[calls.index] for k, v in endings.items()}
    )

    owners, rows = np.full(len(frame), NO_ROW), calls.index
    owners[rows] = rows
    if (following := _following(data, frame, calls)) is not None:
        calls, owners[rows] = _joined(calls, following)
        excluded[CONTINUES] = len(rows) - len(calls)
    is_reversed = _events_were_served(calls)
    calls, step = _in_order(_of_answered_calls(calls, is_reversed), counts[calls.index])
    if needs_service:
        calls["service"] = _checked_services(
            calls, services.name, frame.index, data.table.grid.duration.unit or "s"
        )
    return Traffic(
        calls, owners, step, is_reversed, {reason: count for reason, count in excluded.items() if count}
    )
