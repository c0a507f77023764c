"""The one way in to both solvers."""

from __future__ import annotations

from typing import Any

import numpy as np

from tfhazards_sm.errors import DataError
from tfhazards_sm.solvers.admm import fit_admm
from tfhazards_sm.solvers.reml import fit_reml
from tfhazards_sm.solvers.sample import Sample, Settings, Solution
from tfhazards_sm.solvers.threads import one_blas_thread


def solve(sample: Sample, settings: Settings, start: Any = None) -> Solution:
    """Fit the surface; `start` is the `state` of a solution with the same settings, or a fit's `Layers`."""
    m, p = sample.events.shape
    if not sample.events.any():
        raise DataError(
            "There are no events on the grid: every row is censored. Check the status in Surv(), "
            "and the start and stop of dur()."
        )
    if settings.rank > min(m, p):
        raise DataError(
            f"rank={settings.rank} is above the size of the {m} x {p} grid: the most is {min(m, p)}."
        )
    solver = fit_reml if settings.method == "reml" else fit_admm
    # A trial step may overflow; it is then halved.
    with one_blas_thread(), np.errstate(over="ignore", under="ignore", invalid="ignore"):
        try:
            solution = solver(sample.divided(settings.design_effect), settings, start)
            if np.isfinite(solution.hazard).all():
                return solution
        except np.linalg.LinAlgError:
            pass
    raise DataError(
        "The fit broke down numerically: the data hold too little for this model. Try more "
        "smoothing, wider bins, a lower rank or fewer covariates."
    )
