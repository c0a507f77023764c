"""A formula and a frame to one checked array for each part of the response."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, PerRow, Variables
from tfhazards_sm.columns.frames import is_missing, per_row
from tfhazards_sm.columns.times import Instants, cohort_values, instants, waits
from tfhazards_sm.errors import DataError, TFHazardsError, first_bad, suggest
from tfhazards_sm.expressions.missing import Gaps
from tfhazards_sm.expressions.scope import Scope
from tfhazards_sm.expressions.syntax import read_expression
from tfhazards_sm.formula.options import ClockOptions, CohortOptions, Options
from tfhazards_sm.formula.parse import Formula
from tfhazards_sm.formula.status import UNKNOWN_STATUS, status_codes
from tfhazards_sm.formula.subjects import NO_ROW, Structure, following_rows, numbered

MISSING, NO_WEIGHT = "missing values", "weight of 0"
NOT_IN_SUBSET, IN_OTHER_GROUPS = "not in the subset", "in other groups"


def roles(formula: Formula) -> dict[str, str]:
    """The expression for each of entry, wait, status and arrival that the formula has."""
    arrival = formula.arrival.arguments["x"] if formula.arrival else None
    found = {"entry": formula.entry, "wait": formula.wait, "status": formula.status, "arrival": arrival}
    return {role: code for role, code in found.items() if code is not None}


def factor_codes(formula: Formula) -> list[str]:
    """The covariates' factors, then the offsets."""
    terms = (*formula.covariates, [term.code for term in formula.penalized], formula.offsets)
    return list(dict.fromkeys(code for term in terms for code in term))


def all_codes(formula: Formula) -> list[str]:
    """Every expression that is evaluated on the rows."""
    return [*roles(formula).values(), *factor_codes(formula)]


class Selection:
    """The rows still in use, as they are thinned, and a count of the calls left out."""

    def __init__(self, scope: Scope, weight: Array | None = None, missing: str = "drop") -> None:
        self.scope, self.weight, self.missing = scope, weight, missing
        self.kept = np.ones(len(scope.index), bool)
        self.excluded: dict[str, float] = {}
        self.values: dict[str, pd.Series] = {}
        self.blanks: dict[str, Array] = {}  # the calls that each column cost, by status code

    def drop(self, which: Array, reason: str) -> None:
        if not which.any():
            return
        count = which.sum()
        if self.weight is not None:
            # A row whose weight is missing or 0 counts once.
            count = np.where(self.weight[which] > 0, self.weight[which], 1.0).sum()
            self.weight = self.weight[~which]
        self.excluded[reason] = self.excluded.get(reason, 0) + float(count)
        self.kept[self.kept.copy()] = ~which
        self.scope = self.scope.take(~which)
        self.values = {role: value.iloc[~which] for role, value in self.values.items()}

    def drop_missing(self, gaps: list[tuple[pd.Series, Array]]) -> None:
        """Drop the rows that are marked, each on account of a column."""
        absent = np.zeros(len(self.scope.index), bool)
        for column, found in gaps:
            if self.missing == "raise" and found.any():
                raise first_bad(column, found, 'a value is missing, and missing="raise".')
            absent |= found
        self.drop(absent, MISSING)

    def _gaps(self, codes: list[str]) -> dict[str, tuple[pd.Series, Array]]:
        """Where each expression is missing, and the column that is blank in most of those rows."""
        scope = self.scope
        blanks = {
            name: found for name, column in scope.columns.items() if (found := is_missing(column)).any()
        }
        # Blank text, and the NaN that Arrow tells from NA, must be missing to isna() too.
        columns = {name: c.mask(blanks[name]) if name in blanks else c for name, c in scope.columns.items()}
        self.scope = replace(scope, columns=columns)
        gaps = {}
        for code in codes if blanks else ():
            if (found := Gaps(code, self.scope, blanks).rows()).any():
                names = [name for name in read_expression(code).values if name in blanks]
                gaps[code] = scope.columns[max(names, key=lambda name: np.sum(blanks[name] & found))], found
        return gaps

    def _count_by_status(self, gaps: dict[str, tuple[pd.Series, Array]], status: str) -> None:
        absent = np.any([found for _, found in gaps.values()], axis=0)
        known = absent & ~gaps[status][1] if status in gaps else absent
        codes = np.full(len(known), UNKNOWN_STATUS)
        with suppress(TFHazardsError):
            codes[known] = status_codes(self.scope.take(known).column(status))[0]
        by_column: dict[str, Array] = {}
        for column, found in gaps.values():
            by_column[column.name] = by_column.get(column.name, False) | found
        for name, found in by_column.items():
            self.blanks[name] = np.bincount(
                codes[found], None if self.weight is None else self.weight[found], 4
            )

    def evaluate(self, codes: Mapping[str, str], factors: list[str]) -> None:
        """Fill `values`, once the rows are gone for which these or the covariates are missing."""
        gaps = self._gaps([*codes.values(), *factors])
        if gaps and "status" in codes:
            self._count_by_status(gaps, codes["status"])
        self.drop_missing(list(gaps.values()))
        self.values = {role: self.scope.column(code) for role, code in codes.items()}
        computed = [self.values[role] for role, code in codes.items() if code not in self.scope.columns]
        self.drop_missing([(column, is_missing(column)) for column in computed])

    def whole_column(self, codes: Mapping[str, str]) -> list[str]:
        """The expressions whose value for a row depends on other rows."""
        return [
            code
            for code in codes.values()
            if self.scope.looks_at_other_rows(code, lambda scope, code=code: scope.column(code).to_numpy())  # type: ignore[misc]
        ]


