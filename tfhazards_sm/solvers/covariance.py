"""The covariance of a penalized-likelihood fit, put together from its sources."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers.blend import TEMPERATURE
from tfhazards_sm.solvers.dependence import Dependence
from tfhazards_sm.solvers.loop_system import LoopSystem
from tfhazards_sm.solvers.posterior import GROUPS, Covariance, Posterior
from tfhazards_sm.solvers.sample import Dispersion
from tfhazards_sm.solvers.scoring import System


def _scale(system: System) -> Array:
    """Of each parameter of the short block, over that of the user's."""
    effects, found = system.point.problem.sample.effects, np.ones(len(system.short_cov))
    if effects is not None:
        found[: effects.n_columns] = effects.scale
    return found


def _of_loop(system: LoopSystem, dependence: Dependence | None) -> tuple[Array, Array]:
    """The further columns of a root, in the short block and in the long one given it."""
    short, long = system.errors
    if dependence is not None:
        stretch = dependence.along(system, system.errors, system.share_from_data, system.of_height)
        short, long = short @ stretch, long @ stretch
    return short / _scale(system)[:, None], long + system.coupling @ short


def _in_users_terms(system: System) -> Posterior:
    """The covariance, moved from standardized covariates to the user's, with the surface at x = 0."""
    cov, coupling, q = system.short_cov, system.coupling.copy(), system.point.problem.n_columns
    sample, scale = system.point.problem.sample, _scale(system)
    if sample.effects is not None:
        cov = cov / np.outer(scale, scale)
        centers = np.broadcast_to(sample.effects.centers, (len(system.point.b), q))
        coupling[:, :q] = coupling[:, :q] * sample.effects.scale + centers.repeat(
            system.point.problem.rank, 0
        )
    return Posterior(system.point.problem.basis, (cov + cov.T) / 2, coupling, system.factor)


def covariance(
    candidates: Sequence[Callable[[], System]],
    weights: Array,
    gaps: Array,
    dependence: Dependence | None,
    inflation: Array | None,
) -> tuple[Covariance, Dispersion | None]:
    """Of a blend, whose curves lie `gaps` from their mean: within them, and between them.

    Only the `candidates` that weigh something are asked for their systems.
    The dispersion between parts adds an `inflation` to the effects' prior precisions, in the sandwich.
    """
    weights = weights**TEMPERATURE / (weights**TEMPERATURE).sum()  # the posterior's own are not tempered
    heavy = [index for index in np.argsort(-weights) if weights[index] >= 0.03]
    systems = [candidates[index]() for index in heavy]
    parts, found = list(map(_in_users_terms, systems)), None
    influence = None
    if dependence is not None:
        stretch, axes, of_parts, found = dependence.allowance(systems, inflation)
        influence = of_parts if dependence.parts.kind in GROUPS else None
        parts = [replace(part, stretch=stretch, axes=own) for part, own in zip(parts, axes, strict=True)]
    long = gaps.reshape(len(gaps), -1).T * np.sqrt(weights)
    long = long[:, long.any(axis=0)]
    short = np.zeros((len(systems[0].short_cov), long.shape[1]))
    if isinstance(systems[0], LoopSystem):
        short, long = _of_loop(systems[0], dependence)  # a fit with a loop is not blended
    levels = systems[0].levels
    of_levels: tuple[Array | None, Array | None] = (None, None)
    if levels is not None and inflation is not None:
        of_levels = levels.loadings, levels.own * (1 + inflation[-1] / levels.precision[-1])
    shares = weights[heavy] / weights[heavy].sum()
    return Covariance(tuple(parts), shares, short, long, *of_levels, influence), found
