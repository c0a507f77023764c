"""The monthly files of the "Anonymous Bank" call center."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import FileFormatError, warn
from tfhazards_sm.text.clock import clock_of
from tfhazards_sm.text.spans import DAY

COLUMNS = [
    "vru+line",
    "call_id",
    "customer_id",
    "priority",
    "type",
    "date",
    "vru_entry",
    "vru_exit",
    "vru_time",
    "q_start",
    "q_exit",
    "q_time",
    "outcome",
    "ser_start",
    "ser_exit",
    "ser_time",
    "server",
]
_NUMBERS = ["call_id", "priority", "vru_time", "q_time", "ser_time"]


def is_bank_file(text: str) -> bool:
    return text[:1000].lower().split()[: len(COLUMNS)] == COLUMNS


def parse_month(text: str, name: str) -> pd.DataFrame:
    """Every readable row, with the published columns and ours, indexed by file and line."""
    if not is_bank_file(text):
        raise FileFormatError(
            f"{name} is not an Anonymous Bank file: its header should be {' '.join(COLUMNS)}."
        )
    # Splitting on any white space mends the rows that have spaces for a tab, or a tab too many.
    lines = {number: line.split() for number, line in enumerate(text.splitlines(), 1) if line.strip()}
    del lines[next(iter(lines))]
    complete = {number: fields for number, fields in lines.items() if len(fields) == len(COLUMNS)}
    raw = pd.DataFrame(list(complete.values()), index=list(complete), columns=COLUMNS, dtype=object)
    numbers = raw[_NUMBERS].apply(pd.to_numeric, errors="coerce")
    date = pd.to_datetime(raw["date"], format="%y%m%d", errors="coerce")
    entered, left = clock_of(raw["vru_entry"]), clock_of(raw["vru_exit"])
    good = (
        numbers.notna().all(axis=1)
        & date.notna()
        & ~np.isnan(entered + left)
        & raw["outcome"].isin(["AGENT", "HANG", "PHANTOM"])
    ).to_numpy(dtype=bool)
    unread = sorted(set(lines) - set(raw.index[good]))
    if unread:
        shown = ", ".join(map(str, unread[:10])) + (", ..." if len(unread) > 10 else "")
        warn(f"{name}: {len(unread):,} rows cannot be read and are left out (line {shown}).")

    # The date is that of entering the voice menu, which a call may leave after midnight. A call
    # that seems to leave a few seconds before it entered has a faulty clock, and keeps its date.
    seconds = left + DAY * np.round((entered - left) / DAY)
    frame = raw[good].assign(**{column: numbers[column][good].astype(np.int64) for column in _NUMBERS})
    frame = frame.assign(
        date=frame["date"].astype(np.int64),
        arrival=date[good] + pd.to_timedelta(seconds[good], unit="s"),
        wait=frame["q_time"],
        abandoned=frame["outcome"] == "HANG",
        answered=frame["outcome"] == "AGENT",
        service=frame["type"],
        service_time=frame["ser_time"],
    )
    frame.index = pd.MultiIndex.from_product([[name], frame.index], names=["file", "line"])
    frame.attrs["excluded"] = {"unreadable": len(unread)} if unread else {}
    return frame


def phantoms(calls: pd.DataFrame) -> Array:
    """The rows that are not calls, if this is one of the bank's files."""
    if "vru+line" not in calls or "outcome" not in calls:
        return np.zeros(len(calls), bool)
    return (calls["outcome"] == "PHANTOM").to_numpy(dtype=bool, na_value=False)


def with_phantoms_blank(month: pd.DataFrame) -> pd.DataFrame:
    """Keep the PHANTOM rows but give them no status, so that a model drops and counts them."""
    real = ~phantoms(month)
    return month.assign(
        **{status: month[status].astype("boolean").where(real) for status in ("abandoned", "answered")}
    )
