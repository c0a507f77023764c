"""The table in a forecast or a roster, turned so that its intervals run down the side."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import pandas as pd

from tfhazards_sm.errors import FileFormatError
from tfhazards_sm.logs.header import is_types_or_units
from tfhazards_sm.logs.layout import Line, filled
from tfhazards_sm.text.clock import interval_seconds
from tfhazards_sm.text.dates import STAMP, weekday_named

NAMES_A_TIME = re.compile(
    r"(?i)interval|start|from|begin|period|slot|arrival|hour|\btod\b|^(date.?)?time(stamp)?\b"
)
_TOTAL = re.compile(r"(?i)\b(sub)?(totals?|totale|sum|summe|gesamt|totaal|average|avg|mean|all)\b")
_EXAMPLE = "such as a line 'date,time,{0}' and then '2024-04-01,08:00,12'"


@dataclass(frozen=True, eq=False)
class Cells:
    """Text with a row for each interval, indexed by line, under the `names` of its columns.

    If the file has its intervals along the top, `turned` holds the line of each column.
    """

    name: str
    sep: str
    names: list[str]
    body: pd.DataFrame
    turned: list[int] | None = None

    def lines(self, place: int) -> pd.Index | int:
        return self.body.index if self.turned is None else self.turned[place]

    def where(self, row: int, place: int) -> str:
        return f"{self.name}, line {row if self.turned is None else self.turned[place]}"


def is_time(cell: str) -> bool:
    """A clock time or an interval. "8.30" could be a number."""
    return not re.fullmatch(r"[-+\d.,]*", cell) and not math.isnan(interval_seconds(cell)[0])


def is_moment(cell: str) -> bool:
    return bool((match := STAMP.fullmatch(cell)) and match["clock"])


def _is_a_total(cells: list[str]) -> bool:
    return not any(map(is_time, cells)) and any(_TOTAL.search(cell) for cell in cells[:3])


def _is_a_bare_sum(last: list[str], first: list[str]) -> bool:
    """A last row of numbers that has no label."""
    labels = [place for place, cell in enumerate(first) if is_time(cell) or STAMP.fullmatch(cell)]
    return bool(labels) and not any(last[place] for place in labels)


def _first_interval(lines: list[Line]) -> int | None:
    """The body's first line: it and the next have times in one column, or it is under a name for them."""
    for marks in (is_time, is_moment):
        for place, (_, cells) in enumerate(lines):
            below = lines[place + 1][1] if place + 1 < len(lines) else cells
            if filled(cells) > 1 and any(marks(a) and marks(b) for a, b in zip(cells, below, strict=False)):
                return place
    for place, (_, cells) in enumerate(lines[:-1]):  # of hours, or a spreadsheet's own numbers for times
        below = lines[place + 1][1]
        if filled(cells) > 1 and any(
            NAMES_A_TIME.search(a) and b[:1].isdigit() for a, b in zip(cells, below, strict=False)
        ):
            return place + 1
    return None


def _intervals_along_the_top(lines: list[Line]) -> int | None:
    for place, (_, cells) in enumerate(lines[:-1]):
        if sum(map(is_time, cells)) >= max(2, filled(cells) / 2):
            return place if not any(map(is_time, lines[place + 1][1])) else None
    return None


def _even(lines: list[Line], width: int, name: str) -> list[list[str]]:
    for number, cells in lines:
        if any(cells[width:]):
            raise FileFormatError(
                f"{name}, line {number} has {len(cells)} cells, and the table has {width} columns."
            )
    return [(cells + [""] * width)[:width] for _, cells in lines]


def _width(cells: list[str]) -> int:
    return max((place + 1 for place, cell in enumerate(cells) if cell), default=0)


def _without_notes(lines: list[Line]) -> list[Line]:
    """Totals, and words under the table."""
    lines = [line for line in lines if not _is_a_total(line[1])]
    while lines and filled(lines[-1][1]) == 1 and re.search(r"[^\W\d]{4}.* ", max(lines[-1][1])):
        lines = lines[:-1]
    return lines


def _day_among(cells: list[str]) -> str:
    """A line's date; or else its weekday, or the first of its other cells."""
    dates = [cell for cell in cells if STAMP.fullmatch(cell)]
    return [*dates, *filter(weekday_named, cells), *cells, ""][0]


def _turned(lines: list[Line], name: str, sep: str) -> Cells:
    top, below = lines[0], _without_notes(lines[1:])
    below = [line for line in below if line[1] != top[1] and not is_types_or_units(line[1])]
    times = [place for place, cell in enumerate(top[1]) if cell and (is_time(cell) or cell[0].isdigit())]
    grid = _even(below, _width(top[1]), name)
    names = [_day_among([cell for place, cell in enumerate(cells) if place not in times]) for cells in grid]
    body = pd.DataFrame([[top[1][place], *(cells[place] for cells in grid)] for place in times], dtype=object)
    return Cells(name, sep, ["interval", *names], body, [top[0], *(number for number, _ in below)])


def cells_of(lines: list[Line], name: str, sep: str, what: str) -> Cells:
    if (top := _intervals_along_the_top(lines)) is not None:
        return _turned(lines[top:], name, sep)
    if (first := _first_interval(lines)) is None:
        raise FileFormatError(
            f"{name} has no times of day. It needs the {what} of each interval, {_EXAMPLE.format(what)}."
        )
    above = [cells for _, cells in lines[:first]]
    if len(above) > 1 and is_types_or_units(above[-1]) and filled(above[-2]) >= filled(above[-1]):
        above.pop()
    names = above[-1] if above and filled(above[-1]) >= max(filled(lines[first][1]) - 2, 1) else []
    below = [line for line in _without_notes(lines[first:]) if line[1] != names]
    width = max(_width(names), _width(below[0][1]))
    body = pd.DataFrame(_even(below, width, name), [number for number, _ in below], dtype=object)
    if len(body) > 1 and _is_a_bare_sum(body.iloc[-1].tolist(), body.iloc[0].tolist()):
        body = body[:-1]
    return Cells(name, sep, (names + [""] * width)[:width], body)
