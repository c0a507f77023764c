"""A fit's own rows, or those of a frame, as a population under some settings."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Data
from tfhazards_sm.columns.frames import as_frame, is_missing
from tfhazards_sm.errors import DataError, NotAvailableError, TFHazardsError, left_out_text, warn
from tfhazards_sm.fit.independence import check_same_rows, most_clustered
from tfhazards_sm.fit.new_rows import structure_of
from tfhazards_sm.fit.reader import RowReader
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.formula.rows import MISSING, calls_of
from tfhazards_sm.formula.subjects import Structure, first_rows, numbered
from tfhazards_sm.grid.binning import OFF_THE_AXIS
from tfhazards_sm.quantities.base import Covariates
from tfhazards_sm.quantities.pairs import grid_in_words
from tfhazards_sm.quantities.population import Population
from tfhazards_sm.quantities.settings import (
    Setting,
    Settings,
    columns_in,
    of_the_arrival,
    settable,
    with_setting,
)

WEIGHTLESS = "no weight"  # one of 0, or none because the fit did not use the row
Seen = tuple[Covariates, Array]  # and marks for those that are off the arrival axis


def _spread(values: Array, complete: Array, otherwise: float) -> Array:
    if complete.all():
        return values
    found = np.full((len(complete), *values.shape[1:]), otherwise, values.dtype)
    found[complete] = values
    return found


def _seen(reader: RowReader, frame: pd.DataFrame, row: Array | None = None) -> Seen:
    """Of every row, with NaN where a value is missing. Their arrival bins are read, unless they are given."""
    found = reader.locate(frame, ("arrival",) * (row is None))
    complete, offset = found.complete, found.offset
    if offset is not None or not complete.all():
        offset = _spread(np.zeros(len(found.x)) if offset is None else offset, complete, np.nan)
    row = _spread(found.row, complete, 0) if row is None else row
    rows = Covariates(_spread(found.x, complete, np.nan), offset, row)
    return rows, _spread(~found.inside, complete, False)


def _faults(seen: list[list[Seen]]) -> dict[str, Array]:
    each = [one for setting in seen for one in setting]
    return {
        MISSING: np.any([~rows.known for rows, _ in each], axis=0),
        OFF_THE_AXIS: np.any([off for _, off in each], axis=0),
    }


def _usable(data: GriddedData, faults: dict[str, Array], settings: Settings) -> tuple[Array, dict[str, int]]:
    """Marks for the rows with no fault, and counts of the others. Those that are a loss get a warning."""
    usable, counts = np.ones(len(faults[MISSING]), bool), {}
    for reason, marked in faults.items():
        if count := int((usable & marked).sum()):
            counts[reason] = count
        usable &= ~marked
    reasons = left_out_text(counts)
    grid = f" {grid_in_words(data)}" * (OFF_THE_AXIS in counts)
    if not usable.any():
        under = " under every setting of at" * bool(settings.values)
        raise DataError(f"There is no row that can be predicted{under} ({reasons or 'no rows'}).{grid}")
    if counts.keys() - {WEIGHTLESS}:
        warn(f"The mean leaves out {(~usable).sum():,} of {len(usable):,} rows ({reasons}).{grid}")
    return usable, counts


def _population(everyone: Population, usable: Array, left_out: dict[str, int]) -> Population:
    return replace(everyone if usable.all() else everyone.take(usable), left_out=left_out)


def need_own_rows(models: list[GriddedData], purpose: str) -> None:
    if any(data.spells is None or data.source_rows is None for data in models):
        raise NotAvailableError(
            f"{purpose} needs the rows of the data, and this fit has none: it was loaded from a file, made "
            "from a table or a Dask frame, or had remove_data() called. Give some as newdata."
        )
    check_same_rows(models, purpose)


def _own_rows_under(data: GriddedData, setting: Setting, purpose: str) -> Seen:
    own, frame, reader = Covariates.of(data.spells_for(purpose)), data.rows_for(purpose).columns, data.reader
    if not setting.keys() & settable(data):
        return own, np.zeros(len(own.row), bool)
    if reader.whole_column:  # on the same rows, those that no setting touches mean what they did
        touched = [code for code in reader.whole_column if setting.keys() & columns_in(data, [code])]
        again = _seen(replace(reader, whole_column=[]), frame, own.row)[0]
        if np.allclose(again.x, own.x) and (own.offset is None or np.allclose(again.offset, own.offset)):  # type: ignore[arg-type]
            reader = replace(reader, whole_column=touched)
    moves = setting.keys() & of_the_arrival(data)
    return _seen(reader, with_setting(data, frame, setting), None if moves else own.row)


def own_subjects(models: list[GriddedData], settings: Settings, purpose: str) -> Population:
    """Each with the covariates of its first row."""
    need_own_rows(models, purpose)
    found = [[_own_rows_under(data, setting, purpose) for data in models] for setting in settings.each]
    data = most_clustered(models)
    usable, left_out = _usable(data, _faults(found), settings)
    first = data.rows_for(purpose).first
    everyone = Population.of([[rows for rows, _ in setting] for setting in found], data.spells_for(purpose))
    return _population(everyone, usable if first is None else usable & first, left_out)


def _arrivals(data: GriddedData, frame: pd.DataFrame) -> list[Array | None]:
    """Each row's day, and a label for its call, as far as it has them before any setting."""
    if not (names := of_the_arrival(data)) or not all(name in frame for name in names):
        return [None, None]
    found = data.reader.locate(frame, ("arrival",), covariates=False)
    day = data.table.grid.locate_arrival(found.arrival, len(found.row))[2]
    call = calls_of(found.arrival, data.reader.options)
    return [None if each is None else _spread(each, found.complete, 0) for each in (day, call)]


