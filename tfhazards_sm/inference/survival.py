"""What the plot of survival needs: each group's fitted curve, Kaplan-Meier's, and the numbers at risk."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Data, PerRow
from tfhazards_sm.columns.frames import as_frame, grouping
from tfhazards_sm.errors import DataError, NotAvailableError, check_alpha, left_out_text, suggest, warn
from tfhazards_sm.fit.build import no_rows
from tfhazards_sm.fit.new_rows import structure_of
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.formula.covariates import sorted_levels
from tfhazards_sm.formula.rows import NO_WEIGHT
from tfhazards_sm.formula.subjects import Structure
from tfhazards_sm.grid.axes import DurationAxis
from tfhazards_sm.grid.binning import EMPTY, PAST_THE_STOP
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.inference.answers import Answers, check_unstated
from tfhazards_sm.plots.survival import Group, round_times
from tfhazards_sm.quantities.at_risk import MeanAtRisk
from tfhazards_sm.quantities.base import Covariates
from tfhazards_sm.quantities.course import Target
from tfhazards_sm.quantities.population import Population
from tfhazards_sm.quantities.scales import Interval
from tfhazards_sm.quantities.settings import in_words
from tfhazards_sm.quantities.subjects import need_own_rows
from tfhazards_sm.scoring.outcomes import Outcomes, RiskSets

MOST_GROUPS = 14
_NO_LOSS = ("wait of", NO_WEIGHT, EMPTY, PAST_THE_STOP)  # such rows are never at risk on the axis
_PURPOSE = "plot_survival"


@dataclass(frozen=True)
class _Grouped:
    """Some `spells`, each with the place of its group among the `groups`; or -1.

    A group has a value for each of the `names`. A column of categories has an `order` of its own.
    """

    spells: Spells
    names: list[str]
    codes: Array
    groups: list[Hashable]
    order: list[Hashable]

    @classmethod
    def of(cls, spells: Spells, frame: pd.DataFrame, by: PerRow | None, used: Array | slice) -> _Grouped:
        """The spells are those rows of the frame that are `used`."""
        if by is None:
            return cls(spells, [], np.zeros(len(spells), np.intp), [""], [])
        name, names, codes, groups = grouping(frame, by)
        kind = getattr(frame[by] if isinstance(by, str) else by, "dtype", None)
        return cls(spells, names or [name], codes[used], groups, list(getattr(kind, "categories", ())))

    def in_words(self, group: Hashable) -> str:
        values = group if isinstance(group, tuple) and len(self.names) > 1 else (group,)
        return in_words(dict(zip(self.names, values, strict=False)))


def _own_rows(data: GriddedData, by: PerRow | None) -> _Grouped:
    need_own_rows([data], _PURPOSE)
    spells, source = data.spells_for(_PURPOSE), data.rows_for(_PURPOSE)
    frame = source.columns
    if isinstance(by, str) or (isinstance(by, list) and len(by) not in (len(spells), len(source.index))):
        for name in [by] if isinstance(by, str) else by:
            if name not in source.columns:
                raise DataError(
                    f"by is {name!r}, and the fit keeps only its covariates."
                    f"{suggest(str(name), source.columns)} "
                    f"For another column, give its values, as in by=rows[{name!r}]."
                )
    elif by is not None:
        frame, by = pd.DataFrame(index=source.used_index), source.values(by, "by")
    return _Grouped.of(spells, frame, by, slice(None))


def _new_rows(data: GriddedData, by: PerRow | None, newdata: Data, stated: Structure) -> _Grouped:
    frame = as_frame(newdata)
    rows, code = data.reader.read(frame, Structure(**structure_of(data, frame, stated)))
    binned = data.reader.placed(rows, code)
    if not len(binned.spells):
        raise no_rows(binned.tally.excluded)
    if lost := {why: count for why, count in binned.tally.excluded.items() if not why.startswith(_NO_LOSS)}:
        warn(f"Left out: {left_out_text(lost)}.")
    return _Grouped.of(binned.spells, frame, by, np.flatnonzero(rows.kept)[binned.used])


def _followed(spells: Spells) -> Outcomes:
    """The pieces of the spells, with times in bins."""
    pieces, p = spells.pieces, spells.shape[1]
    entry = None if pieces.entry_cell is None else np.round(pieces.entry_cell % p + pieces.entry_fraction, 9)
    return Outcomes.of(entry, np.round(pieces.cell % p + pieces.fraction, 9), pieces.event, pieces.weights)


def _time_at(position: Array, axis: DurationAxis) -> Array:
    return np.minimum(axis.start + np.maximum(position - axis.zero_bin, 0.0) * axis.width, axis.stop)


def _kaplan_meier(rows: Outcomes, axis: DurationAxis) -> Array:
    risk = RiskSets(rows)
    survival = np.cumprod(1 - risk.chances)
    shown = (risk.events > 0) | (risk.times == risk.times[-1])
    return np.column_stack(
        [_time_at(np.r_[rows.entry.min(), risk.times[shown]], axis), np.r_[1.0, survival[shown]]]
    )


def _numbers_at_risk(spells: Spells, rows: Outcomes, ticks: Array, axis: DurationAxis) -> Array:
    """Counts, which no sampling weight changes."""
    points = len(rows) // len(spells)
    counts, found = spells.counts.repeat(points) / points, []
    for time, place in zip(ticks, np.round(axis.position(ticks) + axis.zero_bin, 9), strict=True):
        found.append(
            counts @ (rows.entry == 0 if time == axis.start else (rows.entry < place) & (place <= rows.time))
        )
    return np.array(found)


def _all_stay_as_they_begin(found: _Grouped) -> bool:
    """Whether every subject is there from the start, and keeps its covariates, weight and group."""
    spells = found.spells
    if spells.entry_cell is None or (begins := _begin_at_the_start(spells)).all():
        return True
    if spells.subject is None:
        return False
    everyone = Population.of([[Covariates.of(spells)]], spells)
    keys = everyone.keys([spells.subject, spells.weights, found.codes])
    return bool(np.isin(keys[~begins], keys[begins]).all())


def _begin_at_the_start(spells: Spells) -> Array:
    if spells.entry_cell is None:
        return np.ones(len(spells), bool)
    return (spells.entry_cell % spells.shape[1] == 0) & (spells.entry_fraction == 0)


def times_to_draw(first: float, last: float) -> Array:
    """Closer at the start, where hazards are often highest."""
    return first + (last - first) * np.union1d(np.linspace(0, 1, 101), np.geomspace(1e-3, 0.05, 12))


def _fitted(answers: Answers, spells: Spells, rows: Outcomes, times: Array, as_they_begin: bool) -> Interval:
    """The subjects' mean survival; or else the survival under the mean hazard of those at risk."""
    if as_they_begin:
        first = spells.take(_begin_at_the_start(spells))
        return answers.interval(Population.of([[Covariates.of(first)]], first), Target("survival"), times)
    pieces = Population.of([[Covariates.of(spells.pieces)]], spells.pieces)
    mean = MeanAtRisk(answers.fits[0], pieces, rows.entry, rows.time, times, answers.spread.kind)
    return Interval.from_cumulative_hazard(*answers.with_errors(mean))


