"""The paper's log-likelihood, sum(D log H - T H), in the parameters that users see.

The parameters are the effects beta, then U and V row by row. H = U V' is per unit of the
wait, and with covariates T is weighted by each call's exp(x'beta).
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import NotAvailableError, TFHazardsError
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.grid.risk import Risk


def table_loglike(events: Array, exposure: Array, hazard: Array) -> float:
    """Minus infinity if there is an event where the hazard is not positive."""
    seen = events > 0
    if not (hazard[seen] > 0).all():
        return -np.inf
    return float(events[seen] @ np.log(hazard[seen]) - np.vdot(exposure, hazard))


def unpack(params: ArrayLike, data: GriddedData, rank: int) -> tuple[Array, Array, Array]:
    values, (m, p), n_effects = np.asarray(params, dtype=float), data.table.grid.shape, len(data.effect_names)
    if values.shape != (n_effects + (m + p) * rank,):
        raise TFHazardsError(
            f"params must hold {n_effects} effects, then U ({m} x {rank}) and V ({p} x {rank}) row by row; "
            f"its shape is {values.shape}."
        )
    beta, u, v = np.split(values, [n_effects, n_effects + m * rank])
    return beta, u.reshape(m, rank), v.reshape(p, rank)


class Likelihood:
    """The likelihood at fixed effects."""

    def __init__(self, data: GriddedData, beta: Array) -> None:
        self.events, self.width, self.risk = data.table.counts, data.table.grid.duration.width, None
        self.exposure, self.linear = data.table.time * self.width, 0.0
        if data.has_covariates:
            spells = data.spells_for("A likelihood with covariates").pieces
            self.risk = Risk(spells, beta)
            self.exposure = np.maximum(self.risk.exposure(), 0.0) * self.width
            self.linear = float((spells.weights * spells.event) @ self.risk.linear_at_end())

    def value(self, hazard: Array) -> float:
        return table_loglike(self.events, self.exposure, hazard) + self.linear

    def _events_over(self, values: Array) -> Array:
        return np.divide(self.events, values, out=np.zeros_like(values), where=self.events > 0)

    def score(self, u: Array, v: Array) -> Array:
        hazard = u @ v.T
        slope = self._events_over(hazard) - self.exposure
        effects = [score.sum() for score in self.risk.scores(hazard * self.width)] if self.risk else []
        if self.risk is not None and (levels := self.risk.spells.prior and self.risk.spells.prior.levels):
            spells = self.risk.spells
            assert spells.level is not None
            residuals = spells.weights * (spells.event - self.risk.expected(hazard * self.width))
            effects += np.bincount(spells.level, residuals, levels + 1)[1:].tolist()
        return np.concatenate([effects, (slope @ v).ravel(), (slope.T @ u).ravel()])

    def hessian(self, u: Array, v: Array) -> Array:
        if self.risk is not None and self.risk.spells.level is not None:
            raise NotAvailableError(
                "With frailty(), the Hessian is not formed, as the levels may be very many. For the "
                "covariance, use res.cov_params()."
            )
        hazard = u @ v.T
        slope, bend = self._events_over(hazard) - self.exposure, self._events_over(hazard**2)
        uu = linalg.block_diag(*np.einsum("jk,ka,kb->jab", -bend, v, v))
        vv = linalg.block_diag(*np.einsum("jk,ja,jb->kab", -bend, u, u))
        uv = np.kron(slope, np.eye(u.shape[1])) - np.einsum("jk,ka,jb->jakb", bend, v, u).reshape(
            u.size, v.size
        )
        factors = np.block([[uu, uv], [uv.T, vv]])
        if self.risk is None or not self.risk.x.shape[1]:
            return factors
        information, tables = self.risk.derivatives(hazard * self.width)
        cross = -self.width * np.array(
            [np.r_[(table @ v).ravel(), (table.T @ u).ravel()] for table in tables]
        )
        return np.block([[-information, cross], [cross.T, factors]])
