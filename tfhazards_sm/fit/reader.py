"""All that a model remembers of its formula, so that it can read new rows as it read the first."""

from __future__ import annotations

import builtins
import pickle
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tfhazards_sm._typing import (
    Array,
    Data,
    Moment,
)
from tfhazards_sm.columns.frames import as_frame
from tfhazards_sm.columns.times import Instants, waits
from tfhazards_sm.errors import DataError, NotAvailableError, suggest
from tfhazards_sm.expressions.constants import is_constant
from tfhazards_sm.expressions.scope import Scope, caller_variables
from tfhazards_sm.expressions.syntax import read_expression
from tfhazards_sm.expressions.vocabulary import DEFAULTS
from tfhazards_sm.fit.splines import spline_terms
from tfhazards_sm.formula.design import Design
from tfhazards_sm.formula.options import Options
from tfhazards_sm.formula.parse import Formula
from tfhazards_sm.formula.rounding import middles, unrounded
from tfhazards_sm.formula.rows import (
    Rows,
    Selection,
    all_codes,
    factor_codes,
    following_of,
    read_arrival,
    read_rows,
    roles,
)
from tfhazards_sm.formula.status import event_code, status_codes
from tfhazards_sm.formula.subjects import Structure, numbered
from tfhazards_sm.grid.axes import ClockAxis, CohortAxis, Grid
from tfhazards_sm.grid.binning import Binned, bin_rows, with_covariates


def _importable(value: object) -> bool:
    if not callable(value) or getattr(value, "__module__", None) == "__main__" or hasattr(value, "__self__"):
        return False
    try:
        pickle.dumps(value)
    except Exception:
        return False
    return True


@dataclass(frozen=True)
class Located:
    """New rows for prediction. The arrays cover the rows marked in `complete`."""

    index: pd.Index
    complete: Array
    row: Array
    inside: Array
    x: Array
    wait: Array | None
    arrival: Instants | Array | None = None
    offset: Array | None = None
    entry: Array | None = None  # only where rounding may have moved it


