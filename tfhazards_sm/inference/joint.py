"""Tests of several effects at once, whose covariance rests on the independent parts."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from tfhazards_sm._typing import Array
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.inference.analytic import posterior_of
from tfhazards_sm.solvers.dependence import f_over_chi2
from tfhazards_sm.solvers.sample import Solution

POOLING = 5  # degrees of freedom that each further contrast uses up


def _covariances(solution: Solution) -> tuple[Array, Array]:
    """Of the effects: as the fit has it, and if rows were independent."""
    posterior = posterior_of(solution)
    return posterior.effects_cov, posterior.independent.effects_cov


def dispersions(solution: Solution, contrasts: Array) -> Array:
    """Rao and Scott's: the eigenvalues of the one covariance over the other."""
    return linalg.eigvalsh(*(contrasts @ cov @ contrasts.T for cov in _covariances(solution)))


def pooled_covariance(fit: Fit, contrasts: Array) -> Array | None:
    """That of the effects, with the contrasts' dispersions drawn toward their mean; None if not needed.

    Wald's test inverts the covariance, and so trusts most the directions that noise has made too small.
    """
    measured = fit.solution.dispersion
    if measured is None or not fit.settings.widening or len(contrasts) < 2 or not contrasts.any():
        return None
    own, independent = _covariances(fit.solution)
    scale = np.sqrt(independent.diagonal())
    basis = linalg.orth((contrasts * scale).T).T / scale  # without any that repeat the others
    others = len(basis) - 1
    found = linalg.eigvalsh(basis @ own @ basis.T, basis @ independent @ basis.T)
    # The ends of a tv() curve rest on few events, and the same parts sway all its contrasts.
    of_curves = any(contrasts[:, columns].any() for columns, _ in fit.data.reader.design.varying.values())
    share = min(POOLING * (2 if of_curves else 1) * others / measured.freedom - 0.1, 1.0)
    if share <= 0 or found[-1] < 1.5 * found[0]:
        return None
    mean = found.mean()
    if not of_curves:  # each variance was widened as by t, but their mean needs only the widening of F
        freedom = max(measured.freedom, measured.parts / 4)
        given, needed = f_over_chi2(1, freedom), f_over_chi2(len(found), len(found) * freedom)
        mean = max(mean * needed / given, found[0])
    return own + share * (mean * independent - own)


def quadratic(values: Array, cov: Array) -> tuple[float, int]:
    """The chi-square statistic, and its degrees of freedom."""
    scale = np.sqrt(np.maximum(cov.diagonal(), 1e-300))
    sizes, axes = np.linalg.eigh(cov / np.outer(scale, scale))
    kept = sizes > 1e-9
    return float((((values / scale) @ axes[:, kept]) ** 2 / sizes[kept]).sum()), int(kept.sum())


def wald(fit: Fit, contrasts: Array) -> tuple[float, int]:
    """Of the covariates' effects."""
    pooled = pooled_covariance(fit, contrasts)
    cov = posterior_of(fit.solution).effects_cov if pooled is None else pooled
    return quadratic(contrasts @ fit.solution.effects[: len(cov)], contrasts @ cov @ contrasts.T)
