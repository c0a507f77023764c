"""Finding the table in a delimited file or a workbook: its separator, header and rows."""

from __future__ import annotations

import csv
import datetime as dt
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import pandas as pd

from tfhazards_sm.errors import FileFormatError, listing, warn

Line = tuple[int, list[str]]  # a row's line number and its cells
SEPARATORS = "\t;|,"
HEAD = 200  # rows looked at to find the layout
_DATA_LIKE = re.compile(r"[-+]?[\d.,:/ TZ+-]*\d[\d.,:/ TZ+-]*([AaPp][Mm])?")


def _split(text: str, sep: str) -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=sep, skipinitialspace=sep != "\t")
    first = 1
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield first, cells
        first = reader.line_num + 1


def _separator(text: str) -> str:
    """The one that cuts the most rows into the same number of cells."""

    def agreement(sep: str) -> tuple[int, int]:
        try:
            widths = Counter(len(cells) for _, cells in islice(_split(text[:200_000], sep), HEAD))
        except csv.Error:
            return 0, 0
        width, rows = max(widths.items(), key=lambda item: (item[0] > 1, item[1]), default=(0, 0))
        return (rows, width) if width > 1 else (0, 0)

    scores = {sep: agreement(sep) for sep in SEPARATORS}
    # Decimal commas, or a title with one, can make the comma look as good as the true separator.
    scores[","] = (scores[","][0] - 1, scores[","][1]) if scores[","][0] > 1 else scores[","]
    return max(scores, key=lambda sep: scores[sep][0])


def delimited_lines(text: str, name: str, sep: str | None) -> tuple[list[Line], str]:
    if stated := re.match(r'"?sep=(.)"?\s*[\r\n]', text, re.IGNORECASE):
        sep, text = sep or stated[1], text[stated.end(1) :].lstrip('"')
    sep = sep or _separator(text)
    if len(sep) != 1:
        raise FileFormatError(f"sep must be one character, not {sep!r}.")
    try:
        lines = list(_split(text.rstrip("\x1a"), sep))
    except csv.Error as error:
        raise FileFormatError(
            f"{name} cannot be split into cells ({error}). Is a quotation mark left open?"
        ) from None
    for number, cells in lines if '"' in text else ():
        # An unclosed quote would swallow the rows after it without a trace.
        if any(
            sum(part.count(sep) >= max(len(cells) - 1, 1) for part in cell.split("\n")[1:])
            for cell in cells
            if "\n" in cell
        ):
            raise FileFormatError(
                f"{name}, line {number}: a quotation mark is left open, and swallows the rows after it."
            )
    return lines, sep


def _cell_text(value: object) -> str:
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        clock = f"{int(minutes // 60)}:{int(minutes % 60):02d}:{seconds:06.3f}"
        return "-" * (value.days < 0) + clock.removesuffix(".000")
    if isinstance(value, float):
        # An exponent marks the point as a decimal point, whatever the sheet's text cells use.
        return str(int(value)) if value.is_integer() else f"{value:.16e}"
    return "" if value is None else str(value).strip()


def workbook_lines(content: bytes, name: str, sheet: str | None) -> list[Line]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {}
        for page in book.worksheets:
            if sheet in (None, page.title):
                page.reset_dimensions()
                rows = (
                    (number, [_cell_text(value) for value in row])
                    for number, row in enumerate(page.values, 1)
                )
                sheets[page.title] = [(number, cells) for number, cells in rows if any(cells)]
    except Exception as error:  # openpyxl has no one error for a damaged file
        raise FileFormatError(f"{name} is a zip file, but not a readable xlsx workbook ({error}).") from None
    tables = [
        title
        for title, lines in sheets.items()
        if len(lines) > 1 and _filled(lines[-1][1] + lines[len(lines) // 2][1]) > 2
    ]
    if len(tables) != 1 and len(sheets) != 1:
        raise FileFormatError(
            f"{name} has the sheets {listing(book.sheetnames)}: say which holds the calls with sheet=."
        )
    lines = sheets[tables[0] if tables else next(iter(sheets))]
    width = max((len(cells) for _, cells in lines), default=0)
    return [(number, cells + [""] * (width - len(cells))) for number, cells in lines]


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _header_position(lines: list[Line], name: str) -> int:
    """The last of the first rows that are as full as the data and hold only words."""
    head = [cells for _, cells in lines[:HEAD]]
    wordy = [not any(_DATA_LIKE.fullmatch(cell) for cell in cells) for cells in head]
    widths = Counter(_filled(cells) for cells, words in zip(head, wordy, strict=True) if not words)
    usual = max(widths, key=lambda width: (widths[width], width), default=_filled(head[-1]))
    for needed in (usual, max(usual - 1, 2)):  # an index column has no name
        fits = [words and _filled(cells) >= needed for cells, words in zip(head, wordy, strict=True)]
        if any(fits):
            position = fits.index(True)
            while (
                position + 1 < len(fits)
                and fits[position + 1]
                and _filled(head[position + 1]) >= _filled(head[position])
            ):
                position += 1
            if sum(_filled(cells) >= max(usual, 3) for cells in head[:position]) < 3:
                return position
    raise FileFormatError(
        f"{name} has no row of column names that can be told from its data. "
        "Give its line number with header=."
    )


def _mended(cells: list[str], width: int, sep: str) -> list[str] | None:
    if len(cells) >= width and not any(cells[width:]):
        return cells[:width]
    words = " ".join(cells).split()
    return words if sep == "\t" and len(words) == width else None


def table_of(lines: list[Line], name: str, sep: str, header: int | None, on_bad_lines: str) -> pd.DataFrame:
    """The cells as text, indexed by line number. `attrs["excluded"]` counts the rows left out."""
    if not lines:
        raise FileFormatError(f"{name} is empty.")
    numbers = [number for number, _ in lines]
    if header is not None and header not in numbers:
        raise FileFormatError(f"header={header}, but {name} has nothing on that line; lines count from 1.")
    position = _header_position(lines, name) if header is None else numbers.index(header)
    names, body = lines[position][1], lines[position + 1 :]
    if body and not names[-1] and len(body[0][1]) < len(names):
        names = names[: max(len(body[0][1]), max(i for i, cell in enumerate(names) if cell) + 1)]
    rows, ragged, repeated = {}, [], 0
    for number, cells in body:
        row = cells if len(cells) == len(names) else _mended(cells, len(names), sep)
        if row is None:
            ragged.append((number, cells))
        elif row == names:
            repeated += 1
        else:
            rows[number] = row
    if ragged:
        number, cells = ragged[0]
        others = f" So do lines {listing(n for n, _ in ragged[1:])}." if len(ragged) > 1 else ""
        problem = (
            f"{name}, line {number} has {len(cells)} cells where the header has {len(names)}: "
            f"{sep.join(cells)[:80]!r}.{others}"
        )
        if on_bad_lines == "error":
            raise FileFormatError(
                f'{problem} Mend the file, or leave such rows out with on_bad_lines="warn".'
            )
        warn(f"{problem} {len(ragged):,} rows are left out.")
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=names, dtype=object)
    table.attrs["excluded"] = {
        why: count for why, count in (("ragged", len(ragged)), ("repeated header", repeated)) if count
    }
    return table
