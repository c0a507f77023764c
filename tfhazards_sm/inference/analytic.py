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
from tfhazards_sm.inference.bands import Band, critical_value, largest_standardized, simultaneous_level
from tfhazards_sm.solvers.factors import linearize
from tfhazards_sm.solvers.posterior import Posterior
from tfhazards_sm.solvers.sample import Solution
from tfhazards_sm.solvers.threads import one_blas_thread

DRAWS = 4000


def posterior_of(solution: Solution) -> Posterior:
    if solution.posterior is None:
        raise NotAvailableError(
            "An ADMM fit has no analytic covariance. Use res.bootstrap(), whose result has conf_band() "
            'and conf_int(), or fit with method="reml".'
        )
    return solution.posterior


def layer_errors(
    solution: Solution, rng: np.random.Generator | None = None, batch: int = 256
) -> Iterator[tuple[Array, Array, Array]]:
    """Batches of errors in the effects and both layers: a root of the covariance, or random draws."""
    posterior = posterior_of(solution)
    total = posterior.size if rng is None else DRAWS
    for first in range(0, total, batch):
        count = min(batch, total - first)
        noise = (
            np.eye(posterior.size, count, -first)
            if rng is None
            else rng.standard_normal((count, posterior.size)).T
        )
        effects, log_left, log_right = posterior.deviations(noise)
        yield effects, log_left * solution.left, log_right * solution.right


def parameter_errors(fit: Fit) -> Iterator[Array]:
    """Batches of rows of a root of the covariance of (effects, U, V)."""
    solution, width = fit.solution, fit.width
    for effects, d_left, d_right in layer_errors(solution):
        du, dv = linearize(solution.left, solution.right, d_left, d_right)
        yield np.hstack([effects, du.reshape(len(du), -1), dv.reshape(len(dv), -1) / width])


def _surface_variance(solution: Solution) -> Array:
    """The variance of each cell, from the layers' covariances: far quicker than cell by cell."""
    left, right = solution.left, solution.right
    (m, r), p = left.shape, len(right)
    of_left, of_right, between = np.zeros((m, r, r)), np.zeros((p, r, r)), np.zeros((m * r, p * r))
    for _, d_left, d_right in layer_errors(solution):
        of_left += np.einsum("nja,njb->jab", d_left, d_left)
        of_right += np.einsum("nka,nkb->kab", d_right, d_right)
        between += d_left.reshape(-1, m * r).T @ d_right.reshape(-1, p * r)
    variance = np.einsum("jab,ka,kb->jk", of_left, right, right) + np.einsum(
        "kab,ja,jb->jk", of_right, left, left
    )
    return np.maximum(
        variance + 2 * np.einsum("jakb,ka,jb->jk", between.reshape(m, r, p, r), right, left), 0.0
    )


@one_blas_thread()
def conf_band(
    fit: Fit, what: str, alpha: float, simultaneous: bool, seed: Seed, freedom: float | None
) -> pd.DataFrame:
    solution, width, band = fit.solution, fit.width, Band(fit, what, alpha)
    left, right = solution.left, solution.right
    scale = np.where(band.positive, band.estimate, 1.0) * (1.0 if what == "arrival" else width)

    def errors(rng: np.random.Generator | None) -> Iterator[Array]:
        for _, d_left, d_right in layer_errors(solution, rng, int(np.clip(2e6 // len(scale), 1, 256))):
            if what == "hazard":
                change = d_left @ right.T + left @ d_right.transpose(0, 2, 1)
            else:
                change = linearize(left, right, d_left, d_right)[what == "duration"]
            yield change.reshape(len(change), -1) / scale

    if what == "hazard":
        spread = np.sqrt(_surface_variance(solution)).ravel() / scale
    else:
        spread = np.sqrt(sum((batch**2).sum(axis=0) for batch in errors(None)))
    if simultaneous:
        largest = np.concatenate(
            [largest_standardized(b, spread) for b in errors(np.random.default_rng(seed))]
        )
        alpha = simultaneous_level(largest, alpha, "linear")
    critical = critical_value(alpha, freedom)
    return band.frame(-critical * spread, critical * spread)
