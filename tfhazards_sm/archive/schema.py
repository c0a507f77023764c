"""The keys of a saved fit, and the field of the code that each stands for.

The keys are the format: they never follow a renaming in the code.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm._version import __version__
from tfhazards_sm.archive.checks import check_fit
from tfhazards_sm.archive.keys import check_keys
from tfhazards_sm.archive.tagged import Typed
from tfhazards_sm.expressions.constants import is_constant
from tfhazards_sm.expressions.syntax import read_expression
from tfhazards_sm.expressions.vocabulary import AS_IN_R, DEFAULTS
from tfhazards_sm.fit.census import Census
from tfhazards_sm.fit.reader import RowReader
from tfhazards_sm.fit.records import Fit, GriddedData
from tfhazards_sm.fit.solving import MOST_LAYERS
from tfhazards_sm.formula.checks import MOST_COLUMNS
from tfhazards_sm.formula.codings import Coding
from tfhazards_sm.formula.design import Design
from tfhazards_sm.formula.options import ClockOptions, CohortOptions, DurationOptions, Options
from tfhazards_sm.formula.parse import parse, with_auto
from tfhazards_sm.formula.penalized import PENALIZED, WRAPPERS
from tfhazards_sm.formula.prior import Prior
from tfhazards_sm.formula.rows import all_codes, factor_codes
from tfhazards_sm.grid.axes import ClockAxis, CohortAxis, DurationAxis, Grid
from tfhazards_sm.grid.table import EventTable, whole
from tfhazards_sm.grid.tally import Daily
from tfhazards_sm.solvers.dependence import WAVES as SLOW_WAVES
from tfhazards_sm.solvers.frailty import WAVES
from tfhazards_sm.solvers.loop import MOST_KNOTS, Loop
from tfhazards_sm.solvers.posterior import Covariance, Posterior
from tfhazards_sm.solvers.sample import Dispersion, Settings, Shrinkage, Solution

FORMAT, VERSION = "tfhazards_sm", 3
EXTRA_COLUMNS = 512  # of a covariance: version 2 has one for each of up to 256 days
MOST_PARTS, FEWEST_ROWS = 2_000, 5  # for their influences to be saved; the rows are those of a mean part
Saved = dict[str, Any]
T = TypeVar("T")


class Inference(NamedTuple):
    """What a user has set on the results: `use_t`, any `df_resid_inference`, and the `scale`."""

    use_t: bool
    df: float | None
    scale: float


class Section(Generic[T]):
    """One object of the file: its `keys`, and the field for each key that is not its own name."""

    def __init__(self, record: Callable[..., T], keys: str, **renamed: str) -> None:
        self.record, self.fields = record, {key: renamed.get(key, key) for key in keys.split()}

    def write(self, value: T | None) -> Saved | None:
        return None if value is None else {key: getattr(value, field) for key, field in self.fields.items()}

    def read(self, saved: Saved, **others: object) -> T:
        return self.record(**{field: saved[key] for key, field in self.fields.items()}, **others)


ARRIVAL_AXES: dict[str, Section[ClockAxis | CohortAxis]] = {
    "clock": Section(ClockAxis, "width start stop cyclic tz"),
    "cohort": Section(CohortAxis, "width start stop dates title names tz"),
}
ARRIVAL_OPTIONS: dict[str, Section[ClockOptions | CohortOptions]] = {
    "clock": Section(ClockOptions, "width start stop tz unit cyclic"),
    "cohort": Section(CohortOptions, "width start stop dates"),
}
DURATION_AXIS = Section(DurationAxis, "width start stop unit zero_bin longest split_lag")
DURATION_OPTIONS = Section(
    DurationOptions, "width start stop unit zero_bin format rounded automatic period tick"
)
DESIGN = Section(Design, "names terms blocks levels transforms varying source curves typical origin pieces")
CODING = Section(Coding, "kind term code table shares points levels numbered")
PRIOR = Section(Prior, "names block family levels")
TABLE = Section(EventTable, "counts time nobs excluded censored_at_stop endings arrivals days")
DAILY = Section(Daily, "days counts")
SETTINGS = Section(
    Settings,
    "method rank smoothing hats cyclic zero_bin arrival_df rho maxiter tol scales "
    "parts design_effect widening shrinkage period ticks",
    hats="local_lambdas",
)
SOLUTION = Section(Solution, "left right effects smoothing layer_edf converged history floor scales")
LOOP = Section(Loop, "period peak focus first last changes shape lambdas trend")
DISPERSION = Section(Dispersion, "parts level arrival freedom")
SHRINKAGE = Section(Shrinkage, "precision averaged dispersion edf frailty_statistic")
CENSUS = Section(
    Census, "rows events censored_at_stop events_past_stop subjects clusters recurrent weighted counted"
)
COVARIANCE = Section(Covariance, "weights extra_short extra_long loadings own")
INFERENCE = Section(Inference, "use_t df scale")
POSTERIOR = Section(Posterior, "basis short_cov coupling factor stretch axes")


def _influence(fit: Fit) -> Array | None:
    """That of very small parts would tell of single rows, and that of very many would swell the file."""
    influence = fit.solution.posterior.influence if fit.solution.posterior else None
    most = min(MOST_PARTS, fit.table.nobs / FEWEST_ROWS)
    return influence if influence is not None and len(influence) <= most else None


def describe(fit: Fit, inference: Inference) -> Saved:
    reader, grid, covariance = fit.data.reader, fit.grid, fit.solution.posterior
    kind = "clock" if isinstance(grid.arrival, ClockAxis) else "cohort"
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "formula": reader.formula.text,
        "arrival": {
            "kind": kind,
            "axis": ARRIVAL_AXES[kind].write(grid.arrival),
            "options": ARRIVAL_OPTIONS[kind].write(reader.options.arrival),
        },
        "duration": {
            "axis": DURATION_AXIS.write(grid.duration),
            "options": DURATION_OPTIONS.write(reader.options.duration),
        },
        "shadowed": reader.formula.shadowed,
        "own_names": reader.own_names,
        "event_code": reader.event_code,
        "columns": reader.columns,
        "variables": Typed({name: value for name, value in reader.variables.items() if is_constant(value)}),
        "whole_column": reader.whole_column,
        "id": reader.id,
        "weights": reader.weights,
        "freq_weights": reader.freq_weights,
        "census": CENSUS.write(fit.data.census),
        "whole_weights": fit.data.whole_weights,
        "design": (DESIGN.write(reader.design) or {}) | {"transforms": Typed(reader.design.transforms)},
        "codings": [CODING.write(coding) for coding in reader.design.codings],
        "splines": [CODING.write(coding) for coding in reader.design.splines],
        "frailty": CODING.write(reader.design.frailty),
        "prior": PRIOR.write(reader.design.prior),
        "shrinkage": SHRINKAGE.write(fit.solution.shrinkage),
        "table": TABLE.write(fit.table),
        "daily": DAILY.write(fit.table.daily),
        "settings": SETTINGS.write(fit.settings),
        "solution": SOLUTION.write(fit.solution),
        "loop": LOOP.write(fit.solution.loop),
        "given_loop": LOOP.write(fit.settings.loop),
        "dispersion": DISPERSION.write(fit.solution.dispersion),
        "covariance": COVARIANCE.write(covariance),
        "influence": _influence(fit),
        "posteriors": [POSTERIOR.write(part) for part in (covariance.parts if covariance else ())],
        "llf": fit.llf,
        "weighted_time": fit.weighted_time if fit.data.has_covariates else None,
        "n_groups": fit.n_groups,
        "inference": INFERENCE.write(inference),
    }


def _from_version_1(saved: Saved) -> None:
    """It has one posterior, and no blend, days, rounding, tv() or offset(), nor R's names such as log."""
    saved["settings"] |= {"scales": (), "by_day": False}
    saved["solution"]["scales"] = ()
    saved["duration"]["options"]["rounded"] = None
    saved["design"] |= {"varying": {}, "source": None, "curves": None, "typical": None}
    # Its writer guessed which expressions look at other rows, and missed some.
    saved["shadowed"], saved["own_names"] = tuple(WRAPPERS), []
    formula = parse(saved["formula"], saved["shadowed"])
    for code in all_codes(formula):
        names = read_expression(code).values + read_expression(code).called
        saved["own_names"] += [name for name in names if name in AS_IN_R or name not in DEFAULTS]
        remembers = code in factor_codes(formula)
        if read_expression(code).looks_at_other_rows(saved["columns"], saved["variables"], remembers):
            saved["whole_column"].append(code)
    saved |= {"daily": None, "day_effects": None, "covariance": None, "posteriors": []}
    if posterior := saved.pop("posterior"):
        long, short = posterior["coupling"].shape
        saved["posteriors"] = [posterior]
        saved["covariance"] = {
            "weights": np.ones(1),
            "extra_short": np.zeros((short, 0)),
            "extra_long": np.zeros((long, 0)),
        }
    check_keys(saved)  # again, now that the posterior is under a key that is checked


