"""Where on the arrival axis the data lie, so that a few stray calls set no scale, colour or limit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.grid.axes import ClockAxis, Grid
from tfhazards_sm.grid.table import EventTable

# An arrival bin is thin if it is under both of these, and the thin bins hold little between them.
THIN_SHARE = 0.05  # of the calls in a typical call's bin
THIN_EVENTS = 50
MOST_THIN = 0.02  # of all the calls


def _shares(table: EventTable) -> Array:
    """Each arrival bin's share of the calls, taken as the most that are at risk at any duration."""
    at_risk = table.time.max(axis=1)
    return at_risk / at_risk.sum()


def _thin(shares: Array, events: Array) -> Array:
    ordered = np.sort(shares)
    in_bins_as_light = np.cumsum(ordered)[np.searchsorted(ordered, shares, "right") - 1]
    typical = shares @ shares
    return (shares < THIN_SHARE * typical) & (events < THIN_EVENTS) & (in_bins_as_light <= MOST_THIN)


@dataclass(frozen=True, eq=False)
class Support:
    """The cells that are `exposed`; and by arrival bin, the `shares` of calls, those too `thin` to set a
    limit, and those `shown`. `noun` is what a row is called."""

    grid: Grid
    exposed: Array
    shares: Array
    thin: Array
    shown: Array
    noun: str

    @classmethod
    def of(cls, table: EventTable, stated: tuple[bool, bool], noun: str) -> Support:
        """Thin bins at the start and at the stop of the axis are not shown, unless that end was `stated`."""
        shares = _shares(table)
        thin = _thin(shares, table.counts.sum(axis=1))
        begun, unfinished = np.cumsum(~thin) > 0, np.cumsum(~thin[::-1])[::-1] > 0
        return cls(
            table.grid, table.time > 0, shares, thin, (begun | stated[0]) & (unfinished | stated[1]), noun
        )

    @property
    def weights(self) -> Array:
        """Of the arrival bins in the factors. A thin one has next to none, as its hazard may be wild."""
        return np.where(self.thin, 1e-12, self.shares)

    @property
    def known(self) -> Array:
        """The cells that may set the colours."""
        return self.exposed & ~self.thin[:, None]

    def highest(self, hazard: Array) -> float:
        """The top of a colour scale. A narrow spike may pass it, and so leaves the rest readable."""
        known = hazard[self.known]
        return float(min(known.max(), 1.25 * np.quantile(known, 0.99)))

    @property
    def has_gaps(self) -> bool:
        return not self.exposed[self.shown].all()

    @property
    def view(self) -> tuple[float, float]:
        rows, edges = np.flatnonzero(self.shown), self.grid.arrival.edges
        return float(edges[rows[0]]), float(edges[rows[-1] + 1])

    @property
    def left_out(self) -> str:
        """Words on what is not shown, if anything."""
        if self.shown.all():
            return ""
        axis, (low, high) = self.grid.arrival, self.view
        ends = [f"before {axis.format(low)}"] * (not self.shown[0])
        ends += [f"from {axis.format(high)}"] * (not self.shown[-1])
        share = self.shares[~self.shown].sum()
        amount = f"{share:.1%}" if share >= 0.001 else "under 0.1%"
        which = "" if isinstance(axis, ClockAxis) else f"with {axis.title} "
        return f"Not shown: {amount} of the {self.noun}s used, {which}{' or '.join(ends)}"

    def rows_at(self, shares: list[float]) -> list[int]:
        """The distinct arrival bins by which these shares of the calls have come."""
        return np.unique(np.searchsorted(np.cumsum(self.shares), shares)).tolist()
