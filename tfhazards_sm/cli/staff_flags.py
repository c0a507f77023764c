"""The flags of the staff command that give hours, days and files."""

from __future__ import annotations

import argparse
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import FileFormatError, FormulaError, TFHazardsError, check_rate, warn
from tfhazards_sm.logs.timetable import Timetable, read_timetable
from tfhazards_sm.logs.timetable_labels import day_labels
from tfhazards_sm.text.clock import interval_seconds
from tfhazards_sm.text.spans import DAY, span_seconds


def _hours(text: str) -> tuple[float, float]:
    start, stop = interval_seconds(text, bare_hours=True)
    if np.isnan(stop):
        raise TFHazardsError(f"--open takes two clock times, as in 07:00-24:00, not {text!r}.")
    if re.fullmatch(r"\d+\D+\d+", text) and stop > DAY and start <= DAY / 2:
        raise TFHazardsError(f"--open {text} would end on the next day. Write it in full, as in 09:00-17:00.")
    return start, stop


def _interval(text: str) -> float:
    try:
        seconds = span_seconds(re.sub(r"^(\d+)m?$", r"\1min", text))
    except FormulaError:
        seconds = 0.0
    if not 60 <= seconds <= DAY or seconds % 60:
        raise TFHazardsError(
            f"--interval takes whole minutes up to a day, such as 30min or 1h, not {text!r}."
        )
    return seconds


def _days(words: list[str], dayfirst: bool | None) -> Array:
    """Since 1970."""
    text = pd.Series(
        [part.strip() for word in words for part in word.split(",") if part.strip()], dtype=object
    )
    by, days = day_labels(text, "--skip-days", dayfirst) or (None, text.map(lambda _: np.nan))
    if words and (by != "date" or days.isna().any()):
        odd = [*text[days.isna()], *text, ""][0]
        raise TFHazardsError(f"--skip-days takes dates such as 2024-03-13, not {odd!r}.")
    return days.to_numpy(int)


def _growth(factor: float) -> float:
    if not 0.5 <= check_rate("--growth", factor) <= 3:
        warn(f"--growth multiplies the calls by {factor:g}. For 10% more, write 1.1 or 10%.")
    return factor


def _timetable(path: str | None, what: str, options: argparse.Namespace, tz: str | None) -> Timetable | None:
    """The flags for reading may be meant for the log alone, so they apply only where they are needed."""
    if path is None:
        return None
    stated = {name: options.reading[name] for name in ("encoding", "decimal", "dayfirst", "sheet")}
    needed: dict[str, object] = {}
    while True:
        try:
            return read_timetable(path, what, tz=tz, **needed)  # type: ignore[arg-type]
        except FileFormatError as error:
            asked = {
                name: value
                for name, value in stated.items()
                if f"{name}=" in str(error) and value is not None
            }
            if not asked.keys() - needed.keys():
                raise
            needed |= asked


@dataclass(frozen=True)
class Flags:
    """`hours` and `interval` are in seconds, and `skipped` in days since 1970."""

    hours: tuple[float, float] | None
    interval: float | None
    skipped: Array
    growth: float
    forecast: Timetable | None
    roster: Timetable | None

    @classmethod
    def of(cls, options: argparse.Namespace, tz: str | None) -> Flags:
        return cls(
            None if options.open is None else _hours(options.open),
            None if options.interval is None else _interval(options.interval),
            _days(options.skip_days or [], options.dayfirst),
            _growth(options.growth),
            _timetable(options.forecast, "calls", options, tz),
            _timetable(options.agents if isinstance(options.agents, str) else None, "agents", options, tz),
        )

    @property
    def timetables(self) -> list[Timetable]:
        return [table for table in (self.forecast, self.roster) if table is not None]
