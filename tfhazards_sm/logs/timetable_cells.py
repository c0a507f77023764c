"""The table in a forecast or a roster, turned so that its intervals run down the side."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import pandas as pd

from tfhazards_sm.errors import FileFormatError
from tfhazards_sm.logs.header import is_types_or_units
from tfhazards_sm.logs.layout import Line, filled
from tfhazards_sm.text.clock import interval_seconds
from tfhazards_sm.text.dates import STAMP, weekday_named

NAMES_A_TIME = re.compile(
    r"\b(interval|start|from|begin|period|slot|arrival|hour|tod\b)|^(date ?)?time(stamp)?\b"
)
TOTAL = re.compile(r"(?i)\b(sub)?(totals?|totale|sum|summe|gesamt|totaal|average|avg|mean|all)\b")
_NUMBER = re.compile(r"[-+\d.,]+")
_NO_DATE = re.compile(r"^(1899-12-3[01]|1900-01-01)[ T](?=\d)")  # a spreadsheet's, for a time of day alone
TITLE_LINES = 4  # that may hold times


def in_plain_words(name: str) -> str:
    """Such as "end time" for EndTime or END_TIME."""
    return re.sub(r"[\s_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).strip().lower()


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

    def is_named(self, place: int, pattern: re.Pattern[str]) -> bool:
        return bool(pattern.search(in_plain_words(self.names[place])))

    def lines(self, place: int) -> pd.Index | int:
        return self.body.index if self.turned is None else self.turned[place]

    def where(self, row: int, place: int) -> str:
        return f"{self.name}, line {row if self.turned is None else self.turned[place]}"


def is_time(cell: str) -> bool:
    """A clock time or an interval. "8.30" could be a number."""
    return not _NUMBER.fullmatch(cell) and not math.isnan(interval_seconds(cell)[0])


def is_moment(cell: str) -> bool:
    return bool((match := STAMP.fullmatch(cell)) and match["clock"])


def _is_an_interval(cell: str) -> bool:
    return is_time(cell) or is_moment(cell)


def _is_a_day(cell: str) -> bool:
    return bool(STAMP.fullmatch(cell) or weekday_named(cell))


def _without_notes(lines: list[Line], is_a_label: Callable[[str], bool]) -> list[Line]:
    """Totals, which have no label of their own; and words under the table."""
    lines = [
        (number, cells)
        for number, cells in lines
        if any(map(is_a_label, cells)) or not any(TOTAL.search(cell) for cell in cells[:3])
    ]
    while len(lines) > 1 and filled(lines[-1][1]) == 1 and re.search(r"[^\W\d]{4}.* ", max(lines[-1][1])):
        lines = lines[:-1]
    return lines


def _past_the_titles(lines: list[Line], first: int) -> int:
    """If a row of names soon follows, the times above it were in titles."""
    for place, (_, cells) in enumerate(lines[first : first + TITLE_LINES + 1], first):
        holds_data = any(_NUMBER.fullmatch(cell) or is_time(cell) or TOTAL.search(cell) for cell in cells[:2])
        is_repeated = any(cells == above for _, above in lines[:first])
        names_a_time = any(
            NAMES_A_TIME.search(in_plain_words(cell)) for cell in cells[:4] if not _is_a_day(cell)
        )
        is_names = names_a_time and not any(map(is_time, cells)) and not any(map(is_moment, cells))
        if is_names and filled(cells) > 1 and not holds_data and not is_repeated and place + 1 < len(lines):
            return place + 1
    return first


def _first_interval(lines: list[Line]) -> int | None:
    """The body's first line: it and the next have times in one column, or it is under a name for them."""
    pairs = [(cells, below) for (_, cells), (_, below) in zip(lines, [*lines[1:], *lines[-1:]], strict=True)]
    for marks in (is_time, is_moment):
        for place, (cells, below) in enumerate(pairs):
            if filled(cells) > 1 and any(marks(a) and marks(b) for a, b in zip(cells, below, strict=False)):
                return _past_the_titles(lines, place)
    for place, (cells, below) in enumerate(pairs[:-1]):  # of hours, or a spreadsheet's own numbers for times
        named = (b for a, b in zip(cells, below, strict=False) if NAMES_A_TIME.search(in_plain_words(a)))
        if filled(cells) > 1 and any(cell[:1].isdigit() for cell in named):
            return place + 1
    return None


