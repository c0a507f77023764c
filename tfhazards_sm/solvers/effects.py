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