def outside_subset(subset: PerRow | None, data: pd.DataFrame, caller: Variables) -> Array:
    if isinstance(subset, str):
        try:
            subset = data.eval(subset, engine="python", local_dict=dict(caller))
        except Exception as error:
            name = str(error).split("'")[1] if isinstance(error, NameError) and "'" in str(error) else ""
            raise DataError(
                f"The condition {subset!r} cannot be evaluated: {error}.{suggest(name, data.columns)}"
            ) from None
        if getattr(getattr(subset, "dtype", None), "kind", None) != "b":
            raise DataError(
                'The condition on the rows must be true or false for each, as in service == "PS".'
            )
    chosen = subset if isinstance(subset, pd.Series) else pd.Series(subset)
    if pd.api.types.infer_dtype(chosen) == "boolean":
        return ~per_row(subset, data.index, "subset").to_numpy(dtype=bool, na_value=False)
    if not chosen.isin(data.index).all() or not chosen.is_unique:
        raise DataError(
            "subset must be a boolean for each row, or labels of the data's index with none repeated."
        )
    return ~data.index.isin(chosen)


def read_arrival(column: pd.Series | None, options: Options, strict: bool = True) -> Instants | Array | None:
    arrival = options.arrival
    if column is None or arrival is None:
        return None
    if isinstance(arrival, CohortOptions):
        return cohort_values(column, arrival.dates, arrival.tz)
    assert isinstance(arrival, ClockOptions)
    return instants(column, arrival.tz, arrival.unit, strict)


@dataclass(frozen=True)
class Rows:
    """The complete rows of a frame. `kept` marks them among all the frame's rows.

    `weight` counts each row, and `sampling` is its sampling weight. Given each one's `subject`, it may
    have a `following` row that continues it. `exits` (n, points) are equally likely values of each wait,
    if it was rounded across several bins; and `entries` go with them, if some rows follow such an event.
    """

    scope: Scope
    kept: Array
    excluded: dict[str, float]
    weight: Array | None
    entry: Array | None
    wait: Array
    status: Array
    meanings: dict[Hashable, float]
    arrival: Instants | Array | None
    whole_column: list[str]
    blanks: dict[str, Array]
    sampling: Array | None = None
    subject: Array | None = None
    cluster: Array | None = None
    following: Array | None = None
    exits: Array | None = None
    entries: Array | None = None

    @property
    def observed_waits(self) -> Array:
        """Those that end in an event, which has the higher code, or that no other row continues."""
        if self.following is None:
            return self.wait
        return self.wait[(self.following == NO_ROW) | (self.status == self.status.max(initial=0))]


def calls_of(arrival: Instants | Array | None, options: Options) -> Array | None:
    """The rows of one call share its time of arrival. A cohort may well change along a subject's rows."""
    return (
        arrival.ticks if isinstance(options.arrival, ClockOptions) and isinstance(arrival, Instants) else None
    )


def following_of(
    subject: Array | None,
    entry: Array | None,
    wait: Array,
    arrival: Instants | Array | None,
    options: Options,
    status: Array | None = None,
) -> Array | None:
    if subject is None or entry is None:
        return None
    return following_rows(subject, entry, wait, calls_of(arrival, options), status)


def _drop_by_structure(selection: Selection, given: dict[str, pd.Series]) -> None:
    for name, column in given.items():
        if name.endswith("weights"):
            selection.drop(column.to_numpy()[selection.kept] == 0, NO_WEIGHT)
        left = column[selection.kept]
        selection.drop_missing([(left, is_missing(left))])


def read_rows(
    formula: Formula,
    scope: Scope,
    options: Options,
    data: pd.DataFrame,
    caller: Variables,
    subset: PerRow | None = None,
    structure: Structure | None = None,
    missing: str = "drop",
    strict: bool = True,
    outside: str = NOT_IN_SUBSET,
) -> Rows:
    codes, given = roles(formula), structure.columns(data) if structure else {}
    counts = given["freq_weights"].to_numpy() if "freq_weights" in given else None
    selection = Selection(scope, counts, missing)
    if subset is not None:
        selection.drop(outside_subset(subset, data, caller), outside)
    _drop_by_structure(selection, given)
    selection.evaluate(codes, factor_codes(formula))
    values, duration = selection.values, options.duration
    wait = waits(values["wait"], duration.unit, duration.format)
    entry = waits(values["entry"], duration.unit, duration.format) if "entry" in values else None
    if entry is not None and (wait < entry).any():
        raise first_bad(values["wait"], wait < entry, f"the exit comes before the entry, {codes['entry']}.")
    status, meanings = status_codes(values["status"])
    arrival = read_arrival(values.get("arrival"), options, strict)
    subject, cluster = (
        numbered(given[name][selection.kept]) if name in given else None for name in ("id", "cluster")
    )
    following = following_of(subject, entry, wait, arrival, options, status)
    if duration.rounded:
        odd = (np.abs(wait - np.round(wait)) > 1e-9) & (following is None or following == NO_ROW)
        if odd.any():
            problem = "with rounded=, it must be a whole number in the unit of dur()."
            hint = " If a later row continues this one, give id=." * (entry is not None and subject is None)
            raise first_bad(values["wait"], odd, problem + hint)
    return Rows(
        selection.scope,
        selection.kept,
        selection.excluded,
        selection.weight,
        entry,
        wait,
        status,
        meanings,
        arrival,
        selection.whole_column(codes),
        selection.blanks,
        given["weights"].to_numpy()[selection.kept] if "weights" in given else None,
        subject,
        cluster,
        following,
    )
