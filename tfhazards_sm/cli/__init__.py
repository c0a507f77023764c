"""The command line: a thin layer over the library, which it imports only when there is work to do."""

from __future__ import annotations

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from tfhazards_sm._version import __version__
from tfhazards_sm.errors import TFHazardsError, TFHazardsWarning

DEMO_FORMULA = "Surv(wait, abandoned) ~ tod(arrival, 15min) * dur(1s, start=1s, stop=300s)"
_READING = ("encoding", "sep", "decimal", "dayfirst", "header", "names", "sheet", "arrival", "on_bad_lines")


def _truth(text: str) -> bool:
    if text.lower() not in ("true", "false", "yes", "no"):
        raise argparse.ArgumentTypeError(f"expected True or False, not {text!r}")
    return text.lower() in ("true", "yes")


def _line(text: str) -> int:
    if not text.isdecimal() and text.lower() not in ("false", "no", "none"):
        raise argparse.ArgumentTypeError(f"expected a line number or False, not {text!r}")
    return int(text) if text.isdecimal() else False


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tfhazards", description="Smooth hazards over waiting time and time of day."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    demo = commands.add_parser("demo", help="fit simulated calls, print the summary and save a figure")
    demo.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="write all the results here, as fit does, and not just a figure",
    )
    demo.set_defaults(formula=DEMO_FORMULA)

    fit = commands.add_parser("fit", help="fit a formula to call logs")
    fit.add_argument(
        "files", nargs="+", metavar="FILE", help="call logs: delimited text, JSON, xlsx, Parquet or queue_log"
    )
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
    reading.add_argument(
        "--header", type=_line, metavar="LINE|False", help="the line that holds the column names, if any"
    )
    reading.add_argument(
        "--names", nargs="+", metavar="NAME", help="the names of the columns, with spaces or commas between"
    )
    reading.add_argument("--sheet", help="the sheet of a workbook")
    reading.add_argument(
        "--arrival", nargs=2, metavar=("DATE", "TIME"), help="two columns to join into one named arrival"
    )
    reading.add_argument(
        "--on-bad-lines", choices=["error", "warn"], default="error", help="warn leaves ragged rows out"
    )
    return parser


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
    if getattr(options, "names", None) and len(options.names) == 1:
        options.names = [name.strip() for name in options.names[0].split(",")]
    options.reading = {name: value for name, value in vars(options).items() if name in _READING}
    import matplotlib

    from tfhazards_sm.cli import commands  # loads pandas and statsmodels, which --help should not wait for

    matplotlib.use("Agg")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", TFHazardsWarning)
        warnings.showwarning = lambda message, *_, **__: print(
            f"tfhazards: warning: {_with_flags(message)}", file=sys.stderr
        )
        try:
            getattr(commands, options.command)(options)
        except (TFHazardsError, OSError) as error:
            print(f"tfhazards: error: {_with_flags(error)}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
    return 0
