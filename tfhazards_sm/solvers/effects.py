"""The covariates, as the solvers see them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.grid.risk import Risk
from tfhazards_sm.grid.spells import Spells


class Effects:
    """The part of the likelihood that depends on proportional effects.

    The covariates are standardized here, so that neither their origin nor their unit
    affects a fit; `gamma` stands for effects on that scale. Penalized columns, which come after the first
    `n_free`, have their scale already. The levels of any frailty end `gamma`.
    """

    def __init__(self, spells: Spells) -> None:
        columns = [*spells.x.T, *([] if spells.offset is None else [spells.offset])]
        few_patterns = all(len(np.unique(column[:2000])) <= 50 for column in columns)
        spells = replace(spells.pieces.ungrouped(), count=None)
        self.spells = spells.collapsed() if few_patterns else spells
        if spells.curves is not None:  # so that each batch of spells lies together
            self.spells = self.spells.take(np.argsort(self.spells.cell, kind="stable"))
        self.prior, source = spells.prior, self.spells.steps.source
        self.n_columns, self.n_levels = len(source), self.prior.levels if self.prior else 0
        self.n_free = self.spells.n_free
        self.weight = self.spells.weights
        calls = self.weight if self.spells.calls is None else self.spells.calls
        self._center = calls @ self.spells.x / calls.sum()
        self.z = np.subtract(self.spells.x, self._center, order="C")
        self._scale = np.sqrt(np.einsum("i,ij,ij->j", self.weight, self.z, self.z) / self.weight.sum())
        # A resample may leave a covariate constant; its effect then stays at 0.
        constant = self._scale <= 1e-12 * np.abs(self._center)
        self.z[:, constant], self._scale[constant] = 0.0, 1.0
        constant[source[self.n_free :]], self._scale[source[self.n_free :]] = False, 1.0
        self.z /= self._scale
        self.center, self.scale, self.constant = self._center[source], self._scale[source], constant[source]
        self._last = np.zeros(self.n_columns), Risk(self.spells, np.zeros(self.n_columns), self.z)
        self.event_sum = self._last[1].event_sum()
        if self.spells.level is not None:
            by_level = np.bincount(self.spells.level, self.weight * self.spells.event, self.n_levels + 1)
            self.event_sum = np.r_[self.event_sum, by_level[1:]]

    @property
    def scale_with_levels(self) -> Array:
        """Of all of gamma."""
        return np.r_[self.scale, np.ones(self.n_levels)]

    def standardized(self, spells: Spells) -> Array:
        return (spells.x - self._center) / self._scale

    @property
    def unpenalized(self) -> Array:
        """Those columns of z."""
        return self.z[:, : self.spells.n_plain]

    def degenerate_column(self) -> int | None:
        """A covariate whose events all lie at one extreme, so that its effect would be infinite."""
        z = self.unpenalized
        at_events = z[self.spells.event]
        for index in np.flatnonzero((at_events == at_events[:1]).all(axis=0)) if len(at_events) else ():
            if at_events[0, index] in (z[:, index].min(), z[:, index].max()):
                return int(index)
        return None

    def divergent_columns(self) -> Array:
        """Those of a combination that is level among the events and lower in some other spells.

        The likelihood rises for ever along it, as for a cell of an interaction that has no events.
        """
        z = self.unpenalized
        if self.spells.curves is not None:
            z = (
                z[:, self.spells.steps.source[: self.n_free]]
                * self.spells.curves[self.spells.cell % self.spells.shape[1], : self.n_free]
            )
        at_events = z[self.spells.event]
        mean = at_events.mean(axis=0)
        at_events -= mean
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
        if not np.array_equal(gamma, self._last[0]):
            self._last = gamma.copy(), Risk(self.spells, gamma, self.z)
        return self._last[1]

    def exposure(self, gamma: Array) -> Array:
        """Exposure weighted by each call's relative risk: again an m x p table."""
        return self.risk(gamma).exposure()

    def derivatives(self, gamma: Array, hazard: Array) -> tuple[Array, Array, Array]:
        """The score (q,), the information (q, q), and d exposure / d gamma (q, m, p)."""
        information, tables = self.risk(gamma).derivatives(hazard)
        return (
            self.event_sum[: self.n_columns] - np.tensordot(tables, hazard),
            information + np.diag(self.constant + 1e-10),
            tables,
        )

    @property
    def centers(self) -> Array:
        """The means of the covariates, each times its curve: (p, q), or (1, q) if none varies."""
        return self.center * (np.ones((1, 1)) if self.spells.curves is None else self.spells.curves)
