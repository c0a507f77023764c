"""Standard errors and bands from the posterior covariance, by the delta method.

Everything is a sum over the columns of a square root of the covariance, taken a few at a
time, so no matrix of size (m + p)^2 is formed unless it is asked for.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Seed
from tfhazards_sm.errors import NotAvailableError
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.inference.bands import Band, largest_standardized, simultaneous_level
from tfhazards_sm.quantities.scales import critical_value
from tfhazards_sm.solvers.factors import linearize
from tfhazards_sm.solvers.posterior import Covariance
from tfhazards_sm.solvers.sample import Solution
from tfhazards_sm.solvers.threads import one_blas_thread

DRAWS = 4000
MANY_CELLS = 50_000
APART = 0.2  # neighbours that differ by less, in standard errors, barely change the largest error


def posterior_of(solution: Solution) -> Covariance:
    if solution.posterior is None:
        raise NotAvailableError(
            "An ADMM fit has no analytic covariance. Use res.bootstrap(), whose result has conf_int(), "
            'conf_band(), get_prediction() and get_standardized(), or fit with method="reml".'
        )
    return solution.posterior


def layer_errors(
    solution: Solution, rng: np.random.Generator | None = None, batch: int = 256
) -> Iterator[tuple[Array, Array, Array]]:
    """Batches of errors in the effects and both layers: a root of the covariance, or random draws."""
    posterior = posterior_of(solution)
    sizes = np.diff(np.r_[0:DRAWS:batch, DRAWS])
    batches = posterior.root(batch) if rng is None else (posterior.draws(rng, size) for size in sizes)
    for effects, log_left, log_right in batches:
        yield effects, log_left * solution.left, log_right * solution.right


def parameter_errors(fit: Fit) -> Iterator[Array]:
    """Batches of rows of a root of the covariance of (effects, U, V), but for the `own_variances`."""
    solution, width, posterior = fit.solution, fit.width, posterior_of(fit.solution)
    for effects, d_left, d_right in layer_errors(solution):
        du, dv = linearize(solution.left, solution.right, d_left, d_right, fit.factor_weights)
        yield np.hstack(
            [posterior.with_levels(effects), du.reshape(len(du), -1), dv.reshape(len(dv), -1) / width]
        )


def own_variances(fit: Fit) -> Array:
    """Of each parameter's error that no other shares. Only a frailty's levels have any."""
    posterior, found = posterior_of(fit.solution), np.zeros(len(fit.params))
    if posterior.own is not None:
        found[posterior.n_columns : len(fit.solution.effects)] = posterior.own
    return found


def _surface_variance(solution: Solution) -> Array:
    """The variance of each cell, from the layers' covariances: far quicker than cell by cell."""
    left, right = solution.left, solution.right
    (m, r), p = left.shape, len(right)
    of_left, of_right, between = np.zeros((m, r, r)), np.zeros((p, r, r)), np.zeros((m * r, p * r))
    for _, d_left, d_right in layer_errors(solution):
        of_right += np.einsum("nka,nkb->kab", d_right, d_right)
        if d_left.any():  # most columns move the duration curves alone
            of_left += np.einsum("nja,njb->jab", d_left, d_left)
            between += d_left.reshape(-1, m * r).T @ d_right.reshape(-1, p * r)
    variance = np.einsum("jab,ka,kb->jk", of_left, right, right) + np.einsum(
        "kab,ja,jb->jk", of_right, left, left
    )
    return np.maximum(
        variance + 2 * np.einsum("jakb,ka,jb->jk", between.reshape(m, r, p, r), right, left), 0.0
    )


def _surface_errors(left: Array, right: Array, d_left: Array, d_right: Array) -> Array:
    both = np.concatenate([np.broadcast_to(right, d_right.shape), d_right], axis=2).transpose(0, 2, 1)
    return np.concatenate([d_left, np.broadcast_to(left, d_left.shape)], axis=2) @ both


def _largest_on_surface(solution: Solution, spread: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Each draw's largest error in standard errors. On a large grid, rows and columns whose errors
    are nearly their neighbours' are passed over."""
    # The surface at covariates of 0 may be too small for single precision, which is quicker.
    level = solution.right.max()
    left, right, spread = solution.left, solution.right / level, np.maximum(spread / level, 1e-30)
    rows, columns = (np.arange(size) for size in spread.shape)
    if spread.size > MANY_CELLS:
        _, d_left, d_right = next(layer_errors(solution, rng, 64))
        kept = []
        for axis, (along, across) in enumerate([(rows, columns), (columns, rows)]):
            few = across[:: -(-len(across) // 12)]
            j, k = (few, along) if axis else (along, few)
            errors = (
                _surface_errors(left[j], right[k], d_left[:, j], d_right[:, k] / level) / spread[np.ix_(j, k)]
            )
            steps = np.sqrt((np.diff(errors, axis=axis + 1) ** 2).mean(axis=0)).max(axis=1 - axis)
            kept.append(
                np.union1d(np.flatnonzero(np.diff(np.cumsum(steps) // APART, prepend=-1)), along[[0, -1]])
            )
        rows, columns = kept
    precision = np.float32 if spread.size > MANY_CELLS else float
    left, right, inverse = (
        a.astype(precision) for a in (left[rows], right[columns], 1 / spread[np.ix_(rows, columns)])
    )
    step = max(MANY_CELLS // inverse.size, 1)
    for _, d_left, d_right in layer_errors(solution, rng):
        d_left, d_right = d_left[:, rows].astype(precision), (d_right[:, columns] / level).astype(precision)
        for first in range(0, len(d_left), step):
            errors = _surface_errors(left, right, d_left[first : first + step], d_right[first : first + step])
            errors *= inverse
            yield np.abs(errors, out=errors).max(axis=(1, 2)).astype(float)


@one_blas_thread()
def conf_band(
    fit: Fit, what: str, alpha: float, simultaneous: bool, seed: Seed, freedom: float | None
) -> pd.DataFrame:
    solution, band = fit.solution, Band(fit, what, alpha)

    def errors(rng: np.random.Generator | None) -> Iterator[Array]:
        for d_beta, d_left, d_right in layer_errors(solution, rng):
            if band.curve:
                yield band.curve.at(d_beta)
                continue
            changes = linearize(solution.left, solution.right, d_left, d_right, fit.factor_weights)
            yield changes[what == "duration"].reshape(len(d_left), -1)

    if band.curve:
        spread = band.curve.standard_errors(posterior_of(solution).effects_cov)
    elif what == "hazard":
        spread = np.sqrt(_surface_variance(solution))
    else:
        spread = np.sqrt(sum((batch**2).sum(axis=0) for batch in errors(None)))
    if simultaneous:
        rng = np.random.default_rng(seed)
        largest = (
            _largest_on_surface(solution, spread, rng)
            if what == "hazard"
            else (largest_standardized(batch, spread) for batch in errors(rng))
        )
        alpha = simultaneous_level(np.concatenate(list(largest)), alpha, "linear")
    scale = np.where(band.positive, band.estimate, 1.0) * (
        fit.width if what in ("duration", "hazard") else 1.0
    )
    half = critical_value(alpha, freedom) * spread.ravel() / scale
    return band.frame(-half, half)
