"""Tests that a penalized term, or one piece of it, is 0.

The fit's own degrees of freedom were chosen from the data, so a test that used them would reject too often.
These weigh the term's score at 0 in a way that is fixed in advance, as a test of a variance component does.
The score and its covariance are read back from the posterior, so they need no rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from tfhazards_sm._typing import Array
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.design import LINE
from tfhazards_sm.formula.prior import WEAK_PRECISION
from tfhazards_sm.inference.analytic import posterior_of
from tfhazards_sm.inference.curves import Term, penalized_terms
from tfhazards_sm.solvers.threads import one_blas_thread

HALF_WEIGHT = 0.02  # goes to a shape with this share of the information on its piece's best-known shape
NOTHING = 1e-6  # information, in events


class Test(NamedTuple):
    statistic: float
    df: float
    pvalue: float


def _inverse(matrix: Array) -> Array:
    scale = np.outer(*[np.sqrt(matrix.diagonal())] * 2)
    return np.linalg.inv(matrix / scale) / scale


def _as_chi_square(value: float, weighted_cov: Array) -> Test:
    """A quadratic form in normals, matched to a chi-square in its first three moments (Pearson, 1959)."""
    squared = weighted_cov @ weighted_cov
    first, second, third = np.trace(weighted_cov), np.trace(squared), np.vdot(squared, weighted_cov.T)
    if not min(second, third) > 0:
        return Test(np.nan, 0.0, np.nan)
    df = float(second**3 / third**2)
    # Far below the mean the match would put weight under 0, so there two moments are matched.
    statistic = df + (value - first) * np.sqrt(df / second)
    if value < first:
        statistic = special.chdtri(df, special.chdtrc(first**2 / second, value * first / second))
    return Test(float(statistic), df, float(special.chdtrc(df, statistic)))


class Scores:
    """Of all the covariates' effects at 0, with the surface and any frailty's levels allowed for."""

    def __init__(self, fit: Fit) -> None:
        design, shrinkage, posterior = (
            fit.data.reader.design,
            fit.solution.shrinkage,
            posterior_of(fit.solution),
        )
        assert design.prior is not None
        assert shrinkage is not None
        count, q = len(fit.solution.effects), len(design.names)
        chosen, averaged = (
            design.prior.spread(v, count)[:q] for v in (shrinkage.precision, shrinkage.averaged)
        )
        self.dispersion = design.prior.spread(shrinkage.dispersion, count, weak=1.0)[:q]
        precision = _inverse(posterior.independent.effects_cov)
        self.information = precision - np.diag(averaged)
        self.score = (self.information + np.diag(chosen)) @ fit.solution.effects[:q]
        self.cov = precision @ posterior.effects_cov @ precision - np.diag(averaged * self.dispersion)
        # A line that was left shrunk would leak into the tests of the rest.
        self.precisions = chosen
        for term in penalized_terms(design):
            if term.coding.kind == "auto":
                self.precisions[term.effects[term.pieces == LINE]] = WEAK_PRECISION
        self._all = _inverse(self.information + np.diag(self.precisions))

    def _given_the_rest(self, tested: Array) -> tuple[Array, Array, Array]:
        """The score of some effects, its information and its covariance. The rest keep their priors."""
        slopes = np.linalg.solve(self._all[np.ix_(tested, tested)], self._all[tested])
        of_priors = self.precisions.copy()
        of_priors[tested] = 0.0
        information = slopes @ self.information[:, tested]
        cov = slopes @ (self.cov + np.diag(of_priors * self.dispersion)) @ slopes.T
        return slopes @ self.score, (information + information.T) / 2, cov

    def test(self, term: Term, piece: str | None) -> Test:
        own = np.ones(len(term.effects), bool) if piece is None else term.pieces == piece
        score, information, cov = self._given_the_rest(term.effects[own])
        scale = np.zeros(len(score))
        for each in set(term.pieces[own]):
            which = term.pieces[own] == each
            largest = np.linalg.eigvalsh(information[np.ix_(which, which)])[-1]
            scale[which] = largest**-0.5 if largest > NOTHING else 0.0
        scaled = information * np.outer(scale, scale) + HALF_WEIGHT * np.eye(len(score))
        weights = np.linalg.inv(scaled) * np.outer(scale, scale)
        return _as_chi_square(float(score @ weights @ score), weights @ cov)

    def tests(self, terms: list[Term], piece: str | None) -> dict[str, Test]:
        """Of those terms that have the piece."""
        return {
            t.name: self.test(t, piece) for t in terms if (piece in t.pieces if piece else len(t.effects))
        }


def frailty_test(fit: Fit) -> dict[str, Test]:
    """Of the one with no columns, by its likelihood ratio, which under a variance of 0 is 0 half the time."""
    frailty, shrinkage = fit.data.reader.design.frailty, fit.solution.shrinkage
    if frailty is None or shrinkage is None:
        return {}
    statistic = shrinkage.frailty_statistic
    return {frailty.term: Test(statistic, 1.0, float(special.chdtrc(1, statistic)) / 2)}


@one_blas_thread()
def piece_tests(fit: Fit, pieces: tuple[str | None, ...]) -> list[dict[str, Test]]:
    """For each piece, the tests by term. None stands for the whole term."""
    design = fit.data.reader.design
    scores, terms = Scores(fit) if design.pieces else None, penalized_terms(design)
    return [
        (scores.tests(terms, piece) if scores else {}) | ({} if piece else frailty_test(fit))
        for piece in pieces
    ]


def term_tests(fit: Fit, piece: str | None = None) -> dict[str, Test]:
    return piece_tests(fit, (piece,))[0]
