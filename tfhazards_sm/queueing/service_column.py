"""Each call's service time, from a column or an expression, with doubts about what cannot be one."""

from __future__ import annotations

import ast
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, PerRow
from tfhazards_sm.columns.frames import is_missing, numpy_backed, per_row
from tfhazards_sm.columns.times import waits
from tfhazards_sm.errors import DataError, row_in_words, suggest, warn
from tfhazards_sm.expressions.scope import Scope, caller_variables
from tfhazards_sm.expressions.syntax import read_expression
from tfhazards_sm.formula.options import DurationOptions
from tfhazards_sm.formula.spelling import quote, unquoted
from tfhazards_sm.text.spans import DAY, SECONDS

PLAUSIBLE = (20.0, 3600.0)  # seconds, for a mean service time
WILD = 50  # times the usual service time
_ADVICE = "Name the column of service times with service_time=, or give mean_service=."


@dataclass(frozen=True)
class _Source:
    """Stands for a formula in the errors of the expression."""

    @property
    def term_names(self) -> list[str]:
        return []

    def error(self, message: str, fragment: str) -> Exception:
        return DataError(f"{message.rstrip('.?')}{'?' if message.endswith('?') else '.'} {_ADVICE}")


def _in_unit(column: pd.Series, duration: DurationOptions, needed: Array) -> Array:
    """NaN where the column is blank. Only the `needed` rows must be readable: others may hold a filler."""
    times, present = np.full(len(column), np.nan), ~is_missing(column)
    try:
        times[present & needed] = waits(column[present & needed], duration.unit, duration.format)
    except DataError as error:
        raise DataError(str(error).replace("a wait must", "a service time must")) from None
    with suppress(DataError):
        times[present & ~needed] = waits(column[present & ~needed], duration.unit, duration.format)
    return times


def _with_spans_as_numbers(scope: Scope, duration: DurationOptions, needed: Array) -> tuple[Scope, bool]:
    """So that "02:30" + "00:20" is a sum; and whether any were text, which may be clock times."""
    columns, spelt = dict(scope.columns), False
    for name, column in scope.columns.items():
        if column.dtype.kind == "M":
            since = numpy_backed(column) - pd.Timestamp(0, tz=column.dt.tz and "UTC")
            columns[name] = since.dt.total_seconds() / SECONDS[duration.unit or "s"]
        elif column.dtype.kind in "OUm":
            try:
                columns[name] = pd.Series(_in_unit(column, duration, needed), column.index, name=name)
                spelt = True
            except DataError as error:
                if "format=" in str(error):
                    raise
    return replace(scope, columns=columns), spelt


def _evaluated(text: str, calls: pd.DataFrame, duration: DurationOptions, needed: Array) -> pd.Series:
    code = quote(text).strip()
    try:
        expression = read_expression(code)
    except SyntaxError:
        raise DataError(
            f"The calls have no column {text!r}.{suggest(text, calls.columns)} In an expression, a name with "
            f"spaces goes in backticks. {_ADVICE}"
        ) from None
    scope, spelt = Scope.find(_Source(), [code], calls, caller_variables()), False
    sources = list(scope.columns.values())
    if not any(isinstance(node, ast.Attribute) and node.attr in ("dt", "str") for node in expression.nodes):
        scope, spelt = _with_spans_as_numbers(scope, duration, needed)
    column = scope.column(code).rename(unquoted(code))
    if any(source.dtype.kind == "M" for source in sources) and column.dtype.kind == "f":
        second = SECONDS[duration.unit or "s"]
        column = (column * second).round(5) / second  # seconds since 1970 have no more digits
    if spelt and column.dtype.kind == "f":  # clock times on both sides of midnight
        day = DAY / SECONDS[duration.unit or "s"]
        return column.mask(column < -day / 2, column + day)
    return column


def service_times(calls: pd.DataFrame, given: PerRow, duration: DurationOptions, needed: Array) -> pd.Series:
    """In the unit of the wait; NaN where a row has none above 0."""
    if not isinstance(given, str):
        column = per_row(given, calls.index, "service_time").rename("service_time")
    else:
        column = calls[given] if given in calls else _evaluated(given, calls, duration, needed)
    times = _in_unit(column, duration, needed)
    if not (times > 0).any():
        raise DataError(f"{column.name} holds no service time above 0. {_ADVICE}")
    return pd.Series(np.where(times > 0, times, np.nan), name=column.name)


def without_wild_times(times: pd.Series, labels: pd.Index, unit: str) -> pd.Series:
    """A few that set the mean, as of calls that were never closed, are taken to be unknown.

    `labels` name each one's row in the log.
    """
    median, high = times.quantile([0.5, 0.95])
    # The second is five standard deviations out, for the lognormal that has those two quantiles.
    wild = times > max(WILD * times.clip(upper=times.quantile(0.9)).mean(), median * (high / median) ** 3)
    # A system may close forgotten calls after a fixed time. A tail that is merely cut has more just below.
    at_the_top, below = times == times.max(), times[times < times.max()]
    if at_the_top.sum() > max(4, (below > times.max() / 2).sum()) and times.max() > 10 * below.mean():
        wild |= at_the_top
    if not wild.any() or times.mean() < 1.03 * times[~wild].mean():
        return times
    place, second = row_in_words(labels, int(np.nanargmax(times))), SECONDS[unit]
    warn(
        f"{wild.sum():,} of {times.count():,} service times raise their mean from "
        f"{times[~wild].mean() * second:,.0f} s to {times.mean() * second:,.0f} s. The longest is "
        f"{times.max() * second / 3600:,.1f} hours, in {place}. They are taken for calls that were never "
        "closed, and get a usual service time."
    )
    return times.mask(wild)


def doubt_the_mean(name: str, seconds: float, advice: str) -> None:
    if not PLAUSIBLE[0] <= seconds <= PLAUSIBLE[1]:
        size = "short" if seconds < PLAUSIBLE[0] else "long"
        shown = f"{seconds:,.0f}" if seconds >= 10 else f"{seconds:.2g}"
        warn(f"The mean service time ({name}) is {shown} s, which is very {size} for a call. {advice}")
