"""The files named on the command line, as one frame."""

from __future__ import annotations

import argparse
import re
from pathlib import Path

import pandas as pd

from tfhazards_sm.errors import FileFormatError
from tfhazards_sm.logs.read import read_lines, tidy_name


def read_logs(options: argparse.Namespace) -> pd.DataFrame:
    if len({Path(file).resolve() for file in options.files}) < len(options.files):
        raise FileFormatError("A file is named twice, so its calls would count twice.")
    frames = [read_lines(file, **options.reading) for file in options.files]
    # The formula may spell a column as the file does, capitals and spaces included.
    words = re.findall(r"`([^`]*)`|([^\W\d]\w*)", f"{options.formula or ''} {options.query or ''}")
    used = {
        word: tidy_name(word)
        for word in map("".join, words)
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
    calls = pd.concat(frames) if len(frames) > 1 else frames[0]
    return calls.assign(**{word: calls[name] for word, name in used.items() if word != name})
