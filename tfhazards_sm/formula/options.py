"""The arguments of tod(), cohort() and dur(), evaluated and checked."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeGuard, TypeVar

import numpy as np
import pandas as pd

from tfhazards_sm._typing import (
    Span,
    Variables,
)
from tfhazards_sm.errors import FormulaError, TFHazardsError, check_choice, check_count
from tfhazards_sm.expressions.scope import Scope
from tfhazards_sm.formula.parse import Formula, Term, with_auto
from tfhazards_sm.text.clock import clock_seconds
from tfhazards_sm.text.spans import DAY, SECONDS, span_seconds, unit_name

A = TypeVar("A")
T = TypeVar("T")


@dataclass(frozen=True)
class DurationOptions:
    """Lengths are in `unit`, or in the data's own numbers if that is None.

    An `automatic` width is NaN until it has been chosen from the rows.
    The `period` is a length, "auto" or None. The rows may show the `tick` of their clock.
    """

    width: float
    start: float | None
    stop: float | None
    unit: str | None
    zero_bin: bool
    format: str | None
    rounded: str | None = None
    automatic: bool = False
    period: float | str | None = "auto"
    tick: float | None = None


@dataclass(frozen=True)
class ClockOptions:
    """Lengths and clock times are in seconds."""

    width: float
    start: float | None
    stop: float | None
    tz: str | None
    unit: str | None
    cyclic: bool | None


@dataclass(frozen=True)
class CohortOptions:
    """Values are numbers, or for `dates` seconds since 1970 on the clock of `tz`."""

    width: float
    start: float | None
    stop: float | None
    dates: bool
    tz: str | None = None


@dataclass(frozen=True)
class Options:
    arrival: ClockOptions | CohortOptions | None
    duration: DurationOptions


def _is_number(value: object) -> TypeGuard[float]:
    return (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool | np.timedelta64)
        and math.isfinite(value)
    )


def _optional(convert: Callable[[A], T], value: A | None) -> T | None:
    return None if value is None else convert(value)


def _check_range(width: float, start: float | None, stop: float | None) -> None:
    if not 0 < width < math.inf:
        raise FormulaError("The width must be above 0.")
    if start is not None and stop is not None and not stop > start:
        raise FormulaError("stop must come after start.")


def _is_a_period(period: Span | None) -> bool:
    """Whether it is a length, and not "auto" or None."""
    if period is None or (isinstance(period, str) and period == "auto"):
        return False
    with suppress(TFHazardsError):
        if (period if _is_number(period) else span_seconds(period)) > 0:
            return True
    raise FormulaError(f'period must be a length above 0 such as 65s, "auto" or None, not {period!r}.')


def period_of_a_table(period: Span | None) -> float | str | None:
    if not _is_a_period(period):
        return None if period is None else "auto"
    if not _is_number(period):
        raise FormulaError(
            f"A table has no unit, so period must be a number like its columns, not {period!r}."
        )
    return float(period)


def _duration(
    width: Span | None = None,
    start: Span | None = None,
    stop: Span | None = None,
    unit: str | None = None,
    zeros: str = "drop",
    format: str | None = None,
    rounded: str | None = None,
    period: Span | None = "auto",
) -> DurationOptions:
    is_stated = _is_a_period(period)
    lengths = (width, start, stop, period if is_stated else None)
    spans = any(value is not None and not _is_number(value) for value in lengths)
    unit = _optional(unit_name, unit) or ("s" if spans else None)

    def length(value: Span) -> float:
        found = (
            float(value) if _is_number(value) else float(f"{span_seconds(value) / SECONDS[unit or 's']:.15g}")
        )
        if not 0 <= found < math.inf:
            raise FormulaError(f"Expected a finite length of at least 0, not {value!r}.")
        return found

    check_choice("zeros", zeros, ("drop", "keep"))
    if format is not None:
        check_choice("format", format, ("mm:ss", "hh:mm"))
    options = DurationOptions(
        math.nan if width is None else length(width),
        _optional(length, start),
        _optional(length, stop),
        unit,
        zeros == "keep",
        format,
        rounded,
        automatic=width is None,
        period=None if period is None else length(period) if is_stated else "auto",
    )
    _check_range(1.0 if options.automatic else options.width, options.start or 0.0, options.stop)
    if rounded is not None:
        check_choice("rounded", rounded, ("up", "down", "nearest"))
        if options.width < 0.05:
            raise FormulaError("With rounded=, the width must be at least 0.05 of the unit.")
        if options.zero_bin and rounded != "up":
            raise FormulaError(
                f'zeros="keep" is for waits of exactly 0, which rounded={rounded!r} does not leave.'
            )
    if options.zero_bin and options.start:
        raise FormulaError('zeros="keep" needs the axis to start at 0: leave out start.')
    return options


def _clock(
    width: Span,
    start: Span | None = None,
    stop: Span | None = None,
    tz: str | None = None,
    unit: str | None = None,
    cyclic: bool | None = None,
) -> ClockOptions:
    unit = _optional(unit_name, unit)

    def spelled(value: Span | None) -> Span | None:
        return f"{float(value)!r}{unit}" if unit and _is_number(value) else value

    if cyclic not in (None, True, False):
        raise FormulaError(f"cyclic must be True or False, not {cyclic!r}.")
    if tz is not None:
        try:
            pd.Timestamp(0, tz=str(tz))
        except Exception:  # each time zone library has its own error
            raise FormulaError(
                f'{tz!r} is not a time zone; expected a name such as "America/New_York".'
            ) from None
    start, stop = (_optional(clock_seconds, spelled(value)) for value in (start, stop))
    options = ClockOptions(span_seconds(spelled(width)), start, stop, _optional(str, tz), unit, cyclic)
    _check_range(options.width, None, None)
    if options.width > DAY:
        raise FormulaError("The width cannot be more than a day; for dates, use cohort().")
    return options


def _cohort(width: Span, start: Span | None = None, stop: Span | None = None) -> CohortOptions:
    dates = not _is_number(width)

    def point(value: Span) -> float:
        if not dates and _is_number(value):
            return float(value)
        try:
            if dates and not _is_number(value):
                return float(pd.Timestamp(value).tz_localize(None).timestamp())
        except (ValueError, TypeError):
            pass
        expected = 'a date such as "2024-01-31"' if dates else "a number"
        raise FormulaError(f"With this width, start and stop must each be {expected}, not {value!r}.")

    options = CohortOptions(
        float(width) if _is_number(width) else span_seconds(width),
        _optional(point, start),
        _optional(point, stop),
        dates,
    )
    _check_range(options.width, options.start, options.stop)
    return options


def _stated_freedom(formula: Formula, caller: Variables) -> dict[str, Any]:
    if "auto" in formula.varying.values() and "auto" not in caller:
        raise formula.error('In tv(), auto needs its quotes: write df="auto".', "auto")
    return {
        term: Scope.find(formula, [code], pd.DataFrame(), caller).evaluate(code)
        for term, code in formula.varying.items()
    }


def with_chosen_freedom(formula: Formula, caller: Variables) -> Formula:
    """With each tv() whose df is "auto" among the penalized terms."""
    stated = _stated_freedom(formula, caller)
    return with_auto(formula, [term for term, df in stated.items() if isinstance(df, str) and df == "auto"])


def varying_freedom(formula: Formula, caller: Variables) -> dict[str, int]:
    """The degrees of freedom of each tv() term."""
    found = _stated_freedom(formula, caller)
    for df in found.values():
        try:
            check_count("df", df, 2, 20)
        except TFHazardsError as error:
            raise formula.error(
                f'In tv(): {error} To choose it from the data, write df="auto".', "tv"
            ) from None
    return found


def read_options(formula: Formula, caller: Variables) -> Options:
    no_data = pd.DataFrame()

    def read(term: Term, build: Callable[..., T]) -> T:
        values = {}
        for name, code in term.arguments.items():
            if name == "x":
                continue
            try:
                values[name] = Scope.find(formula, [code], no_data, caller).evaluate(code)
            except FormulaError:
                if (name, code) == ("period", "auto"):
                    raise formula.error(
                        'In dur(), auto needs its quotes: write period="auto".', code
                    ) from None
                raise formula.error(
                    f"In {term.name}(), {name}={code} cannot be evaluated. Expected a span such as 15min, a "
                    "number, quoted text, or a variable that holds one; it cannot be a column.",
                    code,
                ) from None
        try:
            return build(**values)
        except (TFHazardsError, OverflowError) as error:
            raise formula.error(f"In {term.name}(): {error}", term.name) from None

    arrival = formula.arrival
    axis: ClockOptions | CohortOptions | None = None
    if arrival is not None:
        axis = read(arrival, _clock) if arrival.name == "tod" else read(arrival, _cohort)
    return Options(axis, read(formula.duration, _duration))
