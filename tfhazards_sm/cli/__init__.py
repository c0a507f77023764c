"""The command line: a thin layer over the library, which it imports only when there is work to do."""

from __future__ import annotations

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import tfhazards_sm as tfh
from tfhazards_sm.errors import check_count

DEMO_FORMULA = "Surv(wait, abandoned) ~ tod(arrival, 15min) * dur(1s, start=1s, stop=300s)"
_READING = ("encoding", "sep", "decimal", "dayfirst", "header", "sheet", "arrival", "on_bad_lines")


def _truth(text: str) -> bool:
    if text.lower() not in ("true", "false", "yes", "no"):
        raise argparse.ArgumentTypeError(f"expected True or False, not {text!r}")
    return text.lower() in ("true", "yes")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tfhazards", description="Smooth hazards over waiting time and time of day."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {tfh.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    demo = commands.add_parser("demo", help="fit simulated calls, print the summary and save a figure")
    demo.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="write all the results here, as fit does, and not just a figure",
    )
    demo.set_defaults(run=_demo)

    fit = commands.add_parser("fit", help="fit a formula to call logs")
    fit.add_argument("files", nargs="+", metavar="FILE", help="call logs: delimited text, xlsx or Parquet")
    fit.add_argument("--formula", required=True, metavar="F", help=f"such as '{DEMO_FORMULA}'")
    fit.add_argument("--rank", type=int, default=1, metavar="R", help="the number of layers (default: 1)")
    fit.add_argument("--method", choices=["reml", "admm"], default="reml", help="the solver (default: reml)")
    fit.add_argument(
        "--query", metavar="Q", help="use only the rows that meet a condition, such as 'service == \"PS\"'"
    )
    fit.add_argument(
        "--bootstrap",
        type=int,
        metavar="N",
        help="draw N replicates: by day if there are dates, else by call",
    )
    fit.add_argument(
        "--seed", type=int, default=0, help="for the bootstrap and for random folds (default: 0)"
    )
    fit.add_argument("--compare", action="store_true", help="compare the fit with the baselines")
    fit.add_argument(
        "--out", type=Path, metavar="DIR", help="write the summary, tables, figures and saved fit here"
    )
    reading = fit.add_argument_group("reading", "Needed only when a message asks for them.")
    reading.add_argument("--encoding", help="such as cp1255")
    reading.add_argument(
        "--sep", type=lambda text: text.replace("\\t", "\t"), help="the character between cells"
    )
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    reading.add_argument(
        "--dayfirst", type=_truth, metavar="True|False", help="whether 01/02/2024 is the first of February"
    )
    reading.add_argument("--header", type=int, metavar="LINE", help="the line that holds the column names")
    reading.add_argument("--sheet", help="the sheet of a workbook")
    reading.add_argument(
        "--arrival", nargs=2, metavar=("DATE", "TIME"), help="two columns to join into one named arrival"
    )
    reading.add_argument(
        "--on-bad-lines", choices=["error", "warn"], default="error", help="warn leaves ragged rows out"
    )
    fit.set_defaults(run=_fit)
    return parser


def _demo(options: argparse.Namespace) -> None:
    from tfhazards_sm.cli.folder import staged, write_fit

    print("Fitting 100,000 simulated calls.\n")
    res = tfh.TFHazards.from_formula(DEMO_FORMULA, tfh.datasets.simulate_calls(seed=0)).fit()
    print(res.summary())
    if options.out:
        with staged(options.out) as draft:
            write_fit(draft, res, str(res.summary()))
    else:
        res.plot().savefig("tfhazards-demo.png", dpi=150)
    print(f"\nWrote {options.out or 'tfhazards-demo.png'}")


def _calls(options: argparse.Namespace) -> Any:
    import pandas as pd

    from tfhazards_sm.io.read import read_lines, tidy_name

    if len({Path(file).resolve() for file in options.files}) < len(options.files):
        raise tfh.FileFormatError("A file is named twice, so its calls would count twice.")
    frames = [
        read_lines(file, **{name: getattr(options, name) for name in _READING}) for file in options.files
    ]
    # The formula may spell a column as the file does, capitals and spaces included.
    words = re.findall(r"`([^`]*)`|([^\W\d]\w*)", f"{options.formula} {options.query or ''}")
    used = {
        word: tidy_name(word)
        for word in map("".join, words)
        if any(tidy_name(word) in frame for frame in frames)
    }
    for file, frame in zip(options.files, frames, strict=True):
        if lacking := [name for name in used.values() if name not in frame]:
            raise tfh.FileFormatError(f"{file} has no column {lacking[0]!r}, which another of the files has.")
    for frame in frames:
        # pandas 2.1 cannot join timestamps of different resolutions.
        for place, dtype in enumerate(frame.dtypes):
            if dtype.kind in "mM":
                frame.isetitem(place, frame.iloc[:, place].dt.as_unit("us"))
    calls = pd.concat(frames) if len(frames) > 1 else frames[0]
    return calls.assign(**{word: calls[name] for word, name in used.items() if word != name})


def _fit(options: argparse.Namespace) -> None:
    from tfhazards_sm.cli.folder import staged, write_fit
    from tfhazards_sm.formula.parse import parse

    parse(options.formula)  # before a long read
    check_count("--seed", options.seed, 0)
    with staged(options.out) if options.out else nullcontext() as draft:
        model = tfh.TFHazards.from_formula(
            options.formula, _calls(options), options.rank, subset=options.query
        )
        res, boot = model.fit(options.method), None
        if options.bootstrap is not None:
            days = model._spells("The bootstrap").day
            boot = res.bootstrap(
                options.bootstrap,
                "day" if days is not None and days.min() < days.max() else None,
                options.seed,
            )
        comparison = tfh.compare(res, seed=options.seed) if options.compare else None
        text = "\n\n".join(str(part.summary()) for part in (res, boot, comparison) if part is not None)
        if draft:
            write_fit(draft, res, text, boot, comparison)
    print(text + (f"\n\nWrote {options.out}" if options.out else ""))


def _with_flags(message: object) -> str:
    """The library's advice on reading a file, in terms of this command's flags."""
    return re.sub(
        rf"\b({'|'.join(_READING)})=(?!=)(\.?)",
        lambda m: f"--{m[1].replace('_', '-')}{m[2] or '='}",
        str(message),
    )


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 2 for a user's mistake."""
    options = _parser().parse_args(arguments)
    import matplotlib

    matplotlib.use("Agg")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", tfh.TFHazardsWarning)
        warnings.showwarning = lambda message, *_, **__: print(
            f"tfhazards: warning: {_with_flags(message)}", file=sys.stderr
        )
        try:
            options.run(options)
        except (tfh.TFHazardsError, OSError) as error:
            print(f"tfhazards: error: {_with_flags(error)}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
    return 0
