"""Which parts of the data are independent: the clusters, else the days, else the subjects, else the rows.

The smoothing, the errors, the tests, the folds and the bootstrap all ask here.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tfhazards_sm._typing import Array, PerRow
from tfhazards_sm.columns.frames import is_missing
from tfhazards_sm.errors import DataError, NotAvailableError, TFHazardsError, first_bad, warn
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.formula.subjects import numbered
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.grid.parts import FEWEST_PARTS, Parts
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.text.spans import DAY

FEWEST_FOR_FOLDS = 3  # days or clusters


def clustered(data: GriddedData, groups: PerRow, purpose: str) -> GriddedData:
    """The same data, with these groups as their clusters."""
    spells = data.spells_for(purpose)
    if not isinstance(groups, str):
        labels = data.rows_for("Grouping by labels").values(groups, "groups").rename("groups")
        if is_missing(labels).any():
            raise first_bad(labels, is_missing(labels), "every row used needs a label.")
        spells = replace(spells, cluster=numbered(labels))
    elif groups != "day":
        raise DataError(
            f'groups must be "day" or one label a row, such as calls[{groups!r}]; got the text {groups!r}.'
        )
    elif spells.day is None:
        raise DataError(
            'groups="day" needs dates, and the arrival term has none that are certain. Pass one label '
            "a row instead, such as a column of dates."
        )
    else:
        spells = replace(spells, cluster=spells.day)
    return replace(data, spells=spells, census=data.census and data.census.with_clusters(spells, purpose))


def _parts(spells: Spells, days: Parts | None) -> Parts:
    if spells.cluster is not None:
        return Parts.of(spells, "cluster")
    return days or Parts.of(spells, "row" if spells.subject is None else "subject")


def _subjects_span(spells: Spells, labels: Array) -> bool:
    if spells.subject is None:
        return False
    own = np.empty(spells.subject.max() + 1, labels.dtype)
    own[spells.subject] = labels
    return bool((own[spells.subject] != labels).any())


def _days(data: GriddedData, spells: Spells) -> Parts | None:
    """A call center's days share a queue. A cohort's must not cut its subjects apart."""
    of_calls = isinstance(data.table.grid.arrival, ClockAxis)
    if spells.day is None or (not of_calls and _subjects_span(spells, spells.day)):
        return None
    return Parts.of(spells, "day")


def _days_matter(data: GriddedData) -> bool:
    """Whether days are something that the arrival axis does not itself describe, as narrow cohorts do."""
    axis = data.table.grid.arrival
    return isinstance(axis, ClockAxis) or axis.width >= 3 * DAY


def for_the_bootstrap(data: GriddedData) -> Parts:
    """Days are resampled only when asked for. A frailty's levels are clusters, unless they cut subjects."""
    spells = data.spells_for("The bootstrap")
    if spells.cluster is None and spells.level is not None and not _subjects_span(spells, spells.level):
        levels = Parts.of(replace(spells, cluster=spells.level), "cluster")
        if levels.are_enough:
            return levels
    return _parts(spells, None)


def for_folds(data: GriddedData) -> Parts:
    spells = data.spells_for("Cross-validation")
    days = _days(data, spells)
    if spells.cluster is not None:
        are_the_days = spells.day is not None and np.array_equal(spells.cluster, spells.day)
        if (days and are_the_days) or len(np.unique(spells.cluster)) < FEWEST_FOR_FOLDS:
            spells = replace(spells, cluster=None)
    return _parts(spells, days if days and days.count >= FEWEST_FOR_FOLDS else None)


def _are_the_same_rows(one: GriddedData, other: GriddedData) -> bool:
    """Exits in the last rounded unit may differ, as they depend on which rows are events."""
    if one.source_rows is None or other.source_rows is None or one.spells is None or other.spells is None:
        return False
    if not one.source_rows.used_index.equals(other.source_rows.used_index):
        return False
    sure = one.table.grid.duration.before_the_last_unit
    own, theirs = one.spells, other.spells
    in_doubt = ~sure[own.cell % len(sure)] & ~sure[theirs.cell % len(sure)]
    return bool((in_doubt | ((own.cell == theirs.cell) & np.isclose(own.fraction, theirs.fraction))).all())