def survival_by_group(
    answers: Answers, by: PerRow | None, newdata: Data | None, stated: Structure, alpha: float
) -> tuple[list[Group], Array]:
    """The groups, and the times at which those at risk are counted."""
    check_alpha(alpha)
    data, axis = answers.fits[0].data, answers.fits[0].grid.duration
    if data.recurs_within_a_wait:
        raise NotAvailableError(
            "The events recur, so there is no survival curve. For their mean count, plot "
            'get_standardized(..., which="cumhazard"); or fit the rows up to each subject\'s first event.'
        )
    if isinstance(by, list) and any(np.ndim(each) for each in by[:2]):
        raise DataError(
            "by takes the names of columns, or one label a row. Join several Series into one first."
        )
    if newdata is None:
        check_unstated(stated)
    found = _own_rows(data, by) if newdata is None else _new_rows(data, by, newdata, stated)
    present = {found.groups[code]: code for code in np.unique(found.codes[found.codes >= 0])}
    order = [g for g in found.order if g in present] or sorted_levels(present)
    if not 0 < len(present) <= MOST_GROUPS:
        raise DataError(
            f"by makes {len(present):,} groups, and the plot takes 1 to {MOST_GROUPS}. Cut a number into "
            "bands first, as with pd.qcut."
        )
    if missing := int((found.codes < 0).sum()):
        warn(
            f"{missing:,} of {len(found.codes):,} rows have no {' or '.join(found.names)}, and are left out."
        )
    ticks = round_times(axis.start, float(_time_at(_followed(found.spells).time.max(), axis)))
    if not _begin_at_the_start(found.spells).any() and len(ticks) > 1:
        ticks = ticks[1:]
    # The mean survival at a frailty's shrunk effects would miss how much its levels differ.
    groups, as_they_begin = [], _all_stay_as_they_begin(found) and data.reader.design.frailty is None
    for group in order:
        spells = found.spells.take(found.codes == present[group])
        rows = _followed(spells)
        times = times_to_draw(*_time_at(np.array([rows.entry.min(), rows.time.max()]), axis))
        fitted = answers.curve(times, _fitted(answers, spells, rows, times, as_they_begin), alpha)
        name = found.in_words(group)
        groups.append(
            Group(name, fitted, _kaplan_meier(rows, axis), _numbers_at_risk(spells, rows, ticks, axis))
        )
    return groups, ticks
