"""What a solver takes and what it returns."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tfhazards_sm._typing import (
    Array,
    Lambdas,
)
from tfhazards_sm.errors import DataError
from tfhazards_sm.grid.risk import Risk
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.solvers.posterior import Covariance
from tfhazards_sm.solvers.smoothing import Fixed, Scales


class Effects:
    """The part of the likelihood that depends on proportional effects.

    The covariates are standardized here, so that neither their origin nor their unit
    affects a fit; `gamma` stands for effects on that scale.
    """

    def __init__(self, spells: Spells) -> None:
        columns = [*spells.x.T, *([] if spells.offset is None else [spells.offset])]
        few_patterns = all(len(np.unique(column[:2000])) <= 50 for column in columns)
        spells = replace(spells.pieces.ungrouped(), count=None)
        self.spells = spells.collapsed() if few_patterns else spells
        self.weight = self.spells.weights
        calls = self.weight if self.spells.calls is None else self.spells.calls
        self.center = calls @ self.spells.x / calls.sum()
        self.z = np.subtract(self.spells.x, self.center, order="C")
        self.scale = np.sqrt(np.einsum("i,ij,ij->j", self.weight, self.z, self.z) / self.weight.sum())
        # A resample may leave a covariate constant; its effect then stays at 0.
        self.constant = self.scale <= 1e-12 * np.abs(self.center)
        self.z[:, self.constant], self.scale[self.constant] = 0.0, 1.0
        self.z /= self.scale
        self.event_sum = self.risk(np.zeros(len(self.scale))).event_sum()

    def standardized(self, spells: Spells) -> Array:
        return (spells.x - self.center) / self.scale

    def degenerate_column(self) -> int | None:
        """A covariate whose events all lie at one extreme, so that its effect would be infinite."""
        for index, column in enumerate(self.z.T):
            at_events = column[self.spells.event]
            if (
                len(at_events)
                and at_events.min() == at_events.max()
                and at_events[0] in (column.min(), column.max())
            ):
                return index
        return None

    def divergent_columns(self) -> Array:
        """Those of a combination that is level among the events and lower in some other spells.

        The likelihood rises for ever along it, as for a cell of an interaction that has no events.
        """
        z = self.z
        if self.spells.curves is not None:
            z = z * self.spells.curves[self.spells.cell % self.spells.shape[1]]
        mean = z[self.spells.event].mean(axis=0)
        at_events = z[self.spells.event] - mean
        values, vectors = np.linalg.eigh(at_events.T @ at_events / len(at_events))
        if not (level := vectors[:, values < 1e-12]).size:
            return np.zeros(0, np.intp)
        from scipy.optimize import linprog  # slow to import, and seldom needed

        others = np.unique(((z - mean) @ level).round(6), axis=0)
        best = linprog(others.sum(axis=0), others, np.full(len(others), 1e-6), bounds=(-1, 1))
        return (
            np.flatnonzero(np.abs(level @ best.x) > 1e-3)
            if best.success and (others @ best.x).min() < -0.01
            else np.zeros(0, np.intp)
        )

    def risk(self, gamma: Array) -> Risk:
        return Risk(self.spells, gamma, self.z)

    def exposure(self, gamma: Array) -> Array:
        """Exposure weighted by each call's relative risk: again an m x p table."""
        return self.risk(gamma).exposure()

    def derivatives(self, gamma: Array, hazard: Array) -> tuple[Array, Array, Array]:
        """The score (q,), the information (q, q), and d exposure / d gamma (q, m, p)."""
        information, tables = self.risk(gamma).derivatives(hazard)
        return (
            self.event_sum - np.tensordot(tables, hazard),
            information + np.diag(self.constant + 1e-10),
            tables,
        )

    @property
    def centers(self) -> Array:
        """The means of the covariates, each times its curve: (p, q), or (1, q) if none varies."""
        return self.center * (np.ones((1, 1)) if self.spells.curves is None else self.spells.curves)


def offset_exposure(spells: Spells) -> Array:
    return spells.exposure(None if spells.offset is None else spells.weights * np.exp(spells.offset))


