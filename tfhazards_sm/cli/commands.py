"""What each command does."""

from __future__ import annotations

import argparse
import re
from contextlib import nullcontext
from pathlib import Path

import pandas as pd

from tfhazards_sm.cli.folder import staged, write_fit
from tfhazards_sm.comparison.compare import compare
from tfhazards_sm.datasets import simulate_calls
from tfhazards_sm.errors import FileFormatError, check_count
from tfhazards_sm.formula.parse import parse
from tfhazards_sm.io.read import read_lines, tidy_name
from tfhazards_sm.model import TFHazards


def demo(options: argparse.Namespace) -> None:
    print("Fitting 100,000 simulated calls.\n")
    res = TFHazards.from_formula(options.formula, simulate_calls(seed=0)).fit()
    print(res.summary())
    if options.out:
        with staged(options.out) as draft:
            write_fit(draft, res, str(res.summary()))
    else:
        res.plot().savefig("tfhazards-demo.png", dpi=150)
    print(f"\nWrote {options.out or 'tfhazards-demo.png'}")


def _calls(options: argparse.Namespace) -> pd.DataFrame:
    if len({Path(file).resolve() for file in options.files}) < len(options.files):
        raise FileFormatError("A file is named twice, so its calls would count twice.")
    frames = [read_lines(file, **options.reading) for file in options.files]
    # The formula may spell a column as the file does, capitals and spaces included.
    words = re.findall(r"`([^`]*)`|([^\W\d]\w*)", f"{options.formula} {options.query or ''}")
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


def fit(options: argparse.Namespace) -> None:
    parse(options.formula)  # before a long read
    check_count("--seed", options.seed, 0)
    with staged(options.out) if options.out else nullcontext() as draft:
        model = TFHazards.from_formula(options.formula, _calls(options), options.rank, subset=options.query)
        res, boot = model.fit(options.method), None
        if options.bootstrap is not None:
            days = model.record.spells_for("The bootstrap").day
            boot = res.bootstrap(
                options.bootstrap,
                "day" if days is not None and days.min() < days.max() else None,
                options.seed,
            )
        comparison = compare(res, seed=options.seed) if options.compare else None
        text = "\n\n".join(str(part.summary()) for part in (res, boot, comparison) if part is not None)
        if draft:
            write_fit(draft, res, text, boot, comparison)
    print(text + (f"\n\nWrote {options.out}" if options.out else ""))