def _are_hours(cells: list[str]) -> bool:
    hours = [int(cell) for cell in cells if cell.isdecimal()]
    in_a_row = len(hours) >= 3 and all((b - a) % 24 == 1 for a, b in pairwise(hours)) and max(hours) <= 24
    return in_a_row and not any(map(_is_a_day, cells)) and not any(map(is_time, cells))


def _intervals_along_the_top(lines: list[Line]) -> int | None:
    """The line with the most times, if no later line has any but a repeat of it."""
    counts = [sum(map(is_time, cells)) for _, cells in lines]
    if not any(counts):
        pairs = enumerate(pairwise(cells for _, cells in lines))
        return next((place for place, (a, b) in pairs if _are_hours(a) and any(map(_is_a_day, b))), None)
    top = counts.index(max(counts))
    later = [
        count for count, (_, cells) in zip(counts[top:], lines[top:], strict=True) if cells != lines[top][1]
    ]
    return top if counts[top] >= max(2, filled(lines[top][1]) / 2) and later and not any(later) else None


def _width(cells: list[str]) -> int:
    return max((place + 1 for place, cell in enumerate(cells) if cell), default=0)


def _even(lines: list[Line], width: int, name: str) -> list[list[str]]:
    for number, cells in lines:
        if any(cells[width:]):
            raise FileFormatError(
                f"{name}, line {number} has {len(cells)} cells, and the table has {width} columns."
            )
    return [(cells + [""] * width)[:width] for _, cells in lines]


def _day_among(cells: list[str]) -> str:
    """A line's date; or else its weekday, or the first of its other cells."""
    return [*filter(STAMP.fullmatch, cells), *filter(weekday_named, cells), *cells, ""][0]


def _turned(lines: list[Line], name: str, sep: str) -> Cells:
    top, below = lines[0], _without_notes(lines[1:], _is_a_day)
    below = [line for line in below if line[1] != top[1] and not is_types_or_units(line[1])]
    times = [place for place, cell in enumerate(top[1]) if cell and (is_time(cell) or cell[0].isdigit())]
    grid = _even(below, _width(top[1]), name)
    names = [_day_among([cell for place, cell in enumerate(cells) if place not in times]) for cells in grid]
    body = pd.DataFrame([[top[1][place], *(cells[place] for cells in grid)] for place in times], dtype=object)
    return Cells(name, sep, ["interval", *names], body, [top[0], *(number for number, _ in below)])


def _names_above(lines: list[Line], first: int) -> list[str]:
    above = [cells for _, cells in lines[:first]]
    if len(above) > 1 and is_types_or_units(above[-1]) and filled(above[-2]) >= filled(above[-1]):
        above.pop()
    return above[-1] if above and filled(above[-1]) >= max(filled(lines[first][1]) - 2, 1) else []


def _is_a_bare_sum(last: list[str], first: list[str]) -> bool:
    """A last row of numbers that has no label."""
    labels = [place for place, cell in enumerate(first) if is_time(cell) or STAMP.fullmatch(cell)]
    return bool(labels) and not any(last[place] for place in labels)


def cells_of(lines: list[Line], name: str, sep: str, what: str) -> Cells:
    lines = [(number, [_NO_DATE.sub("", cell) for cell in cells]) for number, cells in lines]
    if (top := _intervals_along_the_top(lines)) is not None:
        return _turned(lines[top:], name, sep)
    first = _first_interval(lines)
    if first is None or not (below := _without_notes(lines[first:], _is_an_interval)):
        raise FileFormatError(
            f"{name} has no times of day. It needs the {what} of each interval, such as a line "
            f"'date,time,{what}' and then '2024-04-01,08:00,12'."
        )
    names = _names_above(lines, first)
    below = [line for line in below if line[1] != names]
    width = max(_width(names), _width(below[0][1]))
    grid = _even(below, width, name)
    if len(grid) > 1 and _is_a_bare_sum(grid[-1], grid[0]):
        grid, below = grid[:-1], below[:-1]
    body = pd.DataFrame(grid, [number for number, _ in below], dtype=object)
    return Cells(name, sep, (names + [""] * width)[:width], body)
