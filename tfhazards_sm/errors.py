"""The errors and warnings that the package raises."""

from __future__ import annotations

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable, Mapping
from types import FrameType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

    from tfhazards_sm._typing import Array


class TFHazardsError(ValueError):
    """A mistake in what was asked for; the base of all the package's errors."""


class FormulaError(TFHazardsError):
    """The formula cannot be parsed or evaluated."""


class DataError(TFHazardsError):
    """The data hold a value, or lack one, that the model cannot work with."""


class NotAvailableError(TFHazardsError):
    """This fit does not hold what the request needs, such as rows or a covariance."""


class FileFormatError(TFHazardsError):
    """A call log or a saved fit cannot be read."""


class TFHazardsWarning(UserWarning):
    """A result was returned, with a caveat."""


def suggest(word: str, choices: Iterable[object]) -> str:
    """Return " Did you mean ...?" for the nearest choice, or nothing if none is near."""
    by_lower = {str(choice).lower(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.5)
    return f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""


def listing(values: Iterable[object], most: int = 8) -> str:
    """Join the first few values for a message."""
    shown = [repr(value.item() if hasattr(value, "item") else value) for value in values]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def left_out_text(counts: Mapping[str, float]) -> str:
    """Join the counts of rows by reason."""
    return "; ".join(f"{reason}: {count:,.0f}" for reason, count in counts.items())


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse an argument that is not one of its choices."""
    if not isinstance(value, str) or value not in choices:
        raise TFHazardsError(
            f"{name} must be one of {listing(choices)}, not {value!r}.{suggest(str(value), choices)}"
        )


def check_count(name: str, value: object, least: int = 1, most: float = math.inf) -> None:
    """Refuse an argument that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise TFHazardsError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if value.__index__() > most:
        raise TFHazardsError(f"{name}={value} is above the limit of {most:,}.")


def check_alpha(alpha: float) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not 0 < alpha < 1:
        raise TFHazardsError(f"alpha must lie between 0 and 1 (0.05 gives 95%), not {alpha!r}.")


def warn(message: str, category: type[Warning] = TFHazardsWarning) -> None:
    """Warn, naming the user's line rather than one of the package's."""
    frame, level = sys._getframe(), 1
    while frame.f_back and in_package(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def in_package(frame: FrameType) -> bool:
    """Whether a frame is ours, or that of a decorator around one of ours."""
    package = str(frame.f_globals.get("__package__")).partition(".")[0]
    return package == "tfhazards_sm" or frame.f_globals.get("__name__") == "contextlib"


def row_in_words(index: pd.Index, position: int) -> str:
    """By its line and file, if it was read from one."""
    label = index[position]
    return f"line {label[1]} of {label[0]}" if index.names == ["file", "line"] else f"row {label}"


def first_bad(column: pd.Series, bad: Array | pd.Series, problem: str) -> DataError:
    """An error that names the column, and the first row at which `bad` holds."""
    position = int(bad.argmax())
    value, place = column.iloc[position], row_in_words(column.index, position)
    shown = repr(value) if isinstance(value, str) else str(value)
    more = f" (and {bad.sum() - 1:,} more)" if bad.sum() > 1 else ""
    return DataError(f"{column.name} is {shown} in {place}{more}: {problem}")


def check_rate(name: str, value: object, may_be_zero: bool = False) -> float:
    if (
        not isinstance(value, numbers.Real)
        or not math.isfinite(value)
        or value < 0
        or (value == 0 and not may_be_zero)
    ):
        raise TFHazardsError(
            f"{name} must be a finite number {'of at least' if may_be_zero else 'above'} 0, not {value!r}."
        )
    return float(value)
