"""Telling the rows of a table apart: its names, its data, and its rows of types, units and totals."""

from __future__ import annotations

import math
import re
from collections import Counter
from itertools import pairwise

from tfhazards_sm.errors import FileFormatError
from tfhazards_sm.logs.layout import HEAD, Line, filled
from tfhazards_sm.text.dates import STAMP
from tfhazards_sm.text.numbers import NUMBERS, as_number
from tfhazards_sm.text.spans import text_seconds

_DATA = re.compile(r"(?i)[-+]?[\d.,:/ TZ+-]*\d[\d.,:/ TZ+-]*(e[-+]\d+|[ap]m|%)?|true|false|n/a|null")
_TYPE_OR_UNIT = re.compile(
    r"""(?ix) [(\[<].*[)\]>] | [-=_: ]+ | \# | % | ([ymdhs]{1,4}[-/:. ]){1,5}[ymdhs]{1,4}
    | 0/1 | y/n | yes/no | true/false
    | (u?(tiny|small|big)?int(eger)?|float|double|real|numeric|number|decimal|n?(var)?char|text|str(ing)?
       |object|bool(ean)?|bit|flag|date|time|datetime|timestamp|interval|enum|category|factor|uuid
      )\d*\s*([(\[].*[)\]])?
    | (in\s)?(m?s|m?secs?|(milli)?seconds|mins?|minutes|h|hrs?|hours|d|days|years|count|local|utc|code)"""
)
_NAME = re.compile(r"(?i)wait|time|date|arriv|durat|start|status|outcome|result|event|(\b|_)id\b")
_TOTAL = re.compile(
    r"(?i)((grand|sub|overall)[ -]?)?(totals?|totale|sum|summe|gesamt|totaal|average|avg|mean)\b.{0,20}"
)


def _is_data(cell: str) -> bool:
    return bool(_DATA.fullmatch(cell) or STAMP.fullmatch(cell)) or not math.isnan(text_seconds(cell))


def is_types_or_units(cells: list[str]) -> bool:
    return all(_TYPE_OR_UNIT.fullmatch(cell) for cell in cells if cell)


def _recurs(cells: list[str], later: list[list[str]]) -> bool:
    """Whether a cell stands again in its column, as a value does and a name does not."""
    return any(a and a == b for row in later if row != cells for a, b in zip(cells, row, strict=False))


def header_position(lines: list[Line], name: str) -> int:
    """The first row that is as full as the data and holds only names, unless it is a title to the next."""
    head = [cells for _, cells in lines[:HEAD]]
    wordy = [not any(map(_is_data, cells)) for cells in head]
    widths = Counter(filled(cells) for cells, words in zip(head, wordy, strict=True) if not words)
    usual = max(widths, key=lambda width: (widths[width], width), default=filled(head[-1]))
    for needed in (usual, max(usual - 1, 2)):  # an index column has no name
        fits = [words and filled(cells) >= needed for cells, words in zip(head, wordy, strict=True)]
        if not any(fits):
            continue
        position = fits.index(True)
        for (line, cells), (next_line, following) in pairwise(lines[position:HEAD]):
            if (
                not fits[position + 1]
                or is_types_or_units(following)
                or _recurs(following, head[position + 2 :])
            ):
                break
            own, theirs = (sum(map(bool, map(_NAME.search, row))) for row in (cells, following))
            distinct = len(set(cells) - {""})
            lesser = distinct < min(len(set(following) - {""}), usual) and not own > theirs
            if not (
                lesser or theirs > own or (next_line > line + 1 and theirs == own) or is_types_or_units(cells)
            ):
                break
            position += 1
        data_above = sum(filled(cells) >= max(usual, 3) for cells in head[:position]) >= 3 or any(
            len(cells) == len(head[position]) and _recurs(cells, head[position:]) and not words
            for cells, words in zip(head[:position], wordy, strict=False)
        )
        is_data = all(
            _recurs([""] * place + [cell], head[position + 1 :])
            for place, cell in enumerate(head[position])
            if cell
        )
        if not data_above and not (is_data and head[position] not in head[position + 1 :]):
            return position
    raise FileFormatError(
        f"{name} has no row of column names that can be told from its data. If it has none, give "
        "header=False, or the columns' names with names=. Otherwise give its line number with header=."
    )


def _number(cell: str) -> float:
    for mark, pattern in NUMBERS.items():
        if pattern.fullmatch(cell):
            return as_number(cell, mark)
    return text_seconds(cell, "mm:ss")


def _adds_up(cells: list[str], above: list[list[str]]) -> bool:
    """Whether all of a row's numbers are the sums of those above them, beyond coincidence."""
    sums = {place: number for place, cell in enumerate(cells) if not math.isnan(number := _number(cell))}
    whole = filled(cells) == len(cells)
    if len(above) < 3 or len(sums) < 1 + whole or not any(sums.values()):
        return False
    exceeds = 0
    for place, total in sums.items():
        running = largest = 0.0
        for row in above:
            if not math.isnan(number := _number(row[place])):
                running, largest = running + number, max(largest, number)
            if running > 1.001 * total + 0.01:
                return False
        if not math.isclose(running, total, rel_tol=1e-3, abs_tol=0.01):
            return False
        exceeds += total > largest
    return exceeds >= 1 + whole


def totals_lines(rows: dict[int, list[str]]) -> list[int]:
    """The rows that are labelled as totals, and the last row if it is the sum of the others."""
    body, found = list(rows.values()), []
    usual = min(map(filled, body[: min(len(body) - 1, 20)]), default=0)
    for line, cells in rows.items():
        place, label = next(((place, cell) for place, cell in enumerate(cells) if cell), (0, ""))
        # A queue can be named Total, but then its rows are as full as any, and its column holds words.
        if _TOTAL.fullmatch(label) and (_is_data(body[0][place]) or filled(cells) < usual):
            found.append(line)
    if not found and body and _adds_up(body[-1], body[:-1]):
        found.append(next(reversed(rows)))
    return found
