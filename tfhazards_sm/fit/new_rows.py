"""The subjects, weights, counts and clusters that a fit gives to the rows of a frame."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import TFHazardsError, warn
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.formula.rows import NO_WEIGHT
from tfhazards_sm.formula.subjects import NO_ROW, Structure

FEWEST_TO_TELL = 30  # distinct rows, whose covariates alone could not be the fit's by chance or by design


def _by_label(data: GriddedData, frame: pd.DataFrame) -> Array | None:
    """If the fit's frame has all these rows' labels: the spell of each, or `NO_ROW`."""
    if (source := data.source_rows) is None:
        return None
    places = np.arange(len(frame))
    if not source.index.equals(frame.index):
        if not (source.index.is_unique and frame.index.is_unique):
            return None
        places = source.index.get_indexer(frame.index)
    if (places == NO_ROW).any() or not source.used[places].any():
        return None
    return np.where(source.used, np.cumsum(source.used) - 1, NO_ROW)[places]


def _by_covariates(data: GriddedData, frame: pd.DataFrame) -> Array | None:
    """As `spells_in`, for rows with no outcome."""
    if data.source_rows is None or (found := _by_label(data, frame)) is None:
        return None
    kept, used = data.source_rows.columns, found != NO_ROW
    shared = kept[[name for name in kept if name in frame]].iloc[found[used]]
    if not all(shared[name].array.equals(frame[name].array[used]) for name in shared):
        return None
    return found if not shared.empty and len(shared.drop_duplicates()) >= FEWEST_TO_TELL else None


def spells_in(data: GriddedData, frame: pd.DataFrame) -> Array | None:
    """If these are rows of the fit's own frame: the spell that each became, or `NO_ROW` if it became none."""
    if (spells := data.spells) is None or (found := _by_label(data, frame)) is None:
        return None
    own = spells.take(found[found != NO_ROW])
    try:
        again = data.reader.bin(frame[found != NO_ROW], Structure(id=own.subject)).spells
    except TFHazardsError:
        return None
    if not np.array_equal(again.event, own.event):
        return None
    # A few rounded exits may move, where only some of a subject's rows are here.
    return (
        found if np.mean((again.cell == own.cell) & np.isclose(again.fraction, own.fraction)) > 0.9 else None
    )


def named_columns(data: GriddedData, frame: pd.DataFrame) -> dict[str, pd.Series]:
    """Those that the fit names and the frame has, by the fields of a `Structure`."""
    reader = data.reader
    counts, weights, subject = (
        name if name in frame or name in frame.index.names else None
        for name in (reader.freq_weights, reader.weights, reader.id)
    )
    return Structure(counts, weights, subject, reader.label_column("cluster", frame)).columns(frame)


def as_in_the_fit(data: GriddedData) -> dict[str, Array]:
    """The same for each row that the fit used."""
    spells, source = data.spells, data.source_rows
    if spells is None or source is None:
        return {}
    is_counted = not np.allclose(spells.counts, 1) or NO_WEIGHT in data.table.excluded
    found = {"freq_weights": spells.counts if is_counted else None, "weights": source.sampling}
    found |= {"id": spells.subject, "cluster": spells.cluster}
    return {name: values for name, values in found.items() if values is not None}


def doubt_lost_weights(data: GriddedData, given: Collection[str]) -> None:
    """Warn if the fit had weights or counts that these rows cannot be given."""
    census = data.census
    for name, had in (("weights", census.weighted), ("freq_weights", census.counted)) if census else ():
        if had and getattr(data.reader, name) is None and name not in given:
            warn(f"The fit's {name} were no column, and went with its rows, so none are used here.")


def structure_of(data: GriddedData, frame: pd.DataFrame, stated: Structure) -> dict[str, pd.Series]:
    """Those `stated`, else the columns that the fit names, else its own where these are rows of its frame.

    A row of that frame that the fit did not use has no weight of its own, and is given 0.
    """
    given = named_columns(data, frame) | stated.columns(frame)
    own = {name: values for name, values in as_in_the_fit(data).items() if name not in given}
    find = spells_in if data.reader.has_outcomes(frame) else _by_covariates
    if not own or (spells := find(data, frame)) is None:
        doubt_lost_weights(data, given)
        return given
    for name, values in own.items():
        others = 0.0 if name.endswith("weights") else -1 - np.arange(len(frame))
        given[name] = pd.Series(np.where(spells == NO_ROW, others, values[spells]), frame.index)
    return given
