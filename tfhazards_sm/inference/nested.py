"""The likelihood-ratio test between two fits, one inside the other."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError, NotAvailableError, warn
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.grid.risk import Risk
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.solvers.sample import Sample
from tfhazards_sm.solvers.solve import solve
from tfhazards_sm.solvers.threads import one_blas_thread

WAVES = 4
_INSTEAD = "To compare any fits, use tfh.compare(..., data=)."


def _outside(columns: Array, span: Array) -> Array:
    """A basis, of unit variance, for what `columns` hold beyond a constant and `span`."""
    columns, span = ((x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-300) for x in (columns, span))
    rest = columns - span @ np.linalg.lstsq(span, columns, rcond=None)[0]
    basis, sizes, _ = np.linalg.svd(rest / np.sqrt(len(rest)), full_matrices=False)
    return basis[:, sizes > 1e-6] * np.sqrt(len(rest))


def _check_nested(full: Fit, small: Fit, one: Spells, other: Spells) -> None:
    edges, p = [fit.grid.duration.edges for fit in (full, small)], one.shape[1]
    if full.table.nobs == small.table.nobs and not np.array_equal(edges[0], edges[1]):
        raise DataError(
            f"The fits have different duration axes, so neither lies inside the other. {_INSTEAD}"
        )
    rows = [
        [s.cell % p, s.fraction, s.event, s.weights, 0 * s.cell if s.entry_cell is None else s.entry_cell % p]
        for s in (one, other)
    ]
    if len(one) != len(other) or not np.allclose(rows[0], rows[1]):
        raise DataError(
            f"The fits are of different rows: {full.table.nobs:,} with {full.table.counts.sum():,.0f} "
            f"events, and {small.table.nobs:,} with {small.table.counts.sum():,.0f}. Fit both to the same "
            "rows, in the same order: a missing value drops a row only from the fit that uses it."
        )
    if full.settings.rank != small.settings.rank or "admm" in (full.settings.method, small.settings.method):
        raise NotAvailableError("The test needs two REML fits of one rank. For the rank, use res.scree().")
    offsets = [np.zeros(1) if s.offset is None else s.offset for s in (one, other)]
    varying = [fit.data.reader.design.varying for fit in (full, small)]
    if (
        (other.shape[0] > 1 and not np.array_equal(one.cell, other.cell))
        or not np.allclose(offsets[0], offsets[1])
        or any(n not in varying[0] or len(k) != len(varying[0][n][1]) for n, (_, k) in varying[1].items())
        or _outside(other.x, one.x).shape[1]
    ):
        raise DataError(f"The restricted fit has a term or an axis that this one lacks. {_INSTEAD}")


def _as_waves(spells: Spells, cyclic: bool) -> Spells:
    """The same rows with no second time scale, and its slowest waves as covariates."""
    (m, p), order = spells.shape, np.arange(WAVES)
    place = np.pi * (np.arange(m)[:, None] + 0.5) / m
    waves = (
        np.cos((order // 2 + 1) * 2 * place + order % 2 * np.pi / 2)
        if cyclic
        else np.cos((order + 1) * place)
    )
    added = _outside(waves.round(12)[spells.cell // p], spells.x)
    return replace(
        spells,
        shape=(1, p),
        cell=spells.cell % p,
        entry_cell=None if spells.entry_cell is None else spells.entry_cell % p,
        x=np.column_stack([spells.x, added]),
        curves=None
        if spells.curves is None
        else np.column_stack([spells.curves, np.ones((p, added.shape[1]))]),
    )


@one_blas_thread()
def lr_test(full: Fit, small: Fit) -> tuple[float, float, int]:
    one, other = (fit.data.spells_for("compare_lr_test").pieces for fit in (full, small))
    _check_nested(full, small, one, other)
    dispersion, days = 1.0, full.solution.day_effects
    if one.shape != other.shape:
        one, dispersion = _as_waves(one, full.settings.cyclic), max(days.arrival, 1.0) if days else 1.0
    df = one.x.shape[1] - other.x.shape[1]
    if df < 1:
        raise DataError(
            "This fit has no term that the restricted one lacks. Call the test on the larger fit."
        )
    if full.n_groups:
        warn("The likelihood ratio does not allow for clusters. wald_test_terms() does.")
    settings = replace(
        small.settings,
        local_lambdas=full.settings.local_lambdas,
        smoothing=tuple(full.solution.smoothing),
        scales=full.solution.scales,
        by_day=False,
    )
    loglike = []
    for spells in (one, other):
        solution = solve(Sample.of(spells), settings)
        loglike.append(spells.weights @ Risk(spells, solution.effects).loglike(solution.hazard))
    statistic = max(2 * float(loglike[0] - loglike[1]), 0.0) / dispersion
    return statistic, float(special.chdtrc(df, statistic)), df