def have_the_same_rows(models: list[GriddedData]) -> bool:
    """With the same labels, in the same order."""
    return all(_are_the_same_rows(models[0], other) for other in models[1:])


def most_clustered(models: list[GriddedData]) -> GriddedData:
    """Of models of the same rows, one that says which clusters they are in, if any does."""
    return max(models, key=lambda data: (data.census and data.census.clusters) or 0)


def check_same_rows(models: list[GriddedData], purpose: str) -> None:
    if not have_the_same_rows(models):
        raise NotAvailableError(
            f"{purpose} needs the causes to be fitted to the same rows in the same order. Fit them to one "
            "frame, or give the rows as newdata."
        )


def with_shared_parts(models: list[GriddedData]) -> list[GriddedData]:
    """Models of the same rows in the same order, all with the first clusters, or subjects, that any has."""
    pairs = [(data, data.spells) for data in models if data.spells is not None]
    if len(pairs) < len(models) or any(not np.array_equal(own.cell, pairs[0][1].cell) for _, own in pairs):
        return models
    shared = max(
        (own for _, own in pairs), key=lambda own: (own.cluster is not None, own.subject is not None)
    )
    return [
        replace(data, spells=replace(own, cluster=shared.cluster, subject=shared.subject))
        for data, own in pairs
    ]


def for_errors(data: GriddedData, cov_type: str | None, method: str) -> str | None:
    """The kind of part that the smoothing and the errors allow for, or None if the likelihood is right.

    So it is, as in R's coxph, for unweighted subjects that have at most one event each.
    """
    if cov_type == "nonrobust":
        return None
    if cov_type is None and data.spells is None:
        if method == "reml" and not data.has_covariates:  # with those, it is about to be refused
            _doubt_a_fit_without_rows(data)
        return None
    spells, census = data.spells_for(f'cov_type="{cov_type}"'), data.census
    assert census is not None
    days = _days(data, spells) if cov_type != "cluster" and _days_matter(data) else None
    days = days if days and days.are_enough else None
    if cov_type == "day" and (days is None or method != "reml"):
        raise NotAvailableError(
            f'cov_type="day" needs method="reml", and dated arrivals on at least {FEWEST_PARTS} days of like '
            "size, in tod() or in cohorts of 3 days or more."
        )
    if not (cov_type or days or census.dependence):
        return None
    parts = days if days and cov_type else _parts(spells, days)
    if parts.count < FEWEST_PARTS:
        warn(f"Robust errors need at least {FEWEST_PARTS} {parts.kind}s; there are only {parts.count}.")
    elif not parts.are_enough:
        warn(
            f"One or two of the {parts.count:,} {parts.kind}s hold most of the data, so the errors cannot "
            f"tell how much {parts.kind}s differ, and may be too small."
        )
    return parts.kind


def _doubt_a_fit_without_rows(data: GriddedData) -> None:
    days = 0 if data.table.days is None or not _days_matter(data) else int(data.table.days.max())
    lost = (data.census and data.census.dependence) or (f"{days:,} days" if days >= FEWEST_PARTS else "")
    if lost:
        warn(
            f"This fit cannot allow for the {lost}, as the rows are gone: the model was loaded "
            "from a file, or had remove_data() called. So its errors may be too small, and its curves "
            'too rough. Fit it again with from_formula, or accept that with cov_type="nonrobust".'
        )


def with_stated_clusters(
    data: GriddedData, cov_type: str | None, cov_kwds: dict[str, PerRow] | None
) -> GriddedData:
    """The data as the options of `fit` group them."""
    census = data.census
    has_own = census is not None and bool(census.subjects or census.dependence)
    if cov_type == "cluster" and set(cov_kwds or {}) == {"groups"}:
        if data.formula.cluster:
            raise TFHazardsError(f"The formula has cluster({data.formula.cluster}): leave out cov_kwds.")
        return clustered(data, (cov_kwds or {})["groups"], "A cluster-robust covariance")
    if cov_kwds or (cov_type == "cluster" and not has_own):
        raise TFHazardsError(
            'cov_type="cluster" and cov_kwds={"groups": ...} go together, with no other keys.'
        )
    return data
