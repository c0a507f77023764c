"""A fit's own rows, or those of a frame, as a population under some settings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Data
from tfhazards_sm.columns.frames import as_frame, is_missing
from tfhazards_sm.errors import DataError, NotAvailableError, listing, suggest, warn
from tfhazards_sm.expressions.syntax import read_expression
from tfhazards_sm.fit.independence import check_same_rows
from tfhazards_sm.fit.new_rows import structure_of
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.formula.rows import MISSING, calls_of, factor_codes, roles
from tfhazards_sm.formula.subjects import Structure, first_rows, numbered
from tfhazards_sm.grid.binning import OFF_THE_AXIS
from tfhazards_sm.quantities.base import Covariates
from tfhazards_sm.quantities.pairs import grid_in_words
from tfhazards_sm.quantities.population import Population

MOST_SETTINGS = 1_000
Setting = dict[str, object]


def _columns(data: GriddedData, codes: list[str]) -> list[str]:
    return [name for code in codes for name in read_expression(code).values if name in data.reader.columns]


def _of_the_arrival(data: GriddedData) -> list[str]:
    return _columns(data, [code for role, code in roles(data.formula).items() if role == "arrival"])


def _settable(data: GriddedData) -> list[str]:
    return _of_the_arrival(data) + _columns(data, factor_codes(data.formula))


@dataclass(frozen=True)
class Settings:
    """The `values` to give each of some columns. Every combination of them is a setting."""

    values: dict[str, list[object]]

    @classmethod
    def read(cls, at: Mapping[str, object] | None, models: list[GriddedData]) -> Settings:
        if at is not None and not isinstance(at, Mapping):
            raise DataError(f'at must be a dict such as {{"treated": [0, 1]}}, not {type(at).__name__}.')
        known, values = list(dict.fromkeys(name for data in models for name in _settable(data))), {}
        for name, given in (at or {}).items():
            if name not in known:
                hint = suggest(str(name), known) or f" Those are: {listing(known, 20) or 'none'}."
                raise DataError(f"at has {name!r}, which is no column that the hazard depends on.{hint}")
            values[name] = list(given) if pd.api.types.is_list_like(given) else [given]  # type: ignore[call-overload]
            column = pd.Series(values[name], name=name, dtype=object)
            if not len(column) or is_missing(column).any() or not column.is_unique:
                raise DataError(f"at must give {name} one or more different values, none of them missing.")
        if (count := np.prod([len(each) for each in values.values()], dtype=float)) > MOST_SETTINGS:
            raise DataError(f"at makes {count:,.0f} settings, and the limit is {MOST_SETTINGS:,}.")
        return cls(values)

    @property
    def each(self) -> list[Setting]:
        return [dict(zip(self.values, one, strict=True)) for one in product(*self.values.values())]


def in_words(setting: Setting) -> str:
    return ", ".join(f"{name} = {value}" for name, value in setting.items())


def _with(frame: pd.DataFrame, setting: Setting) -> pd.DataFrame:
    """A column of categories stays one."""
    frame = frame.copy(deep=False)
    for name, value in setting.items():
        kind = frame[name].dtype if name in frame else None
        is_category = isinstance(kind, pd.CategoricalDtype) and value in kind.categories
        frame[name] = pd.Series([value], dtype=kind if is_category else None).repeat(len(frame)).array
    return frame


def _spread(values: Array, complete: Array, otherwise: float) -> Array:
    if complete.all():
        return values
    found = np.full((len(complete), *values.shape[1:]), otherwise, values.dtype)
    found[complete] = values
    return found


def _seen(data: GriddedData, frame: pd.DataFrame, row: Array | None = None) -> tuple[Covariates, Array]:
    """Of every row, with NaN where a value is missing; and whether it is off the arrival axis."""
    found = data.reader.locate(frame, ("arrival",) * (row is None))
    complete, offset = found.complete, found.offset
    if offset is not None or not complete.all():
        offset = _spread(np.zeros(len(found.x)) if offset is None else offset, complete, np.nan)
    row = _spread(found.row, complete, 0) if row is None else row
    return Covariates(_spread(found.x, complete, np.nan), offset, row), _spread(
        ~found.inside, complete, False
    )


def _usable(data: GriddedData, faults: dict[str, Array], settings: Settings, counted: Array) -> Array:
    """Marks for the rows with no fault, and a warning that counts the others."""
    usable, counts = counted.copy(), {}
    for reason, marked in faults.items():
        counts[reason] = int((usable & marked).sum())
        usable &= ~marked
    reasons = "; ".join(f"{reason}: {count:,}" for reason, count in counts.items() if count)
    grid = f" {grid_in_words(data)}" * bool(counts.get(OFF_THE_AXIS))
    if not usable.any():
        under = " under every setting of at" * bool(settings.values)
        raise DataError(f"There is no row that can be predicted{under} ({reasons or 'no rows'}).{grid}")
    if reasons:
        warn(
            f"The mean leaves out {(counted & ~usable).sum():,} of {counted.sum():,} rows ({reasons}).{grid}"
        )
    return usable


def _faults(seen: list[list[tuple[Covariates, Array]]]) -> dict[str, Array]:
    each = [one for setting in seen for one in setting]
    return {
        MISSING: np.any([~rows.known for rows, _ in each], axis=0),
        OFF_THE_AXIS: np.any([off for _, off in each], axis=0),
    }


def need_own_rows(models: list[GriddedData], purpose: str) -> None:
    if any(data.spells is None or data.source_rows is None for data in models):
        raise NotAvailableError(
            f"{purpose} needs the rows of the data, and this fit has none: it was loaded from a file, made "
            "from a table or a Dask frame, or had remove_data() called. Give some as newdata."
        )
    check_same_rows(models, purpose)


def own_subjects(models: list[GriddedData], settings: Settings, purpose: str) -> Population:
    """Each with the covariates of its first row."""
    need_own_rows(models, purpose)

    def seen(data: GriddedData, setting: Setting) -> tuple[Covariates, Array]:
        own = Covariates.of(data.spells_for(purpose))
        if not setting.keys() & _settable(data):
            return own, np.zeros(len(own.row), bool)
        moves = setting.keys() & _of_the_arrival(data)
        return _seen(data, _with(data.rows_for(purpose).columns, setting), None if moves else own.row)

    found = [[seen(data, setting) for data in models] for setting in settings.each]
    # The fit that says most of how the rows stand to each other speaks for all.
    data = max(models, key=lambda data: (data.census and data.census.clusters) or 0)
    spells, first = data.spells_for(purpose), data.rows_for(purpose).first
    usable = _usable(data, _faults(found), settings, np.ones(len(spells), bool) if first is None else first)
    everyone = Population.of([[rows for rows, _ in setting] for setting in found], spells)
    return everyone if usable.all() else everyone.take(usable)


def _arrivals(data: GriddedData, frame: pd.DataFrame) -> tuple[Array | None, Array | None]:
    """Each row's day, and a label for its call, as far as it has them before any setting."""
    if not (names := _of_the_arrival(data)) or not all(name in frame for name in names):
        return None, None
    found = data.reader.locate(frame, ("arrival",), covariates=False)
    day = data.table.grid.locate_arrival(found.arrival, len(found.row))[2]
    call = calls_of(found.arrival, data.reader.options)
    return day if day is None else _spread(day, found.complete, 0), (
        call if call is None else _spread(call, found.complete, 0)
    )


def new_subjects(
    models: list[GriddedData], settings: Settings, newdata: Data, stated: Structure
) -> Population:
    frame, data = as_frame(newdata), max(models, key=lambda data: (data.census and data.census.clusters) or 0)
    found = [[_seen(model, _with(frame, setting)) for model in models] for setting in settings.each]
    given = structure_of(data, frame, stated)
    count, sampling = (
        given[name].to_numpy() if name in given else np.ones(len(frame))
        for name in ("freq_weights", "weights")
    )
    faults = _faults(found)
    faults[MISSING] |= np.any([np.zeros(len(frame), bool), *map(is_missing, given.values())], axis=0)
    usable = _usable(data, faults, settings, count * sampling != 0)
    subject, cluster = (numbered(given[name]) if name in given else None for name in ("id", "cluster"))
    day, call = _arrivals(data, frame)
    if subject is not None and (entry := data.reader.response("entry", frame)) is not None:
        usable[usable] = first_rows(subject[usable], entry[usable], None if call is None else call[usable])
    each = [[rows for rows, _ in setting] for setting in found]
    everyone = Population(each, count * sampling, count, subject, cluster, day)
    return everyone if usable.all() else everyone.take(usable)
