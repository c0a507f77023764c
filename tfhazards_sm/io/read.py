"""A call log, as people save it, to a frame."""

from __future__ import annotations

import io
import os
import re
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd

from tfhazards_sm.errors import FileFormatError, check_choice, first_bad, suggest
from tfhazards_sm.io import bank
from tfhazards_sm.io.encoding import decode, read_bytes
from tfhazards_sm.io.layout import delimited_lines, table_of, workbook_lines
from tfhazards_sm.io.values import typed
from tfhazards_sm.text.clock import clock_of
from tfhazards_sm.text.dates import DATE_THEN_REST


def tidy_name(name: object) -> str:
    """A column name in lower case, with an underscore for each run of spaces."""
    return re.sub(r"\s+", "_", unicodedata.normalize("NFC", str(name)).strip().lower())


def _is_date(column: pd.Series) -> bool:
    values = column.dropna()
    if not len(values) or column.dtype.kind not in "MO":
        return False
    if column.dtype.kind == "M":
        return bool(values.dt.tz is None and (values == values.dt.normalize()).all())
    return all((match := DATE_THEN_REST.fullmatch(str(value))) and not match[3] for value in values.iloc[:50])


def _is_clock(column: pd.Series) -> bool:
    values = column.dropna().iloc[:50]
    return column.dtype.kind == "O" and len(values) > 0 and bool(np.isfinite(clock_of(values)).mean() > 0.5)


def _joined(frame: pd.DataFrame, date: str, time: str) -> pd.Series:
    days, given = frame[date], frame[time].notna()
    if days.dtype.kind != "M":
        return (days.astype(str) + " " + frame[time].astype(str)).where(days.notna() & given)
    seconds = clock_of(frame[time].where(given, "0:00"))
    if np.isnan(seconds).any():
        raise first_bad(frame[time], np.isnan(seconds), 'expected a clock time such as "09:30:00".')
    return (days + np.round(seconds * 1e6).astype("m8[us]")).where(given)


def _join_dates_and_times(frame: pd.DataFrame, arrival: tuple[str, str] | None) -> pd.DataFrame:
    """Add x for each pair x_date and x_time; `arrival` for date and time, or for the pair given."""
    if not frame.columns.is_unique:
        return frame
    if arrival is not None:
        date, time = map(tidy_name, arrival)
        for name, fits, what in ((date, _is_date, "dates"), (time, _is_clock, "clock times")):
            if name not in frame or not fits(frame[name]):
                hint = "" if name in frame else suggest(name, frame.columns)
                raise FileFormatError(
                    "arrival= needs a column of dates and one of clock times; "
                    f"there is no column of {what} named {name!r}.{hint}"
                )
        return frame.assign(arrival=_joined(frame, date, time))
    for date in list(frame.columns):
        if not (named := re.fullmatch(r"(?:(.+?)[_.-]?)?\(?date\)?", date)) or not _is_date(frame[date]):
            continue
        stem = named[1] or "arrival"
        for time in (re.sub(r"date(?=\)?$)", "time", date), f"{stem}_time", stem):
            if time in frame and _is_clock(frame[time]) and (stem not in frame or stem == time):
                frame = frame.assign(**{stem: _joined(frame, date, time)})
                break
    return frame


def _parquet(source: Path | io.BytesIO, name: str) -> pd.DataFrame:
    try:
        frame = pd.read_parquet(source)
    except ImportError:
        raise FileFormatError(
            f"{name} is a Parquet file, which needs pyarrow: pip install pyarrow."
        ) from None
    except Exception as error:  # pyarrow has no one error for a damaged file
        raise FileFormatError(f"{name} cannot be read as Parquet: {error}") from None
    frame = frame.reset_index(drop=not any(frame.index.names))
    return frame.set_axis(frame.index + 1)


def read_lines(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    header: int | None = None,
    sheet: str | None = None,
    arrival: tuple[str, str] | None = None,
    on_bad_lines: str = "error",
) -> pd.DataFrame:
    """`read_calls`, with the file's line numbers as the index."""
    check_choice("on_bad_lines", on_bad_lines, ("error", "warn"))
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    file, name = Path(path), os.fspath(path)
    content = b"" if file.is_dir() else read_bytes(file)
    excluded: dict[str, int] = {}
    if file.is_dir() or content.startswith(b"PAR1"):
        frame = _parquet(io.BytesIO(content) if content else file, name)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileFormatError(f"{name} is an old or password-protected Excel file. Save it as xlsx or CSV.")
    else:
        if content.startswith(b"PK\x03\x04"):
            lines, sep = workbook_lines(content, name, sheet), ""
        else:
            text = decode(content, name, encoding)
            if bank.is_bank_file(text):
                return bank.with_phantoms_blank(bank.parse_month(text, name))
            lines, sep = delimited_lines(text, name, sep)
        table = table_of(lines, name, sep, header, on_bad_lines)
        excluded, table.attrs = table.attrs["excluded"], {}
        frame = typed(table, name, sep, decimal, dayfirst)
    frame.columns = [tidy_name(column) or f"column_{place}" for place, column in enumerate(frame.columns, 1)]
    frame.index = pd.MultiIndex.from_product([[name], frame.index], names=["file", "line"])
    frame = _join_dates_and_times(frame, arrival)
    frame.attrs = {"excluded": excluded}
    return frame


def read_calls(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    header: int | None = None,
    sheet: str | None = None,
    arrival: tuple[str, str] | None = None,
    on_bad_lines: str = "error",
) -> pd.DataFrame:
    """Read a call log from delimited text (compressed or not), xlsx or Parquet.

    The format is found from the contents. Each option is needed only when a message asks for it.

    Parameters
    ----------
    path : str or path
    encoding : str, optional
        Such as `"cp1255"`. A code page that had to be guessed gives a warning.
    sep : str, optional
        The character between cells.
    decimal : {".", ","}, optional
        The decimal mark.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    header : int, optional
        The line, from 1, that holds the column names.
    sheet : str, optional
        The sheet of a workbook.
    arrival : (str, str), optional
        A column of dates and one of clock times, to join into a column `arrival`. Columns named
        `date` and `time` are joined so unasked, and `x_date` and `x_time` into `x`.
    on_bad_lines : {"error", "warn"}
        What to do with a row that has too few or too many cells and cannot be mended.

    Returns
    -------
    DataFrame
        With column names in lower case and underscores for spaces. `attrs["excluded"]` counts
        any rows left out.
    """
    frame = read_lines(
        path,
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        dayfirst=dayfirst,
        header=header,
        sheet=sheet,
        arrival=arrival,
        on_bad_lines=on_bad_lines,
    )
    return frame.reset_index(drop=True)
