"""What each model makes of a frame, and the rows and times that they have in common."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, PerRow, Times
from tfhazards_sm.errors import DataError
from tfhazards_sm.fit.build import no_rows
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.formula.rounding import headroom
from tfhazards_sm.grid.binning import EMPTY
from tfhazards_sm.quantities.times import read_times
from tfhazards_sm.scoring.outcomes import Outcomes
from tfhazards_sm.scoring.paths import Labels, in_parts, in_paths
from tfhazards_sm.scoring.schedule import Schedule, as_recorded, usual_times

_WORDS = {"rival": "competing event"}


@dataclass(frozen=True)
class Reading:
    """What a model makes of a frame: one value for each of its rows, or None where the model is silent.

    `unusable` marks, by reason, the rows that it cannot take. `weight` includes any `count`. If the model
    is ours, `grids` holds the data of its one fit, or of those for its groups. A model of an incidence marks
    the rows that end by a `rival` cause.
    """

    unusable: dict[str, Array]
    entry: Array | None = None
    time: Array | None = None
    event: Array | None = None
    weight: Array | None = None
    count: Array | None = None
    subject: Array | None = None
    cluster: Array | None = None
    day: Array | None = None
    call: Array | None = None
    rival: Array | None = None
    grids: tuple[GriddedData, ...] = ()

    def usable(self, size: int) -> Array:
        return ~np.any([np.zeros(size, bool), *self.unusable.values()], axis=0)


@dataclass(frozen=True)
class Common:
    """The rows that every model can take, in the order of their paths, and which of them are `scored`.

    `unit` is the kind of their independent parts, and `times` are as the user knows them.
    """

    rows: Outcomes
    scored: Array
    schedule: Schedule
    unit: str
    left_out: Counter[str]
    rounded: bool
    times: pd.Index

    def to_score(self, count: Array) -> Outcomes:
        """The rows that are scored, with this count of each one's subjects, and none at risk too early."""
        rows = self.rows.recounted(count * self.scored)
        return replace(rows, entry=np.maximum(rows.entry, self.schedule.edges[0]))


def _agreed(readings: dict[str, Reading], what: str, usable: Array) -> Array | None:
    """The scale of weights is free."""
    given = [(name, found) for name, r in readings.items() if (found := getattr(r, what)) is not None]
    for name, values in given[1:]:
        first_name, first = given[0]
        scale = values[usable].sum() / first[usable].sum() if what == "weight" and usable.any() else 1.0
        if (apart := usable & ~np.isclose(values, scale * first, rtol=1e-9, atol=0)).any():
            raise DataError(
                f"{name} and {first_name} do not model the same outcome: at position {apart.argmax()}, "
                f"the {_WORDS.get(what, what)} is {values[apart][0]:g} for one "
                f"and {first[apart][0]:g} for the other."
            )
    return given[0][1] if given else None


def first_given(readings: Iterable[Reading], what: str) -> Array | None:
    return next((found for r in readings if (found := getattr(r, what)) is not None), None)


def _outcomes(readings: dict[str, Reading], usable: Array) -> Outcomes:
    """Of every row of the frame. The first model with weights says whether they are counts."""
    entry, time, event, weight = (_agreed(readings, w, usable) for w in ("entry", "time", "event", "weight"))
    if time is None or event is None:
        raise DataError(
            "No model names a column of these rows as the duration, and one as the event. Add one that "
            'does, such as TFHazards.from_formula("Surv(time, event) ~ dur(width)", rows).fit().'
        )
    rows = Outcomes.of(entry, time, event == 1, weight)
    if (rival := _agreed(readings, "rival", usable)) is not None:
        rows = replace(rows, rival=rival == 1)
    count = next((reading.count for reading in readings.values() if reading.weight is not None), None)
    return rows if count is None or (count[usable] % 1).any() else replace(rows, count=count)


def _unusable(readings: dict[str, Reading], time: Array, start: float) -> Counter[str]:
    """Each row counts once. One that ends before the start counts as that: no model would have scored it."""
    counted, left_out = time <= start, Counter[str]()
    for reading in readings.values():
        for reason, marked in reading.unusable.items():
            left_out[reason] += int((marked & ~counted).sum())
            counted = counted | marked
    left_out[f"duration of {start:g} or less" if start else "duration of 0"] = int((time <= start).sum())
    return left_out


def _times_in_reach(rows: Outcomes, times: Array | None, stop: float, left_out: Counter[str]) -> Array:
    if times is None:
        times = usual_times(rows, stop)
    first, last = float(rows.entry.min()), min(stop, float(rows.time.max()))
    inside = (times > first) & (times <= last * (1 + 1e-12))
    if not inside.any():
        raise DataError(f"times must lie in ({first:g}, {last:g}], where there are both curves and rows.")
    left_out[f"times outside ({first:g}, {last:g}]"] = int((~inside).sum())
    return times[inside]


def in_common(
    readings: dict[str, Reading], frame: pd.DataFrame, times: Times | None, groups: PerRow | None = None
) -> Common:
    readings = dict(sorted(readings.items(), key=lambda item: not item[1].grids))  # ours have the first word
    grids = [data for reading in readings.values() for data in reading.grids]
    axes = [(data.table.grid.duration, data.reader.options.duration) for data in grids]
    start = max((axis.start for axis, _ in axes), default=0.0)
    stop = min((float(axis.edges[-1]) - headroom(options) for axis, options in axes), default=np.inf)
    rounded = any(options.rounded for _, options in axes)
    in_units = min(grids, key=lambda data: not data.table.grid.duration.unit, default=None)
    if (asked := read_times(times, in_units)) is not None:
        asked = np.unique(asked.astype(float))

    usable = np.all([reading.usable(len(frame)) for reading in readings.values()], axis=0)
    rows = _outcomes(readings, usable)
    left_out = _unusable(readings, rows.time, start)
    subject, cluster, day, call = (
        first_given(readings.values(), k) for k in ("subject", "cluster", "day", "call")
    )
    labels = Labels(subject, cluster, day, call).with_groups(groups, frame, usable)
    rows = in_paths(rows.take(usable), labels, frame)
    rows, unit = in_parts(rows, labels)

    at_risk = (rows.time > start) & ((rows.time > rows.entry) | ~rows.opens)
    left_out[EMPTY] += int((~at_risk & (rows.time > start)).sum())
    if not at_risk.any():
        raise no_rows(+left_out)
    begun = replace(rows, entry=np.maximum(rows.entry, start))
    asked = _times_in_reach(begun.take(at_risk), asked, stop, left_out)
    recorded = as_recorded(asked, begun.take(at_risk), rounded)
    scored = at_risk & (rows.entry[rows.first] < recorded[-1])
    left_out[f"entry at {recorded[-1]:g} or later"] = int((at_risk & ~scored).sum())
    schedule = Schedule.of(begun.take(scored), start, recorded)
    label = "Duration" if in_units is None else in_units.table.grid.duration.label
    return Common(rows, scored, schedule, unit, +left_out, rounded, pd.Index(asked, name=label))
