"""Groups of calls that are not independent, and the covariance that allows for them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, PerRow
from tfhazards_sm.errors import DataError, NotAvailableError, first_bad
from tfhazards_sm.fit.records import Fit, GriddedData
from tfhazards_sm.grid.risk import Risk
from tfhazards_sm.inference.analytic import posterior_of


def cluster_codes(data: GriddedData, groups: PerRow, purpose: str) -> tuple[Array, int]:
    """Each spell's cluster, numbered from 0, and the number of clusters."""
    spells = data.spells_for(purpose)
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
        labels = data.rows_for("Grouping by labels").values(groups, "groups").rename("groups")
        if labels.isna().any():
            raise first_bad(labels, labels.isna(), "every row used needs a label.")
    codes, distinct = pd.factorize(labels, sort=True)
    if len(distinct) < 2:
        raise DataError(f"{purpose} needs at least two groups, and all the rows are in one.")
    return codes, len(distinct)


def cluster_robust(fit: Fit, groups: PerRow) -> Fit:
    """Give the effects a sandwich covariance, from each cluster's influence on them."""
    data, solution = fit.data, fit.solution
    posterior = posterior_of(solution)
    if not len(solution.effects):
        raise NotAvailableError(
            'cov_type="cluster" applies to the effects of covariates, and the formula has none. '
            "For the surface, use res.bootstrap(groups=...)."
        )
    codes, count = cluster_codes(data, groups, "A cluster-robust covariance")
    spells, hazard = data.spells_for("A cluster-robust covariance").pieces, solution.hazard
    codes = codes.repeat(len(spells) // len(codes))
    left, right = solution.left, solution.right
    risk, sums = Risk(spells, solution.effects), []
    scores = np.array([np.bincount(codes, score) for score in risk.scores(hazard)])
    # A call's influence on an effect is its score along that effect's column of the covariance.
    for on_effects, on_left, on_right in zip(*posterior.parts[0].with_effects(), strict=True):
        change = (left * on_left) @ right.T + left @ (right * on_right).T
        through_surface = spells.event * (change / hazard).ravel()[spells.cell] - risk.expected(change)
        sums.append(on_effects @ scores + np.bincount(codes, spells.weights * through_surface))
    cov = np.atleast_2d(np.cov(sums)) * count
    return replace(
        fit, solution=replace(solution, posterior=posterior.replacing_effects_cov(cov)), n_groups=count
    )
