"""Whether some fits are of the same calls."""

from __future__ import annotations

import numpy as np

from tfhazards_sm.errors import DataError, TFHazardsError
from tfhazards_sm.fit.records import GriddedData, lost_to_blanks
from tfhazards_sm.results import TFHazardsResults


def check_same_calls(results: dict[str, TFHazardsResults], same_events: bool, hint: str = "") -> None:
    """Refuse fits that are not on one grid and one set of calls."""
    for name, res in results.items():
        if not isinstance(res, TFHazardsResults):
            raise TFHazardsError(
                f"{name} must be the results of TFHazards.fit(), not {type(res).__name__}.{hint}"
            )
    (first_name, first), *others = ((name, res.model.table) for name, res in results.items())
    for name, table in others:
        axes = [(table.grid.arrival, first.grid.arrival), (table.grid.duration, first.grid.duration)]
        for one, other in axes:
            if one.size != other.size or not np.allclose(one.edges, other.edges, rtol=1e-12, atol=0):
                both = " against ".join(a.describe() if a.size > 1 else "one bin" for a in (one, other))
                raise DataError(f"{name} is on a different grid from {first_name}: {both}.{hint}")
        sure = first.grid.duration.before_the_last_unit
        if not np.allclose(table.time[:, sure], first.time[:, sure], rtol=1e-9) or (
            same_events and not np.allclose(table.counts, first.counts, rtol=1e-9)
        ):
            raise DataError(
                f"{name} was fitted to different data from {first_name}: {table.nobs:,} rows and "
                f"{table.counts.sum():,.0f} events, against {first.nobs:,} and "
                f"{first.counts.sum():,.0f}."
                + lost_to_blanks({key: results[key].record.data for key in (first_name, name)})
                + hint
            )


def check_that_they_compete(causes: list[GriddedData]) -> None:
    """Each wait ends once, by one cause at most."""
    with_ids = [data.table.endings for data in causes if data.census and data.census.subjects]
    ends = [endings.sum() for endings in with_ids if endings is not None]
    # An event is an ending even if a later row follows it, so the causes' endings then differ.
    if not np.allclose(ends, ends[:1], rtol=1e-9) or any(data.recurs_within_a_wait for data in causes):
        raise DataError(
            "Some subjects go on after an event, as with recurrent events, so the causes do not compete. "
            "For the chance of each as the first, fit the rows up to each subject's first event."
        )
    table, counts = causes[0].table, np.array([data.table.counts for data in causes])
    too_many = table.endings is not None and counts.sum(axis=(0, 1)) > table.endings * (1 + 1e-9)
    if (
        len(np.unique(counts, axis=0)) < len(counts)
        or (too_many & table.grid.duration.before_the_last_unit).any()
    ):
        raise DataError("The causes overlap: some calls are events in more than one of the fits.")
