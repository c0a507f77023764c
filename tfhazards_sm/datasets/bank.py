"""The "Anonymous Bank" calls of Ilan Guedj and Avi Mandelbaum (Technion SEE Lab)."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from tfhazards_sm.errors import FileFormatError
from tfhazards_sm.logs.bank import parse_month
from tfhazards_sm.logs.encoding import decode, read_bytes


def load_anonymous_bank(paths: str | os.PathLike[str] | Iterable[str | os.PathLike[str]]) -> pd.DataFrame:
    """Read monthly files of the Anonymous Bank call center, plain or gzipped.

    The data's owners ask to be acknowledged, and to be told of its use.

    Parameters
    ----------
    paths : path, or several

    Returns
    -------
    DataFrame
        One row a call: `arrival` (at the queue), `wait` and `service_time` (seconds), `abandoned`,
        `answered`, `service` and `priority`. `attrs["excluded"]` counts the PHANTOM rows, which
        are not calls, and any that could not be read; those also give a warning with their lines.
    """
    files = [Path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not files:
        raise FileFormatError("No files were given.")
    months = [parse_month(decode(read_bytes(file), str(file)), str(file)) for file in files]
    rows = pd.concat(months, ignore_index=True)
    phantom = rows["outcome"] == "PHANTOM"
    columns = ["arrival", "wait", "abandoned", "answered", "service", "priority", "service_time"]
    calls = rows.loc[~phantom, columns].reset_index(drop=True)
    counts = sum((Counter(month.attrs["excluded"]) for month in months), Counter(PHANTOM=int(phantom.sum())))
    calls.attrs = {"excluded": dict(counts)}
    return calls