def _never_at_risk(data: GriddedData, frame: pd.DataFrame, subject: Array | None) -> Array:
    """Marks for the rows whose outcome, if they have one, would leave them out of a fit."""
    reader, marked = data.reader, np.zeros(len(frame), bool)
    with suppress(TFHazardsError):
        rows, code = reader.read(frame, Structure(id=subject))
        inside = reader.grid.locate_arrival(rows.arrival, len(rows.wait))[1]
        marked[rows.kept] = inside & ~reader.binned(rows, code)[1].used
    return marked


def _clusters_are_days(data: GriddedData) -> bool:
    """Without its rows, a fit knows only that it has as many of each, but for days on which nobody waited."""
    if (spells := data.spells) is not None:
        return (
            spells.cluster is not None
            and spells.day is not None
            and np.array_equal(spells.cluster, spells.day)
        )
    clusters, daily = data.census and data.census.clusters, data.table.daily
    if not clusters or daily is None or data.formula.cluster:
        return False
    return 0.9 * len(daily.days) <= clusters <= len(daily.days)


def _doubt_lost_clusters(data: GriddedData, size: int) -> None:
    """Fewer rows than clusters may well come from one each."""
    if data.census and data.census.clusters and size > data.census.clusters:
        name = data.formula.cluster
        remedy = f"Give it the column {name}." if name else "Name them with cluster() in the formula."
        warn(
            f"The fit has clusters, and newdata does not say which its rows are in. So the errors take those "
            f"rows to be an independent sample, and may be too small. {remedy}"
        )


def new_subjects(
    models: list[GriddedData], settings: Settings, newdata: Data, stated: Structure
) -> Population:
    frame, data = as_frame(newdata), most_clustered(models)
    found = [
        [_seen(one.reader, with_setting(one, frame, setting)) for one in models] for setting in settings.each
    ]
    given = structure_of(data, frame, stated)
    count, sampling = (
        given[name].to_numpy() if name in given else np.ones(len(frame))
        for name in ("freq_weights", "weights")
    )
    subject, cluster = (numbered(given[name]) if name in given else None for name in ("id", "cluster"))
    day, call = _arrivals(data, frame)
    if cluster is None and day is not None and _clusters_are_days(data):
        cluster = day
    if cluster is None:
        _doubt_lost_clusters(data, len(frame))
    idle = _never_at_risk(data, with_setting(data, frame, settings.each[0]), subject)
    faults = {WEIGHTLESS: count * sampling == 0} | _faults(found)
    faults[MISSING] |= np.any([np.zeros(len(frame), bool), *map(is_missing, given.values())], axis=0)
    usable, left_out = _usable(data, faults, settings)
    if subject is not None and data.formula.entry:
        entry = data.reader.response("entry", frame)
        order = np.arange(len(frame)) if entry is None else entry
        usable[usable] = first_rows(subject[usable], order[usable], None if call is None else call[usable])
    each = [[rows for rows, _ in setting] for setting in found]
    return _population(
        Population(each, count * sampling, count, subject, cluster, day, idle), usable, left_out
    )