@dataclass(frozen=True)
class Sample:
    """Events and exposure (in duration bins, weighted by any offset), with the `effects` of any covariates.

    `spells` are needed only to allow for their parts, and to be `divided`.
    """

    events: Array
    exposure: Array
    effects: Effects | None = None
    spells: Spells | None = None

    @classmethod
    def of(cls, spells: Spells) -> Sample:
        if not spells.x.shape[1]:
            return cls(spells.events(), offset_exposure(spells), None, spells)
        spells = spells.take(spells.weights > 0) if spells.weight is not None else spells
        return cls(spells.events(), offset_exposure(spells), Effects(spells), spells)

    def divided(self, divisor: float) -> Sample:
        """With its log-likelihood divided by a number."""
        if divisor == 1:
            return self
        spells = self.spells and self.spells.weighted(1 / divisor)
        effects = Effects(spells) if spells and self.effects else None
        return Sample(self.events / divisor, self.exposure / divisor, effects, spells)

    @property
    def n_effects(self) -> int:
        return 0 if self.effects is None else self.effects.z.shape[1]

    def weighted_exposure(self, gamma: Array) -> Array:
        return self.exposure if self.effects is None else self.effects.exposure(gamma)

    def original_scale(self, gamma: Array) -> tuple[Array, Array]:
        """Effects per unit of each covariate; by duration bin, the log hazard at 0 less that at the mean."""
        if self.effects is None:
            return gamma, np.zeros((1, 1))
        beta = gamma / self.effects.scale
        shift = -self.effects.centers @ beta[:, None]
        if abs(extreme := shift.flat[np.abs(shift).argmax()]) > 600:
            raise DataError(
                f"The hazard at covariates of 0 is exp({extreme:.0f}) times that at their means, which is "
                "too extreme to report. Wrap covariates that lie far from 0, such as a year, in center()."
            )
        return beta, shift


@dataclass(frozen=True)
class Settings:
    """Everything but the data that decides a fit, so that it can be repeated on other data.

    `smoothing` holds an (arrival, duration) pair a layer; None means "select it".
    `local_lambdas` is the number of local smoothing parameters along the duration axis.
    `scales` are each layer's plain duration curves to blend in; None means "select them".
    `parts` is the kind of independent part to allow for, if any, and the likelihood is divided by the
    `design_effect`. Errors get this share of their `widening` for few parts; at 0, they are the plain
    sandwich. `zero_bin` says that the first duration bin holds the waits of 0, and is not smoothed
    with the rest. A `quick` fit gives the estimate alone, to a looser tolerance.
    """

    method: str = "reml"
    rank: int = 1
    smoothing: tuple[Fixed, ...] = ((None, None),)
    local_lambdas: int = 1
    cyclic: bool = False
    zero_bin: bool = False
    arrival_df: int | None = None
    rho: float | str = "fixed"
    maxiter: int | None = None
    tol: float | None = None
    scales: tuple[Scales, ...] | None = ()
    parts: str | None = None
    design_effect: float = 1.0
    widening: float = 1.0
    quick: bool = False

    def at_rank(self, rank: int) -> Settings:
        """The same settings at another rank; new layers are smoothed like the last."""
        layers = (self.smoothing + self.smoothing[-1:] * rank)[:rank]
        scales = self.scales and (self.scales + self.scales[-1:] * rank)[:rank]
        return replace(self, rank=rank, smoothing=layers, scales=scales)


@dataclass(frozen=True)
class Dispersion:
    """The variance between `parts` over that of independent rows: of the level and the arrival factors."""

    parts: int
    level: float
    arrival: float
    freedom: float  # of a typical effect's variance


@dataclass(frozen=True)
class Solution:
    """A fitted surface `left @ right.T`, in hazard per bin at x = 0, never below `floor`.

    `left` (m, r) and `right` (p, r) are the solver's own layers, to which `smoothing`, `scales`
    and `layer_edf` (r, 2) refer. `state` is what the solver needs to start warm.
    """

    left: Array
    right: Array
    effects: Array
    smoothing: tuple[tuple[float, Lambdas], ...]
    layer_edf: Array
    converged: bool
    history: dict[str, Array]
    floor: float = 0.0
    scales: tuple[Scales, ...] = ()
    dispersion: Dispersion | None = None
    posterior: Covariance | None = None
    state: Any = field(default=None, repr=False)

    @property
    def hazard(self) -> Array:
        return np.maximum(self.left @ self.right.T, self.floor)

    @property
    def edf(self) -> float:
        return float(self.layer_edf.sum()) + len(self.effects)

    @property
    def iterations(self) -> int:
        return len(next(iter(self.history.values())))
