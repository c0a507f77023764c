"""The command line: a thin layer over the library, which it imports only when there is work to do."""

from __future__ import annotations

import argparse
import contextlib
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from tfhazards_sm._version import __version__
from tfhazards_sm.errors import TFHazardsError, TFHazardsWarning

DEMO_FORMULA = "Surv(wait, abandoned) ~ tod(arrival, 15min) * dur(1s, start=1s, stop=300s)"
_READING = ("encoding", "sep", "decimal", "dayfirst", "header", "names", "sheet", "arrival", "on_bad_lines")
_SHORT_FORMS = {"--f": "--formula", "--fo": "--formula", "--for": "--formula", "--o": "--out"}
_STAFFING = ("max_abandon", "mean_service", "service_time", "agents", "interval")


def _truth(text: str) -> bool:
    if text.lower() not in ("true", "false", "yes", "no"):
        raise argparse.ArgumentTypeError(f"expected True or False, not {text!r}")
    return text.lower() in ("true", "yes")


def _line(text: str) -> int:
    if not text.isdecimal() and text.lower() not in ("false", "no", "none"):
        raise argparse.ArgumentTypeError(f"expected a line number or False, not {text!r}")
    return int(text) if text.isdecimal() else False


def _share(text: str) -> float:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a share such as 0.05 or 5%, not {text!r}") from None


def _growth(text: str) -> float:
    try:
        return 1 + float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a factor such as 1.1, or 10%, not {text!r}") from None


def _count_or_file(text: str) -> int | float | str:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def _time(text: str) -> float | str:
    """A span stays text; a bare number is in the unit of the wait."""
    return float(text) if re.fullmatch(r"\d+\.?\d*|\.\d+", text) else text


def _service_level(words: list[str]) -> tuple[float, float | str]:
    found = re.fullmatch(r"\(?(\d*\.?\d+%?)[ ,/:]+(\S.*?)\)?", " ".join(words))
    if not found:
        raise TFHazardsError(
            f"--service-level takes a share and a time, as in 0.8 20s, not {' '.join(words)!r}."
        )
    share = _share(found[1])
    return share / 100 if share > 1 else share, _time(found[2])


def _add_reading(command: argparse.ArgumentParser) -> None:
    reading = command.add_argument_group("reading", "Needed only when a message asks for them.")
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
    _add_reading(fit)

    staff = commands.add_parser("staff", help="go from call logs to a staffing plan, and replay it on them")
    staff.add_argument("files", nargs="+", metavar="FILE", help="call logs, as for fit")
    staff.add_argument(
        "--max-abandon", type=_share, metavar="SHARE", help="the most that may abandon, such as 0.05 or 5%%"
    )
    staff.add_argument("--service-level", nargs="+", metavar="SHARE TIME", help="such as 0.8 20s, or 80/20")
    staff.add_argument("--max-wait", type=_time, metavar="TIME", help="the longest mean wait, such as 15s")
    staff.add_argument("--max-occupancy", type=_share, metavar="SHARE", help="the busiest that agents may be")
    staff.add_argument(
        "--shrinkage", type=_share, default=0, metavar="SHARE", help="paid time away from the phones"
    )
    staff.add_argument("--by", choices=["weekday", "date"], help="plan each weekday, or date, on its own")
    staff.add_argument("--forecast", metavar="FILE", help="plan for these calls, by date and interval")
    staff.add_argument(
        "--growth", type=_growth, default=1.0, metavar="G", help="a factor on the calls: 1.1 or 10%% more"
    )
    staff.add_argument(
        "--open",
        metavar="FROM-TO",
        help="such as 07:00-24:00 (default: the hours in which calls are answered)",
    )
    staff.add_argument("--interval", metavar="SPAN", help="of the plan (default: 15min, or that of a file)")
    staff.add_argument(
        "--skip-days",
        nargs="+",
        action="extend",
        metavar="DATE",
        help="leave out these days, such as 2024-03-13",
    )
    staff.add_argument(
        "--agents",
        type=_count_or_file,
        metavar="N|FILE",
        help="judge so many agents all day, or a roster such as a plan.csv, in place of planning",
    )
    staff.add_argument(
        "--mean-service", type=_time, metavar="TIME", help="in place of the log's own service times"
    )
    staff.add_argument(
        "--service-time",
        metavar="X",
        help="a column, or an expression such as 'talk + wrap' (default: service_time)",
    )
    staff.add_argument(
        "--formula",
        metavar="F",
        help="a fit of patience; not needed with columns arrival, wait and abandoned",
    )
    staff.add_argument(
        "--tz", metavar="ZONE", help="without --formula, the center's time zone, for a log in UTC"
    )
    staff.add_argument("--query", metavar="Q", help="use only the rows that meet a condition, as for fit")
    staff.add_argument("--seed", type=int, default=0, help="for the replay (default: 0)")
    staff.add_argument(
        "--out", type=Path, default=Path(), metavar="DIR", help="for plan.csv and plan.png (default: here)"
    )
    _add_reading(staff)
    return parser


def _with_flags(message: object) -> str:
    """The library's advice, in terms of this command's flags."""
    return re.sub(
        rf"\b({'|'.join(_READING + _STAFFING)})=(?!=)(\.?)",
        lambda m: f"--{m[1].replace('_', '-')}{m[2] or '='}",
        str(message),
    )


def _spelt_out(arguments: Sequence[str]) -> list[str]:
    """argparse would take "-10%" for a flag, and cannot tell which flag of staff some short forms mean."""
    words: list[str] = []
    for word in arguments:
        flag, equals, value = word.partition("=")
        if words[-1:] == ["--growth"] and re.fullmatch(r"-[\d.]+%", word):
            words[-1] += f"={word}"
        else:
            words.append(_SHORT_FORMS.get(flag, flag) + equals + value if words[:1] == ["staff"] else word)
    return words


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 2 for a user's mistake."""
    options = _parser().parse_args(_spelt_out(sys.argv[1:] if arguments is None else arguments))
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
            if getattr(options, "service_level", None):
                options.service_level = _service_level(options.service_level)
            getattr(commands, options.command)(options)
        except (TFHazardsError, OSError) as error:
            print(f"tfhazards: error: {_with_flags(error)}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
    return 0
