"""One fit against rows of data: which it can score, its scores, and its calibration."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from tfhazards_sm._typing import Array, Data, Span, Times
from tfhazards_sm.columns.frames import as_frame
from tfhazards_sm.errors import DataError, warn
from tfhazards_sm.fit.build import no_rows
from tfhazards_sm.fit.predict import Prediction, read_times
from tfhazards_sm.fit.records import Fit, GriddedData
from tfhazards_sm.formula.rounding import headroom
from tfhazards_sm.formula.rows import MISSING
from tfhazards_sm.grid.axes import axis_word
from tfhazards_sm.scoring.scores import Outcomes, Scorer
from tfhazards_sm.solvers.sample import Solution
from tfhazards_sm.solvers.threads import one_blas_thread


@dataclass(frozen=True)
class Reading:
    """What a model makes of a frame: one value for each of its rows, or None where the model is silent.

    `unusable` marks, by reason, the rows that it cannot take. Its curves run from `start` to `stop`.
    `groups` are its clusters or subjects, if its folds hold those.
    """

    columns: dict[str, Array | None]
    unusable: dict[str, Array]
    start: float = 0.0
    stop: float = np.inf
    day: Array | None = None
    groups: pd.Series | None = None


def read_by(data: GriddedData, frame: pd.DataFrame) -> Reading:
    rows, code = data.reader.read(frame)
    grid = data.table.grid
    _, inside, day = grid.locate_arrival(rows.arrival, len(rows.wait))

    def spread(values: Array) -> Array:
        full = np.full(len(frame), np.nan)
        full[rows.kept] = values
        return full

    entry = None if rows.entry is None else spread(rows.entry)
    return Reading(
        {"entry": entry, "time": spread(rows.wait), "event": spread(rows.status == code)},
        {MISSING: ~rows.kept, f"off the {axis_word(grid, 'arrival').lower()} axis": spread(inside) == 0},
        grid.duration.start,
        float(grid.duration.edges[-1]) - headroom(data.reader.options.duration),
        None if day is None else spread(day),
    )


@dataclass(frozen=True)
class Common:
    """The rows of a frame that every model can take, and those of them that every model can score."""

    outcomes: Outcomes
    usable: Array
    scored: Array
    scorer: Scorer
    left_out: dict[str, int]


def left_out_text(counts: dict[str, int]) -> str:
    return "; ".join(f"{reason}: {count:,}" for reason, count in counts.items())


def _agreed(readings: dict[str, Reading], what: str, usable: Array) -> Array | None:
    given = [(name, found) for name, r in readings.items() if (found := r.columns.get(what)) is not None]
    for name, values in given[1:]:
        if (apart := usable & ~np.isclose(values, given[0][1], rtol=1e-9, atol=0)).any():
            raise DataError(
                f"{name} and {given[0][0]} do not model the same outcome: at position {apart.argmax()}, "
                f"the {what} is {values[apart][0]:g} for one and {given[0][1][apart][0]:g} for the other."
            )
    return given[0][1] if given else None


def in_common(readings: dict[str, Reading], size: int, times: Array | None) -> Common:
    unusable = [item for reading in readings.values() for item in reading.unusable.items()]
    usable = ~np.any([np.zeros(size, bool), *(marked for _, marked in unusable)], axis=0)
    entry, time, event, weight = (_agreed(readings, w, usable) for w in ("entry", "time", "event", "weight"))
    if time is None or event is None:
        raise DataError(
            "No model names the duration and the event. Add a TFHazards fit or a regression model."
        )
    entry, weight = np.zeros(size) if entry is None else entry, np.ones(size) if weight is None else weight
    start, stop = max(r.start for r in readings.values()), min(r.stop for r in readings.values())
    outcomes, scored = Outcomes(entry, time, event == 1, weight), usable & (time > np.maximum(entry, start))
    # A row that ends before the start is counted as that, for no grid or model would have scored it.
    counted, left_out = time <= start, Counter[str]()
    for reason, marked in unusable:
        left_out[reason] += int((marked & ~counted).sum())
        counted |= marked
    left_out[f"duration of {start:g} or less" if start else "duration of 0"] += int((time <= start).sum())
    left_out["exit equal to entry"] += int((usable & ~scored & (time > start)).sum())
    if not scored.any():
        raise no_rows(+left_out)
    rows = Outcomes(np.maximum(entry, start), time, event == 1, weight).take(scored)
    times = rows.usual_times(stop) if times is None else np.unique(times)
    first, last = float(rows.entry.min()), min(stop, float(rows.time.max()))
    inside = (times > first) & (times <= last * (1 + 1e-12))
    if not inside.any():
        raise DataError(f"times must lie in ({first:g}, {last:g}], where there are both curves and rows.")
    left_out[f"times outside ({first:g}, {last:g}]"] = int((~inside).sum())
    left_out[f"entry at {times[inside][-1]:g} or later"] = int((scored & (entry >= times[inside][-1])).sum())
    scorer = Scorer(rows.take(rows.entry < times[inside][-1]), start, times[inside])
    return Common(outcomes, usable, scored & (entry < times[inside][-1]), scorer, +left_out)


def cumulative_hazards(data: GriddedData, solution: Solution, frame: pd.DataFrame, times: Array) -> Array:
    """Of the durations as they are recorded: one rounded down passes t when the true one passes t + 1."""
    times = times + headroom(data.reader.options.duration)
    found = Prediction(data, solution.hazard, solution.effects, frame, "cumhazard", times)
    return found.shaped(found.value)


def _curves(fit: Fit, newdata: Data, times: Times | None) -> tuple[Scorer, Array]:
    frame = as_frame(newdata)
    common = in_common({"fit": read_by(fit.data, frame)}, len(frame), read_times(times, fit.data))
    data = fit.data
    is_its_frame = data.source_rows is not None and data.source_rows.index.equals(frame.index)
    if data.census and data.census.weighted and (is_its_frame or data.reader.weights in frame):
        warn(
            "The fit has sampling weights, but these rows are scored without them, as if they were the "
            "population. tfh.compare(..., data=) does weigh them."
        )
    # Waits of 0, and others that end before the start, are not the model's to score.
    if any(not reason.startswith(("duration of", "entry at")) for reason in common.left_out):
        warn(f"Left out: {left_out_text(common.left_out)}.")
    return common.scorer, cumulative_hazards(fit.data, fit.solution, frame[common.scored], common.scorer.grid)


@one_blas_thread()
def evaluate(fit: Fit, newdata: Data, times: Times | None) -> pd.Series:
    scorer, cumulative = _curves(fit, newdata, times)
    card = scorer.score(cumulative, np.zeros(len(cumulative), int))
    return pd.Series({name: score.value for name, score in card.scores.items()})


def calibration(fit: Fit, newdata: Data, time: Span) -> tuple[pd.DataFrame, float]:
    """For up to ten groups of like risk by this time: the mean risk, and Kaplan-Meier's with its interval."""
    if pd.api.types.is_list_like(time):
        raise DataError("time must be one number or span.")
    scorer, cumulative = _curves(fit, newdata, [time])
    rows, risk = scorer.rows, -np.expm1(cumulative[:, 0] - cumulative[:, -1])
    count = int(np.clip((rows.event & (rows.time <= scorer.times[0])).sum() // 15, 2, 10))
    group, found = np.searchsorted(np.quantile(risk, np.arange(1, count) / count), risk), []
    for own in (group == label for label in np.unique(group)):
        survival, variance = (value[0] for value in rows.take(own).kaplan_meier(scorer.times))
        margin = special.ndtri(0.975) * np.sqrt(variance) / -np.log(survival) if 0 < survival < 1 else np.nan
        found.append([risk[own].mean(), *1 - survival ** np.exp([0, -margin, margin])])
    return pd.DataFrame(found, columns=["predicted", "observed", "lower", "upper"]), float(scorer.times[0])
