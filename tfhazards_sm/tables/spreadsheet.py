"""The one writer of CSV, in which a user's text stays text."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

# The csv module quotes a cell for a line break only if that is part of its own ending of a line.
_EITHER_BREAK = "\r\n"


def _as_text(text: str) -> str:
    """Keep a spreadsheet from running a cell as a formula."""
    try:
        float(text.replace(",", ""))
    except ValueError:
        return (
            "'" + text
            if len(text) > 1 and text.lstrip(" \n").startswith(("=", "+", "-", "@", "\t", "\r"))
            else text
        )
    return text


def _line(cells: list[str]) -> str:
    out = io.StringIO()
    csv.writer(out, lineterminator=_EITHER_BREAK).writerow(map(_as_text, cells))
    return out.getvalue().removesuffix(_EITHER_BREAK) + "\n"


def csv_text(rows: Iterable[list[str]]) -> str:
    return "".join(map(_line, rows))


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """As `table.to_csv(path)`, with the same care for its labels and cells."""
    rows = csv.reader(io.StringIO(table.to_csv(lineterminator=_EITHER_BREAK), newline=""))
    path.write_text(csv_text(rows), encoding="utf-8", newline="")
