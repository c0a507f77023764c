"""The likelihood-ratio test between two fits, one inside the other."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError, NotAvailableError
from tfhazards_sm.fit.records import Fit, lost_to_blanks
from tfhazards_sm.grid.risk import Risk
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.inference.joint import dispersions
from tfhazards_sm.solvers.sample import Sample, Solution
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


def _same_rows(one: Spells, other: Spells) -> bool:
    p = one.shape[1]
    rows = [
        [s.cell % p, s.fraction, s.event, s.weights, 0 * s.cell if s.entry_cell is None else s.entry_cell % p]
        for s in (one, other)
    ]
    return len(one) == len(other) and np.allclose(rows[0], rows[1])


def _different_rows(full: Fit, small: Fit) -> DataError:
    one, other = (fit.data.census for fit in (full, small))
    assert one is not None
    assert other is not None
    if one.weighted != other.weighted:
        return DataError("One fit has sampling weights and the other has none. Give both the same.")
    return DataError(
        f"The fits are of different rows: {one.rows:,} with {one.events:,.0f} events, and "
        f"{other.rows:,} with {other.events:,.0f}."
        + lost_to_blanks({"this fit": full.data, "the restricted fit": small.data})
        + " Fit both to the same rows, in the same order and with the same weights."
    )


def _by_name(full: Fit, small: Fit, one: Spells) -> Spells:
    """The restricted fit's spells, made from the full one's: those of a Dask frame are merged rows."""
    margins = [[t.sum(axis=0) for t in (fit.table.counts, fit.table.time)] for fit in (full, small)]
    if not np.allclose(margins[0], margins[1]):
        raise _different_rows(full, small)
    names, pooled = full.data.effect_names, small.grid.shape[0] == 1
    if not set(small.data.effect_names) <= set(names) or not (pooled or small.grid == full.grid):
        raise NotAvailableError(
            "With Dask, the restricted fit's axes and columns must be among this one's, under the same names."
        )
    columns = full.data.reader.design.sources[[names.index(name) for name in small.data.effect_names]]
    other = replace(one, x=one.x[:, columns], source=None, curves=None)
    return other.pooled() if pooled else other


def _check_penalized(full: Fit, small: Fit) -> None:
    one, other = (fit.data.effect_names[fit.data.reader.design.n_free :] for fit in (full, small))
    if set(one) != set(other):
        raise NotAvailableError(
            "The fits differ in their penalized terms, for which the likelihood ratio is no chi-square. "
            f"res.smooth_terms tests whether each such term matters, bends or changes. {_INSTEAD}"
        )


def _nested_spells(full: Fit, small: Fit) -> tuple[Spells, Spells]:
    """Those of both fits, once the small one is known to lie inside the full one."""
    one, other = (fit.data.spells_for("compare_lr_test") for fit in (full, small))
    if not np.array_equal(full.grid.duration.edges, small.grid.duration.edges):
        if full.table.nobs != small.table.nobs:
            raise _different_rows(full, small)
        raise DataError(
            f"The fits have different duration axes, so neither lies inside the other. {_INSTEAD}"
        )
    _check_penalized(full, small)
    if full.data.source_rows is None or small.data.source_rows is None:
        other = _by_name(full, small, one)
    if not _same_rows(one, other):
        raise _different_rows(full, small)
    if full.settings.rank != small.settings.rank or "admm" in (full.settings.method, small.settings.method):
        raise NotAvailableError("The test needs two REML fits of one rank. For the rank, use res.scree().")
    offsets = [np.zeros(1) if s.offset is None else s.offset for s in (one, other)]
    varying = [fit.data.reader.design.varying for fit in (full, small)]
    if (
        (other.shape[0] > 1 and not np.array_equal(one.cell, other.cell))
        or not np.allclose(offsets[0], offsets[1])
        or any(n not in varying[0] or len(k) != len(varying[0][n][1]) for n, (_, k) in varying[1].items())
        or _outside(other.x[:, : other.n_plain], one.x[:, : one.n_plain]).shape[1]
    ):
        raise DataError(f"The restricted fit has a term or an axis that this one lacks. {_INSTEAD}")
    return one, replace(other, continued=one.continued)


def _as_waves(spells: Spells, cyclic: bool) -> Spells:
    """The same rows with no second time scale, and its slowest waves as covariates."""
    (m, p), order = spells.shape, np.arange(WAVES)
    place = np.pi * (np.arange(m)[:, None] + 0.5) / m
    waves = (
        np.cos((order // 2 + 1) * 2 * place + order % 2 * np.pi / 2)
        if cyclic
        else np.cos((order + 1) * place)
    )
    added = _outside(waves.round(12)[spells.cell // p], spells.x[:, : spells.n_plain])
    spells, count = replace(spells.pooled(), x=np.column_stack([added, spells.x])), added.shape[1]
    if spells.curves is None or spells.source is None:
        return spells
    curves = np.column_stack([np.ones((p, count)), spells.curves])
    return replace(spells, source=np.r_[:count, spells.source + count], curves=curves)


def _tested(one: Spells, other: Spells) -> Array:
    """Contrasts of the full fit's effects, which are 0 in the restricted fit."""

    def centred(spells: Spells) -> Array:
        x = spells.at_exits(spells.x)[:, : spells.n_free]
        return x - x.mean(axis=0)

    full, small = centred(one), centred(other)
    scale = np.maximum(full.std(axis=0), 1e-300)
    allowed = np.linalg.lstsq(full / scale, small / np.maximum(small.std(axis=0), 1e-300), rcond=None)[0]
    contrasts = np.linalg.svd(allowed)[0][:, small.shape[1] :].T * scale
    return np.pad(contrasts, [(0, 0), (0, len(one.steps.source) - len(scale))])


def _objective(spells: Spells, solution: Solution, design_effect: float) -> float:
    """The log-likelihood, less the penalty on the effects."""
    pieces, effects = spells.pieces, solution.effects
    value = pieces.weights @ Risk(pieces, effects).loglike(solution.hazard) / design_effect
    if spells.prior and solution.shrinkage:
        value -= spells.prior.precisions(solution.shrinkage.precision, len(effects)) @ effects**2 / 2
    return float(value)


@one_blas_thread()
def lr_test(full: Fit, small: Fit) -> tuple[float, float, int]:
    one, other = _nested_spells(full, small)
    if one.shape != other.shape:
        one = _as_waves(one, full.settings.cyclic)
    df = one.n_free - other.n_free
    if df < 1:
        raise DataError(
            "This fit has no term that the restricted one lacks. Call the test on the larger fit."
        )
    settings = replace(
        small.settings,
        local_lambdas=full.settings.local_lambdas,
        smoothing=tuple(full.solution.smoothing),
        scales=full.solution.scales,
        shrinkage=full.precisions,
        period=None,
        loop=full.solution.loop,
        design_effect=full.settings.design_effect,
        widening=df**-0.5,  # less is needed, as the test rests on the mean of so many variances
    )
    larger = solve(Sample.of(one), replace(settings, parts=full.settings.parts))
    smaller = solve(Sample.of(other), replace(settings, parts=None))
    gain = _objective(one, larger, settings.design_effect) - _objective(
        other, smaller, settings.design_effect
    )
    statistic = max(2 * gain, 0.0)
    if larger.dispersion is not None:
        # Scaled and shifted to the mean and the variance of a chi-square (Asparouhov and Muthen).
        found = dispersions(larger, _tested(one, other))
        statistic = max(float(df + (statistic - found.sum()) * np.sqrt(df / (found @ found))), 0.0)
    return statistic, float(special.chdtrc(df, statistic)), df
