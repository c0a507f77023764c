"""One surface for each group of calls."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tfhazards_sm._typing import (
    Data,
    Panels,
    PerRow,
)
from tfhazards_sm.columns.frames import as_frame, grouping
from tfhazards_sm.errors import DataError, FormulaError, listing, warn
from tfhazards_sm.fit.build import ModelSpec, checked_event_code, from_frame
from tfhazards_sm.fit.partitions import is_dask
from tfhazards_sm.formula.covariates import sorted_levels
from tfhazards_sm.formula.rows import IN_OTHER_GROUPS, outside_subset
from tfhazards_sm.formula.subjects import Structure
from tfhazards_sm.inference.drawing import drawing
from tfhazards_sm.model import TFHazards
from tfhazards_sm.plots import comparison as plots
from tfhazards_sm.results import TFHazardsResults
from tfhazards_sm.scoring.adapters.groups import Grouping
from tfhazards_sm.tables.figures import count, number
from tfhazards_sm.tables.report import Block, Report, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _events(model: TFHazards) -> float:
    assert model.record.census is not None
    return model.record.census.events


def _noun(model: TFHazards) -> str:
    """For what `nobs` counts."""
    census = model.record.census
    return "subject" if census and census.subjects == model.nobs else model.record.noun


class GroupResults(Mapping[Hashable, TFHazardsResults]):
    """A mapping from each group to its results.

    Attributes
    ----------
    skipped : dict
        Why each group that is not in the mapping could not be fitted.
    n_unlabelled : int
        The rows left out because they have no group.
    """

    def __init__(
        self,
        fits: dict[Hashable, TFHazardsResults],
        skipped: dict[Hashable, str],
        by: str,
        n_unlabelled: int,
        grouping: Grouping,
    ) -> None:
        self._fits, self.skipped, self.by, self.n_unlabelled = fits, skipped, by, n_unlabelled
        self._grouping = grouping

    def __getitem__(self, group: Hashable) -> TFHazardsResults:
        if group in self.skipped:
            raise KeyError(f"{group!r} was not fitted: {self.skipped[group]}")
        return self._fits[group]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return str(self.summary())

    @property
    def table(self) -> pd.DataFrame:
        """One row a fitted group: `calls`, `events`, overall `rate`, `edf`, `llf` and `converged`."""
        rows = []
        for res in self.values():
            events, time = res.model.table.counts.sum(), res.model.table.time.sum() * res.record.width
            rows.append([res.nobs, float(_events(res.model)), events / time, res.edf, res.llf, res.converged])
        index = pd.Index(list(self), name=self.by, tupleize_cols=False)
        return pd.DataFrame(rows, index=index, columns=["calls", "events", "rate", "edf", "llf", "converged"])

    def summary(self) -> Report:
        """One table for all the groups, with a note on each that was not fitted."""
        rows = [
            [
                str(group),
                count(row.calls),
                count(row.events),
                f"{row.rate:.3g}",
                "{} x {}".format(*self[group].record.grid.shape),
                f"{row.edf:.1f}",
                number(row.llf, 1),
                "yes" if row.converged else "NO",
            ]
            for group, row in self.table.iterrows()
        ]
        first = next(iter(self.values()))
        notes = [f"Rate is events per {first.record.grid.duration.unit or 'unit'} at risk."]
        notes += [f"Not fitted: {group} ({reason})" for group, reason in self.skipped.items()]
        if self.n_unlabelled:
            notes.append(f"{self.n_unlabelled:,} rows have no {self.by} and are left out.")
        header = [
            self.by,
            f"{_noun(first.model).capitalize()}s",
            "Events",
            "Rate",
            "Grid",
            "edf",
            "Log-lik.",
            "Converged",
        ]
        return Report(
            "tF-Hazards by Group",
            [Block(wrapped("Formula:", first.model.formula), aligns="ll"), Block(rows, header)],
            notes,
        )

    def plot(
        self, ax: Panels = None, bands: bool = True, covariates: Data | None = None, log: bool = False
    ) -> Figure:
        """Draw each group's two components in a row of two axes; returns the figure."""
        drawings = [
            (
                f"{self.by} = {group}: {_events(res.model):,.0f} events in {res.nobs:,} {_noun(res.model)}s",
                drawing(res.record, covariates, log, *res._bands(bool(bands), 0.05)),  # noqa: SLF001
            )
            for group, res in self.items()
        ]
        return plots.groups(drawings, ax)


def _own_labels(given: PerRow | None, frame: pd.DataFrame) -> pd.Series | None:
    """Each group numbers its labels afresh, so those that no column holds are kept for the whole frame."""
    if given is None or isinstance(given, str) or np.shape(given) != (len(frame),):
        return None
    return Structure(id=given).columns(frame)["id"]


def fit_groups(
    formula: str,
    data: Data,
    by: PerRow,
    rank: int = 1,
    subset: PerRow | None = None,
    freq_weights: PerRow | None = None,
    missing: str = "drop",
    min_events: int = 10,
    id: PerRow | None = None,
    weights: PerRow | None = None,
    **fit_options: Any,
) -> GroupResults:
    """Fit the formula to each group of calls on its own.

    Limits that the formula leaves open are set for each group from its own calls. A group that
    cannot be fitted gives a warning, and is listed with the reason in `skipped` and the summary.

    Parameters
    ----------
    formula, data, rank, subset, freq_weights, missing, id, weights
        As in `TFHazards.from_formula`; `data` is a pandas frame.
    by : str, list of str, or array_like
        The column or columns that define the groups, or one label a row.
    min_events : int
        A group with fewer events on its grid is not fitted.
    **fit_options
        Passed to `fit`.

    Returns
    -------
    GroupResults
    """
    if is_dask(data):
        raise DataError(
            "fit_groups does not take a Dask frame. Call from_formula with subset= for each group."
        )
    spec = ModelSpec.of(formula, subset, Structure(freq_weights, weights, id), missing)
    frame = as_frame(data)
    name, columns, codes, groups = grouping(frame, by)
    # Faults in the data or the formula stop everything here, and doubts are voiced once. The status coding
    # is settled here too, as a group that has only 1s of a 1/2 status would look like all events.
    spec = replace(spec, event_code=checked_event_code(spec, frame))
    if subset is None:
        spec = replace(spec, outside=IN_OTHER_GROUPS)
    wanted = np.ones(len(frame), bool) if subset is None else ~outside_subset(subset, frame, spec.caller)
    present = {groups[code]: code for code in np.unique(codes[wanted & (codes >= 0)])}

    fits, skipped = {}, {}
    for group in sorted_levels(present):
        try:
            model = TFHazards(
                from_frame(replace(spec, subset=wanted & (codes == present[group])), frame), rank
            )
            events = _events(model)
            if events < min_events:
                raise DataError(
                    f"{count(events)} events in {count(model.nobs)} {_noun(model)}s, "
                    f"under min_events={min_events}"
                )
            fits[group] = model.fit(**fit_options)
        except (DataError, FormulaError) as error:
            skipped[group] = str(error).splitlines()[0]
    if not fits:
        raise DataError(
            "No group could be fitted. " + " ".join(f"{g}: {why}" for g, why in list(skipped.items())[:3])
        )
    if skipped:
        warn(f"Not fitted: {name} {listing(skipped)}. The summary says why.")
    clusters = (fit_options.get("cov_kwds") or {}).get("groups")
    labels = Structure(id=_own_labels(id, frame), cluster=_own_labels(clusters, frame))
    how = Grouping(columns, subset is not None, labels)
    return GroupResults(fits, skipped, name, int((wanted & (codes < 0)).sum()), how)
