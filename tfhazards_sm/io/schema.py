"""The keys of a saved fit, and the field of the code that each stands for.

The keys are the format: they never follow a renaming in the code.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from tfhazards_sm._version import __version__
from tfhazards_sm.fit.reader import RowReader, is_constant
from tfhazards_sm.fit.records import Fit, GriddedData
from tfhazards_sm.formula.covariates import Design
from tfhazards_sm.formula.options import ClockOptions, CohortOptions, DurationOptions, Options
from tfhazards_sm.formula.parse import parse
from tfhazards_sm.grid.axes import ClockAxis, CohortAxis, DurationAxis, Grid
from tfhazards_sm.grid.table import EventTable
from tfhazards_sm.solvers.posterior import Covariance, Posterior
from tfhazards_sm.solvers.sample import DayEffects, Settings, Solution

FORMAT, VERSION = "tfhazards_sm", 2
Saved = dict[str, Any]
T = TypeVar("T")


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
    "cohort": Section(CohortAxis, "width start stop dates title names"),
}
ARRIVAL_OPTIONS: dict[str, Section[ClockOptions | CohortOptions]] = {
    "clock": Section(ClockOptions, "width start stop tz unit cyclic"),
    "cohort": Section(CohortOptions, "width start stop dates"),
}
DURATION_AXIS = Section(DurationAxis, "width start stop unit zero_bin")
DURATION_OPTIONS = Section(DurationOptions, "width start stop unit zero_bin format")
DESIGN = Section(Design, "names terms blocks levels transforms")
TABLE = Section(EventTable, "counts time nobs excluded censored_at_stop endings arrivals days")
SETTINGS = Section(
    Settings,
    "method rank smoothing hats cyclic zero_bin arrival_df rho maxiter tol scales by_day",
    hats="local_lambdas",
)
SOLUTION = Section(Solution, "left right effects smoothing layer_edf converged history floor scales")
DAY_EFFECTS = Section(DayEffects, "days level arrival")
COVARIANCE = Section(Covariance, "weights extra_short extra_long")
POSTERIOR = Section(Posterior, "basis short_cov coupling factor")


def describe(fit: Fit) -> Saved:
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
        "event_code": reader.event_code,
        "columns": reader.columns,
        "variables": {name: value for name, value in reader.variables.items() if is_constant(value)},
        "whole_column": reader.whole_column,
        "design": DESIGN.write(reader.design),
        "table": TABLE.write(fit.table),
        "settings": SETTINGS.write(fit.settings),
        "solution": SOLUTION.write(fit.solution),
        "day_effects": DAY_EFFECTS.write(fit.solution.day_effects),
        "covariance": COVARIANCE.write(covariance),
        "posteriors": [POSTERIOR.write(part) for part in (covariance.parts if covariance else ())],
        "llf": fit.llf,
        "weighted_time": fit.weighted_time if reader.design.names else None,
        "n_groups": fit.n_groups,
    }


def _from_version_1(saved: Saved) -> None:
    """It has one posterior, no blend of duration curves, and no allowance for days."""
    saved["settings"] |= {"scales": (), "by_day": False}
    saved["solution"]["scales"] = ()
    saved |= {"day_effects": None, "covariance": None, "posteriors": []}
    if posterior := saved.pop("posterior"):
        long, short = posterior["coupling"].shape
        saved["posteriors"] = [posterior]
        saved["covariance"] = {
            "weights": np.ones(1),
            "extra_short": np.zeros((short, 0)),
            "extra_long": np.zeros((long, 0)),
        }


def rebuild(saved: Saved) -> Fit:
    if saved["version"] == 1:
        _from_version_1(saved)
    arrival, duration = saved["arrival"], saved["duration"]
    grid = Grid(ARRIVAL_AXES[arrival["kind"]].read(arrival["axis"]), DURATION_AXIS.read(duration["axis"]))
    options = Options(
        arrival["options"] and ARRIVAL_OPTIONS[arrival["kind"]].read(arrival["options"]),
        DURATION_OPTIONS.read(duration["options"]),
    )
    reader = RowReader(
        parse(saved["formula"]),
        options,
        grid,
        saved["event_code"],
        DESIGN.read(saved["design"]),
        saved["columns"],
        saved["variables"],
        saved["whole_column"],
    )
    table, settings = TABLE.read(saved["table"], grid=grid), SETTINGS.read(saved["settings"])
    parts = tuple(map(POSTERIOR.read, saved["posteriors"]))
    solution = SOLUTION.read(
        saved["solution"],
        posterior=saved["covariance"] and COVARIANCE.read(saved["covariance"], parts=parts),
        day_effects=saved["day_effects"] and DAY_EFFECTS.read(saved["day_effects"]),
    )
    weighted_time = table.time if saved["weighted_time"] is None else saved["weighted_time"]
    if {array.shape for array in (table.counts, table.time, weighted_time, solution.hazard)} != {grid.shape}:
        raise ValueError("its arrays do not match its grid")
    return Fit(GriddedData(reader, table), settings, solution, saved["llf"], weighted_time, saved["n_groups"])
