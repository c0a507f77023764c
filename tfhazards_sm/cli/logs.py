"""The files named on the command line, as one frame."""

from __future__ import annotations

import argparse
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from tfhazards_sm.errors import FileFormatError, warn
from tfhazards_sm.logs.read import read_lines, tidy_name
from tfhazards_sm.logs.repeats import SUPERSEDED, Twins, superseded

IN_TWO_FILES = "in an earlier file too"


def _without_shared_calls(
    frames: list[pd.DataFrame], files: list[str]
) -> tuple[pd.DataFrame, dict[str, int]]:
    """Exports that overlap hold some calls twice."""
    calls = pd.concat(frames)
    calls = calls[~(older := superseded(calls))]
    in_all = [all(name in frame for frame in frames) for name in calls.columns]
    twins, shared, found = Twins.of(calls.loc[:, in_all]), np.zeros(len(calls), bool), []
    file = pd.Index(files).get_indexer(calls.index.get_level_values("file"))
    for place in range(1, len(files)) if twins else ():
        assert twins is not None
        if (own := twins.among(file == place, (file < place) & ~shared)).any():
            shared |= own
            found.append(f"{own.sum():,} rows of {files[place]}, from line {calls.index[own.argmax()][1]}")
    if found:
        warn(f"Some calls are in two files, and are counted once: an earlier file holds {'; '.join(found)}.")
    return calls[~shared], {SUPERSEDED: int(older.sum()), IN_TWO_FILES: int(shared.sum())}


def read_logs(options: argparse.Namespace) -> tuple[pd.DataFrame, Counter[str]]:
    """Also a count of the rows that were left out, by reason."""
    if len({Path(file).resolve() for file in options.files}) < len(options.files):
        raise FileFormatError("A file is named twice, so its calls would count twice.")
    frames = [read_lines(file, **options.reading) for file in options.files]
    left_out = sum((Counter(frame.attrs.pop("excluded", {})) for frame in frames), Counter[str]())
    # An expression may spell a column as the file does, capitals and spaces included.
    written = " ".join(getattr(options, name, None) or "" for name in ("formula", "query", "service_time"))
    used = {
        word: tidy_name(word)
        for word in map("".join, re.findall(r"`([^`]*)`|([^\W\d]\w*)", written))
        if any(tidy_name(word) in frame for frame in frames)
    }
    for file, frame in zip(options.files, frames, strict=True):
        if lacking := [name for name in used.values() if name not in frame]:
            raise FileFormatError(f"{file} has no column {lacking[0]!r}, which another of the files has.")
    for frame in frames:
        # pandas 2.1 cannot join timestamps of different resolutions.
        for place, dtype in enumerate(frame.dtypes):
            if dtype.kind in "mM":
                frame.isetitem(place, frame.iloc[:, place].dt.as_unit("us"))
    calls = frames[0]
    if len(frames) > 1:
        calls, repeated = _without_shared_calls(frames, options.files)
        left_out += Counter(repeated)
    return calls.assign(**{word: calls[name] for word, name in used.items() if word != name}), left_out


def doubt_repeated_rows(calls: pd.DataFrame) -> None:
    twins = Twins.of(calls)
    if twins is not None and (repeated := twins.within()).any():
        file, line = calls.index[repeated.argmax()]
        warn(
            f"{repeated.sum():,} rows repeat an earlier row, as line {line} of {file} does. "
            "That is far more than chance gives. Each counts as a call: if they are the same calls, delete "
            "them."
        )


def doubt_the_query(query: str, left_out: float) -> None:
    hint = ""
    if re.search(r"""\.dt\.date\s*(!=|==|not in|in|\.isin)\s*[(\[]*\s*["']""", query):
        hint = (
            ' A date never equals text: compare arrival.dt.strftime("%Y-%m-%d"), or in staff use --skip-days.'
        )
    if hint or not left_out:
        warn(f"--query {'may not mean what it says' if left_out else 'leaves out no row'}.{hint}")
