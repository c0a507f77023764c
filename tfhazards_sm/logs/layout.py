"""A delimited file or a workbook, to lines of cells."""

from __future__ import annotations

import csv
import datetime as dt
import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

from tfhazards_sm.errors import FileFormatError, listing

Line = tuple[int, list[str]]  # a row's line number and its cells
SEPARATORS = "\t;|,"
HEAD = 200  # rows looked at to find the layout
MOST_COLUMNS = 2_000
LARGEST_WORKBOOK = 2 * 10**9  # bytes, unpacked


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


def cell_text(value: object) -> str:
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        clock = f"{int(minutes // 60)}:{int(minutes % 60):02d}:{seconds:06.3f}"
        return "-" * (value.days < 0) + clock.removesuffix(".000")
    if isinstance(value, float):
        # An exponent marks the point as a decimal point, whatever the sheet's text cells use.
        return str(int(value)) if value.is_integer() else f"{value:.16e}"
    return "" if value is None else str(value).strip()


def _sheet_lines(rows: Iterable[tuple[object, ...]], name: str) -> Iterator[Line]:
    for number, row in enumerate(rows, 1):
        if (beyond := row[MOST_COLUMNS:]).count(None) < len(beyond):
            column = max(place for place, value in enumerate(row, 1) if value is not None)
            raise FileFormatError(
                f"{name}, row {number}, has a cell in column {column:,}, and the limit is {MOST_COLUMNS:,} "
                "columns. Delete that cell if it is a stray."
            )
        cells = list(map(cell_text, row[:MOST_COLUMNS]))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield number, cells


def is_workbook(content: bytes, name: str) -> bool:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileFormatError(f"{name} is an old or password-protected Excel file. Save it as xlsx or CSV.")
    return content.startswith(b"PK\x03\x04")


def workbook_lines(content: bytes, name: str, sheet: str | None) -> list[Line]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as packed:
            size = sum(member.file_size for member in packed.infolist())
        if size > LARGEST_WORKBOOK:
            raise FileFormatError(
                f"{name} unpacks to {size:,} bytes, above the limit of {LARGEST_WORKBOOK:,}."
            )
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {}
        for page in book.worksheets:
            if sheet in (None, page.title):
                page.reset_dimensions()
                sheets[page.title] = list(_sheet_lines(page.values, f"{name}, sheet {page.title!r}"))
    except FileFormatError:
        raise
    except Exception as error:  # openpyxl has no one error for a damaged file
        raise FileFormatError(f"{name} is a zip file, but not a readable xlsx workbook ({error}).") from None
    tables = [
        title
        for title, lines in sheets.items()
        if len(lines) > 1 and filled(lines[-1][1] + lines[len(lines) // 2][1]) > 2
    ]
    if len(tables) != 1 and len(sheets) != 1:
        raise FileFormatError(
            f"{name} has the sheets {listing(book.sheetnames)}: say which holds the calls with sheet=."
        )
    lines = sheets[tables[0] if tables else next(iter(sheets))]
    width = max((len(cells) for _, cells in lines), default=0)
    if width * len(lines) > max(20 * sum(len(cells) for _, cells in lines), 10**6):
        number = next(number for number, cells in lines if len(cells) == width)
        raise FileFormatError(
            f"{name}, row {number}, has a stray cell in column {width:,}, far from the table: delete it."
        )
    return [(number, cells + [""] * (width - len(cells))) for number, cells in lines]


def filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")
