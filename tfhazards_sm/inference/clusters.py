"""Groups of calls that are not independent, and the covariance that allows for them."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError, NotAvailableError, first_bad
from tfhazards_sm.inference.analytic import posterior_of
from tfhazards_sm.solvers.sample import Solution

if TYPE_CHECKING:
    from tfhazards_sm.model import TFHazards


def cluster_codes(model: TFHazards, groups: Any, purpose: str) -> tuple[Array, int]:
    """Each spell's cluster, numbered from 0, and the number of clusters."""
    spells = model._spells(purpose)
    if isinstance(groups, str):
        if groups != "day":
            raise DataError(
                f'groups must be "day" or one label a row, such as calls[{groups!r}]; '
                f"got the text {groups!r}."
            )
        if spells.day is None:
            raise DataError(
                'groups="day" needs dates, and the arrival term has none that are certain. Pass one label '
                "a row instead, such as a column of dates."
            )
        labels = pd.Series(spells.day)
    else:
        model._row_index("Grouping by labels")
        assert model._parts.source_rows is not None
        labels = model._parts.source_rows.labels(groups, "groups").rename("groups")
        if labels.isna().any():
            raise first_bad(labels, labels.isna(), "every call used needs a label.")
    codes, distinct = pd.factorize(labels, sort=True)
    if len(distinct) < 2:
        raise DataError(f"{purpose} needs at least two groups, and all the calls are in one.")
    return codes, len(distinct)


def cluster_robust(model: TFHazards, solution: Solution, groups: Any) -> tuple[Solution, int]:
    """Give the effects a sandwich covariance, from each cluster's influence on them."""
    posterior = posterior_of(solution)
    if not posterior.n_effects:
        raise NotAvailableError(
            'cov_type="cluster" applies to the effects of covariates, and the formula has none. '
            "For the surface, use res.bootstrap(groups=...)."
        )
    codes, count = cluster_codes(model, groups, "A cluster-robust covariance")
    spells, hazard = model._spells("A cluster-robust covariance"), solution.hazard
    left, right = solution.left, solution.right
    risk = np.exp(spells.x @ solution.effects)
    residual = spells.event - risk * spells.integrate(hazard)
    sums = []
    # A call's influence on an effect is its score along that effect's column of the covariance.
    for on_effects, on_left, on_right in zip(*posterior.with_effects(), strict=True):
        change = (left * on_left) @ right.T + left @ (right * on_right).T
        through_surface = spells.event * (change / hazard).ravel()[spells.cell] - risk * spells.integrate(
            change
        )
        sums.append(
            np.bincount(codes, spells.weights * (residual * (spells.x @ on_effects) + through_surface))
        )
    cov = np.atleast_2d(np.cov(sums)) * count
    return replace(solution, posterior=posterior.replacing_effects_cov(cov)), count
