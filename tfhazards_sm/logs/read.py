"""A call log, as people save it, to a frame."""

from __future__ import annotations

import io
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from tfhazards_sm.errors import FileFormatError, check_choice, first_bad, suggest
from tfhazards_sm.logs import bank, queue_log
from tfhazards_sm.logs.encoding import decode, read_bytes
from tfhazards_sm.logs.json_records import is_json, json_table
from tfhazards_sm.logs.layout import delimited_lines, is_workbook, workbook_lines
from tfhazards_sm.logs.repeats import SUPERSEDED, superseded
from tfhazards_sm.logs.table import table_of
from tfhazards_sm.logs.values import typed
from tfhazards_sm.text.clock import clock_of
from tfhazards_sm.text.dates import SERIALS, STAMP, calendar, from_serials
from tfhazards_sm.text.spans import DAY


def tidy_name(name: object) -> str:
    """A column name in lower case, with an underscore for each run of spaces."""
    return re.sub(r"\s+", "_", unicodedata.normalize("NFC", str(name)).strip().lower())


def _dates(column: pd.Series, dayfirst: bool | None) -> pd.Series | None:
    """The column, if it holds dates with no time of day: read, unless day and month could be swapped."""
    values = column.dropna()
    if not len(values):
        return None
    if column.dtype.kind == "M":
        return column if values.dt.tz is None and (values == values.dt.normalize()).all() else None
    if column.dtype.kind in "iuf":
        if (values % 1).any():
            return None
        if values.between(*SERIALS).all():
            return pd.Series(from_serials(column.to_numpy(float)), column.index)
        column = column.map(lambda value: f"{value:06.0f}", na_action="ignore")
    elif column.dtype.kind != "O":
        return None
    elif all((match := STAMP.fullmatch(str(value))) and not match["clock"] for value in values.iloc[:50]):
        return column
    dates, ambiguous = calendar(column.where(column.notna(), ""), dayfirst)
    if np.isnat(dates).sum() > len(column) - len(values):
        return None
    if ambiguous:
        raise FileFormatError(
            f"In {column.name}, day and month cannot be told apart. Give dayfirst=True or dayfirst=False."
        )
    return pd.Series(dates, column.index)


def _is_clock(column: pd.Series) -> bool:
    values = column.dropna().iloc[:50]
    if column.dtype.kind == "f":  # a spreadsheet's fractions of a day
        return bool(len(values) and 0 <= column.min() <= column.max() <= 1 and (values % 1).any())
    return column.dtype.kind == "O" and len(values) > 0 and bool(np.isfinite(clock_of(values)).mean() > 0.5)


def _joined(days: pd.Series, time: pd.Series) -> pd.Series:
    given = time.notna()
    if days.dtype.kind != "M":
        return (days.astype(str) + " " + time.astype(str)).where(days.notna() & given)
    seconds = (
        np.round(time.fillna(0).to_numpy() * DAY)
        if time.dtype.kind == "f"
        else clock_of(time.where(given, "0:00"))
    )
    if np.isnan(seconds).any():
        raise first_bad(time, np.isnan(seconds), 'expected a clock time such as "09:30:00".')
    return (days + np.round(seconds * 1e6).astype("m8[us]")).where(given)


def _join_dates_and_times(
    frame: pd.DataFrame, arrival: tuple[str, str] | None, dayfirst: bool | None
) -> pd.DataFrame:
    """Add x for each pair x_date and x_time; `arrival` for date and time, or for the pair given."""
    if not frame.columns.is_unique:
        return frame
    if arrival is not None:
        date, time = map(tidy_name, arrival)
        days = _dates(frame[date], dayfirst) if date in frame else None
        if days is None or time not in frame or not _is_clock(frame[time]):
            name, what = (date, "dates") if days is None else (time, "clock times")
            raise FileFormatError(
                "arrival= needs a column of dates and one of clock times; there is no column of "
                f"{what} named {name!r}.{'' if name in frame else suggest(name, frame.columns)}"
            )
        return frame.assign(arrival=_joined(days, frame[time]))
    for date in list(frame.columns):
        if not (named := re.fullmatch(r"(?:(.+?)[_.-]?)?\(?date\)?", date)):
            continue
        stem = named[1] or "arrival"
        for time in (re.sub(r"date(?=\)?$)", "time", date), f"{stem}_time", stem):
            if time in frame and _is_clock(frame[time]) and (stem not in frame or stem == time):
                if (days := _dates(frame[date], dayfirst)) is not None:
                    frame = frame.assign(**{stem: _joined(days, frame[time])})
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
    names: Sequence[str] | None = None,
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
    if names is not None and (isinstance(names, str) or not all(isinstance(each, str) for each in names)):
        raise FileFormatError(f'names must be a list of text, such as ["arrival", "wait"], not {names!r}.')
    if file.is_dir() or content.startswith(b"PAR1"):
        frame = _parquet(io.BytesIO(content) if content else file, name)
    else:
        workbook = is_workbook(content, name)
        text = "" if workbook else decode(content, name, encoding)
        if bank.is_bank_file(text):
            return bank.with_phantoms_blank(bank.parse_month(text, name))
        as_it_is = header is not None or names is not None
        if is_json(text):
            frame = typed(json_table(text, name, on_bad_lines), name, ",", decimal, dayfirst)
        elif not as_it_is and queue_log.is_log_file(text):
            frame = queue_log.read_stays(queue_log.file_lines(text), name, dayfirst, on_bad_lines)
        else:
            lines, sep = (
                (workbook_lines(content, name, sheet), "") if workbook else delimited_lines(text, name, sep)
            )
            if not as_it_is and (events := queue_log.database_lines(lines)):
                frame = queue_log.read_stays(events, name, dayfirst, on_bad_lines)
            else:
                frame = typed(
                    table_of(lines, name, sep, header, names, on_bad_lines), name, sep, decimal, dayfirst
                )
    excluded, frame.attrs = frame.attrs.get("excluded", {}), {}
    frame.columns = [tidy_name(column) or f"column_{place}" for place, column in enumerate(frame.columns, 1)]
    frame.index = pd.MultiIndex.from_product([[name], frame.index], names=["file", "line"])
    frame = _join_dates_and_times(frame, arrival, dayfirst)
    if (older := superseded(frame)).any():
        frame, excluded = frame[~older], excluded | {SUPERSEDED: int(older.sum())}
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
    names: Sequence[str] | None = None,
    sheet: str | None = None,
    arrival: tuple[str, str] | None = None,
    on_bad_lines: str = "error",
) -> pd.DataFrame:
    """Read a call log from delimited text (compressed or not), JSON, xlsx, Parquet or Asterisk's queue_log.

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
    header : int or False, optional
        The line, from 1, that holds the column names; False if none does.
    names : list of str, optional
        The names of the columns: of a file with no header, or with `header`, in place of its own.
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
        any rows left out. A queue_log gives one row for each stay in a queue: `arrival`, `wait`,
        `abandoned`, `answered`, `outcome`, `queue`, `call_id` and `service_time`.
    """
    frame = read_lines(
        path,
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        dayfirst=dayfirst,
        header=header,
        names=names,
        sheet=sheet,
        arrival=arrival,
        on_bad_lines=on_bad_lines,
    )
    return frame.reset_index(drop=True)