@dataclass(frozen=True)
class RowReader:
    """`columns` and `variables` are the names that came from the frame and from the caller.

    `whole_column` lists expressions, such as `x - x.mean()`, that would mean something else
    on other rows. `own_names` are all that came from the caller, kept or not.
    Unless `trusted`, an expression that may do more than compute is refused. `id`, `weights` and
    `freq_weights` name their columns, if the fit was given columns.
    """

    formula: Formula
    options: Options
    grid: Grid
    event_code: int
    design: Design
    columns: list[str]
    variables: dict[str, object]
    whole_column: list[str]
    own_names: list[str] | None = None
    trusted: bool = True
    id: str | None = None
    weights: str | None = None
    freq_weights: str | None = None

    def __getstate__(self) -> dict[str, object]:
        # Functions that pickle cannot find again are looked up where predict is called.
        return vars(self) | {
            "variables": {k: v for k, v in self.variables.items() if is_constant(v) or _importable(v)}
        }

    def _scope(self, codes: list[str], data: pd.DataFrame, to_predict: bool = True) -> Scope:
        """Where rows are only described, an expression may look at all of them."""
        caller = caller_variables()
        for name in (name for code in codes for name in read_expression(code).values):
            # A formula may have named its own frame, as in calls.age: that is right for the same frame alone.
            if name in self.columns and name not in data.columns and caller.get(name) is not data:
                outside = f" The fit took {name} from a variable with a value for each of its own rows." * (
                    name in caller
                )
                raise self.formula.error(
                    f"The new data have no column {name!r}.{suggest(name, data.columns)}{outside}", name
                )
        refused = next((code for code in codes if code in self.whole_column), None)
        if refused is not None and to_predict:
            raise NotAvailableError(
                f"{refused} depends on the other rows of the data, so it would mean something else on new "
                "rows. Compute it as a column first, or use center() or standardize(), which remember."
            )
        used = {
            name for code in codes for name in read_expression(code).called + read_expression(code).values
        }
        for name in (
            used & DEFAULTS.keys() & set(self.own_names or ()) - self.variables.keys() - caller.keys()
        ):
            raise self.formula.error(f"The fit was made with your own {name}: define it again here.", name)
        # A name that the fit took from us must not turn into the caller's.
        ours = (
            set()
            if self.own_names is None
            else {*DEFAULTS, *vars(builtins)} - {*self.own_names, *self.columns}
        )
        visible = {name: caller[name] for name in used & caller.keys() - ours}
        scope = Scope.find(self.formula, codes, data, visible, self.variables, self.columns)
        return scope if self.trusted else replace(scope, guard_for=str(caller.get("__name__", "__main__")))

    def _reading(self) -> tuple[Options, bool]:
        """Options for new rows, and whether their arrivals must carry a time zone."""
        arrival = self.options.arrival
        if arrival is None:
            return self.options, False
        return replace(
            self.options, arrival=replace(arrival, tz=self.grid.arrival.tz)
        ), arrival.tz is not None

    @property
    def _has_labels(self) -> bool:
        axis = self.grid.arrival
        return self.formula.arrival is not None and isinstance(axis, CohortAxis) and bool(axis.names)

    def _as_on_the_axis(self, arrivals: pd.Series | None) -> pd.Series | None:
        """A table's own labels stand for the places of its rows."""
        if arrivals is None or not self._has_labels:
            return arrivals
        assert isinstance(self.grid.arrival, CohortAxis)
        return self.grid.arrival.places_of(arrivals)

    def row_at(self, at: Moment | None) -> int:
        """The arrival bin that holds a clock time, a number or a date."""
        axis = self.grid.arrival
        if self.formula.arrival is None:
            return 0
        if not pd.isna(at):
            given = self._as_on_the_axis(pd.Series([at], name="at"))
            row, inside, _ = self.grid.locate_arrival(read_arrival(given, self._reading()[0], False), 1)
            if inside[0]:
                return int(row[0])
        raise DataError(f"at={at!r} is not on the arrival axis, which is {axis.describe()}.")

    def covariates_of(self, covariates: Data | None) -> tuple[Array, float]:
        """The columns and the offset of one row, which must be given if the formula has any."""
        codes = factor_codes(self.formula)
        if not codes:
            return np.zeros(0), 0.0
        who = "caller" if isinstance(self.grid.arrival, ClockAxis) else "row"
        if covariates is None:
            names = (name for code in codes for name in read_expression(code).values if name in self.columns)
            example = ", ".join(f"{name!r}: ..." for name in dict.fromkeys(names))
            raise DataError(f"The fit has covariates, so say which {who} is meant: covariates={{{example}}}.")
        located = self.locate(covariates, ())
        offset = 0.0 if located.offset is None else located.offset.sum()
        if len(located.index) != 1 or len(located.x) != 1 or np.isnan(located.x.sum() + offset):
            raise DataError(f"covariates must describe exactly one {who}, with no value missing.")
        return located.x[0], float(offset)

    @property
    def spline_terms(self) -> list[str]:
        return spline_terms(self.formula, self.own_names or [])

    def relative_risk(self, covariates: Data | None, effects: Array) -> Array:
        """exp(offset + x'beta) for one row: by duration bin if an effect varies."""
        x, offset = self.covariates_of(covariates)
        return np.exp(self.design.linear(x[None], np.array([offset]), effects)[0])

    def _has(self, code: str | None, data: pd.DataFrame) -> bool:
        names = read_expression(code).values if code else []
        return all(name in data.columns for name in names if name in self.columns)

    def has_outcomes(self, data: pd.DataFrame) -> bool:
        return all(
            self._has(code, data) for code in (self.formula.entry, self.formula.wait, self.formula.status)
        )

    def label_column(self, kind: str, data: pd.DataFrame) -> pd.Series | None:
        """Each new row's "subject" or "cluster", if the fit named them and these rows have them."""
        if kind == "subject":
            named = self.id is not None and (self.id in data or self.id in data.index.names)
            return Structure(id=self.id).columns(data)["id"] if named else None
        code = self.formula.cluster
        if code is None or not all(name in data or name in DEFAULTS for name in read_expression(code).values):
            return None
        return Scope.find(self.formula, [code], data, caller_variables()).labels(code)

    def _subjects(self, data: pd.DataFrame) -> Array | None:
        column = self.label_column("subject", data)
        return None if column is None else numbered(column)

    def _times(
        self, values: dict[str, pd.Series], data: pd.DataFrame, kept: Array, arrival: Instants | Array | None
    ) -> tuple[Array | None, Array | None]:
        """The entries and the exits at which to predict for new rows, as far as they were read."""
        duration = self.options.duration
        entry, wait = (
            waits(values[role], duration.unit, duration.format).astype(float) if role in values else None
            for role in ("entry", "wait")
        )
        if wait is None or not duration.rounded:
            return entry, wait
        following = following_of(self._subjects(data[kept]), entry, wait, arrival, self.options)
        return middles(
            entry, wait, following, duration, self.grid.duration.longest, self.grid.duration.split_lag
        )

    def locate(self, newdata: Data, parts: tuple[str, ...], covariates: bool = True) -> Located:
        """Read the covariates, and those of "arrival", "entry" and "wait" that are named in `parts`."""
        data = as_frame(newdata)
        if self.options.duration.rounded:  # a row's entry and its exit then bear on each other
            parts += ("entry",) * ("wait" in parts and self._has(self.formula.entry, data))
            parts += ("wait",) * (
                "entry" in parts and self.id is not None and self._has(self.formula.wait, data)
            )
        codes = {role: code for role, code in roles(self.formula).items() if role in parts}
        factors = factor_codes(self.formula) if covariates else []
        selection = Selection(self._scope([*codes.values(), *factors], data))
        selection.evaluate(codes, factors)
        values, size = selection.values, len(selection.scope.index)
        arrival = read_arrival(self._as_on_the_axis(values.get("arrival")), *self._reading())
        x, offset = (
            self.design.apply(self.formula, selection.scope) if covariates else (np.empty((size, 0)), None)
        )
        entry, wait = self._times(values, data, selection.kept, arrival)
        return Located(
            data.index,
            selection.kept,
            *self.grid.locate_arrival(arrival, size)[:2],
            x,
            wait,
            arrival,
            offset,
            entry,
        )

    def response(self, role: str, data: pd.DataFrame) -> Array | None:
        """Each row's "entry", "wait" or "status" (1 for an event), or NaN; None if the rows have no such."""
        code, duration = roles(self.formula).get(role), self.options.duration
        if code is None or not self._has(code, data):
            return None
        scope = self._scope([code], data, to_predict=False)
        selection, values = Selection(scope), np.full(len(data), np.nan)
        selection.evaluate({role: code}, [])
        if role == "status":
            codes, meanings = status_codes(selection.values[role])
            values[selection.kept] = codes == event_code(code, meanings, self.event_code)
        else:
            values[selection.kept] = waits(selection.values[role], duration.unit, duration.format)
        return values

    def read(self, newdata: Data, structure: Structure | None = None) -> tuple[Rows, int]:
        """The complete rows of other data, and the status that is the event."""
        data, structure = as_frame(newdata), structure or Structure()
        if self._has_labels and "arrival" in data:
            data = data.assign(arrival=self._as_on_the_axis(data["arrival"]))
        scope = self._scope(all_codes(self.formula), data)
        options, strict = self._reading()
        if structure.id is None:
            structure = replace(structure, id=self._subjects(data))
        rows = read_rows(self.formula, scope, options, data, {}, structure=structure, strict=strict)
        return rows, event_code(self.formula.status, rows.meanings, self.event_code)

    def bin(self, newdata: Data, structure: Structure | None = None) -> Binned:
        """Place other calls on this grid."""
        return self.placed(*self.read(newdata, structure))

    def binned(self, rows: Rows, code: int) -> tuple[Rows, Binned]:
        """The rows with any rounding undone, and their spells as yet without covariates."""
        axis = self.grid.duration
        rows = unrounded(rows, self.options.duration, code, axis.longest, axis.split_lag)
        return rows, bin_rows(rows, self.grid, code)

    def placed(self, rows: Rows, code: int) -> Binned:
        """As `bin`, from what `read` gives."""
        rows, binned = self.binned(rows, code)
        if factor_codes(self.formula):
            x, offset = self.design.apply(self.formula, rows.scope.take(binned.used))
            binned = with_covariates(binned, self.design, x, offset)
        return binned.in_subjects(rows).sampled(rows)