def _from_version_2(saved: Saved) -> None:
    """It did not keep `use_t`, nor whether the weights were whole. It has no subjects, sampling weights,
    cluster(), penalized terms or loop. Its only parts are days: clusters bore on the effects' covariance
    alone."""
    saved |= {"inference": {"use_t": False, "df": None, "scale": 1.0}, "whole_weights": True}
    saved["duration"]["options"] |= {"automatic": False, "period": "auto", "tick": None}
    saved["settings"] |= {"period": None, "ticks": 0.0}
    saved |= {"loop": None, "given_loop": None}
    saved["design"] |= {"origin": None, "pieces": []}
    saved |= {"codings": [], "splines": [], "frailty": None, "prior": None, "shrinkage": None}
    saved["covariance"] = saved["covariance"] and saved["covariance"] | {"loadings": None, "own": None}
    saved |= {"id": None, "weights": None, "freq_weights": None}
    saved["shadowed"] = tuple(dict.fromkeys([*saved["shadowed"], "cluster", *PENALIZED]))
    parts = "day" if saved["settings"].pop("by_day") else None
    saved["settings"] |= {"parts": parts, "design_effect": 1.0, "widening": 1.0, "shrinkage": ()}
    saved["dispersion"] = (days := saved.pop("day_effects")) and days | {
        "parts": days["days"],
        "freedom": 1.0,
    }
    for posterior in saved["posteriors"]:
        posterior |= {"stretch": None, "axes": None}
    table = saved["table"]
    census = Census(table["nobs"], whole(table["counts"].sum()), table["censored_at_stop"], None)
    saved["census"] = (
        None if table["endings"] is None else CENSUS.write(replace(census, clusters=saved["n_groups"]))
    )


