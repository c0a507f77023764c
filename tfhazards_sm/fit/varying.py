"""tv(x): an effect that is a natural cubic spline in the duration."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from tfhazards_sm._typing import Array
from tfhazards_sm.fit.bases import step_means, steps_of
from tfhazards_sm.formula.checks import MOST_COLUMNS
from tfhazards_sm.formula.design import Design
from tfhazards_sm.formula.parse import Formula
from tfhazards_sm.grid.table import EventTable

STEPS = 100


def _knots(events: Array, count: int) -> Array:
    """Bins at even quantiles of the events, from 5% to 95%, moved apart where they tie."""
    bins = np.flatnonzero(events)
    places = np.searchsorted(np.cumsum(events[bins]) / events.sum(), np.linspace(0.05, 0.95, count))
    steps = np.arange(count)
    return bins[np.minimum(np.maximum.accumulate(places - steps), len(bins) - count) + steps]


def _basis(middles: Array, knots: Array) -> Array:
    """The splines that are 1 at one knot and 0 at the others, and straight beyond the ends."""
    spline, inside = (
        CubicSpline(knots, np.eye(len(knots)), bc_type="natural"),
        np.clip(middles, knots[0], knots[-1]),
    )
    return spline(inside) + spline(inside, 1) * (middles - inside)[:, None]


def with_varying(
    design: Design, formula: Formula, freedom: dict[str, int], table: EventTable, in_steps: bool
) -> Design:
    """Repeat each column of a tv() term once for each knot, so that its coefficients are its values there.

    With `in_steps`, the curves are level over short runs of bins, so that fine bins cost no more.
    """
    edges, events = table.grid.duration.edges, table.counts.sum(axis=0)
    middles = np.maximum(edges[1:] + edges[:-1], 0.0) / 2
    places = middles
    if in_steps and events.any():
        step = steps_of(events, STEPS)
        places = step_means(middles, events, step)[step]
    names, terms, source, curves, varying = list[str](), [], [], [], {}
    for column, (name, term) in enumerate(zip(design.names, design.terms, strict=True)):
        basis, own = np.ones((len(middles), 1)), [name]
        if term in freedom:
            if np.count_nonzero(events) < freedom[term]:
                raise formula.error(
                    f"tv({term}) has df={freedom[term]}, but only {np.count_nonzero(events)} duration bins "
                    "hold events. Lower df, or use narrower bins.",
                    "tv",
                )
            knots = middles[_knots(events, freedom[term])]
            varying[f"tv({name})"] = (list(range(len(names), len(names) + len(knots))), knots.tolist())
            basis, own, term = (
                _basis(places, knots),
                [f"tv({name})[{i}]" for i in range(len(knots))],
                f"tv({term})",
            )
        names += own
        terms += [term] * len(own)
        source += [column] * len(own)
        curves.append(basis)
        if len(names) > MOST_COLUMNS:
            raise formula.error(
                f"With tv(), the covariates make over the limit of {MOST_COLUMNS} columns.", "tv"
            )
    return replace(
        design, names=names, terms=terms, varying=varying, source=np.array(source), curves=np.hstack(curves)
    )