def _grid(saved: Saved) -> Grid:
    arrival = ARRIVAL_AXES[saved["arrival"]["kind"]].read({"tz": None} | saved["arrival"]["axis"])
    return Grid(arrival, DURATION_AXIS.read({"longest": None, "split_lag": 0.0} | saved["duration"]["axis"]))


def _design(saved: Saved) -> Design:
    return DESIGN.read(
        saved["design"],
        codings=list(map(CODING.read, saved["codings"])),
        splines=list(map(CODING.read, saved["splines"])),
        frailty=saved["frailty"] and CODING.read(saved["frailty"]),
        prior=saved["prior"] and PRIOR.read(saved["prior"]),
    )


def most_bytes(undecoded: Saved) -> float:
    """What the arrays of a fit of this grid, rank and design could take, with room for its constants."""
    (m, p), rank = _grid(undecoded).shape, min(undecoded["settings"]["rank"], MOST_LAYERS)
    short = min(len(undecoded["design"]["names"]), MOST_COLUMNS) + rank * m
    levels = len(frailty["levels"]) if (frailty := undecoded.get("frailty")) else 0
    directions = min(levels, short + WAVES * rank)
    short += directions
    covariance = (
        levels * (directions + 4)
        + (short + p * rank) * (9 * short + (16 + MOST_KNOTS) * rank + EXTRA_COLUMNS)
        + 4 * m * m
    )
    covariance += MOST_PARTS * (short + min(p, max(SLOW_WAVES)) * rank)
    return 8.0 * (3 * m * p + covariance + 20_000 * m + p * short) + 64e6


def rebuild(saved: Saved, trusted: bool) -> tuple[Fit, Inference]:
    check_keys(saved)
    for migrate in (_from_version_1, _from_version_2)[saved["version"] - 1 :]:
        migrate(saved)
    arrival, duration = saved["arrival"], saved["duration"]
    formula, grid = parse(saved["formula"], saved["shadowed"]), _grid(saved)
    chosen = [coding["code"] for coding in saved["codings"] if coding["kind"] == "tv"]
    formula = with_auto(formula, [code for code in chosen if code in formula.varying])
    if saved["table"]["endings"] is not None:
        grid = grid.titled(formula)
    elif not isinstance(grid.arrival, ClockAxis):
        grid = replace(grid, duration=replace(grid.duration, title="Duration"))
    options = Options(
        arrival["options"] and ARRIVAL_OPTIONS[arrival["kind"]].read(arrival["options"]),
        DURATION_OPTIONS.read(duration["options"]),
    )
    reader = RowReader(
        formula,
        options,
        grid,
        saved["event_code"],
        _design(saved),
        saved["columns"],
        saved["variables"],
        saved["whole_column"],
        saved["own_names"],
        trusted,
        saved["id"],
        saved["weights"],
        saved["freq_weights"],
    )
    table, settings = (
        TABLE.read(saved["table"], grid=grid, daily=saved["daily"] and DAILY.read(saved["daily"])),
        SETTINGS.read(saved["settings"], loop=saved["given_loop"] and LOOP.read(saved["given_loop"])),
    )
    parts = tuple(map(POSTERIOR.read, saved["posteriors"]))
    solution = SOLUTION.read(
        saved["solution"],
        posterior=saved["covariance"]
        and COVARIANCE.read(saved["covariance"], parts=parts, influence=saved.get("influence")),
        shrinkage=saved["shrinkage"] and SHRINKAGE.read(saved["shrinkage"]),
        loop=saved["loop"] and LOOP.read(saved["loop"]),
        dispersion=saved["dispersion"] and DISPERSION.read(saved["dispersion"]),
    )
    weighted_time = table.time if saved["weighted_time"] is None else saved["weighted_time"]
    census = saved["census"] and CENSUS.read(saved["census"])
    data = GriddedData(reader, table, whole_weights=saved["whole_weights"], census=census)
    fit = Fit(data, settings, solution, saved["llf"], weighted_time, saved["n_groups"])
    check_fit(fit)
    return fit, INFERENCE.read(saved["inference"])
