"""Tests that a penalized term, or one piece of it, is 0.

The fit's own degrees of freedom were chosen from the data, so a test that used them would reject too often.
These weigh the term's score at 0 in a way that is fixed in advance, as a test of a variance component does.
The score and its covariance are read back from the posterior, so they need no rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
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

# A shape gets half weight at this share of the information on its piece's best-known shape, plus so many
# events. Without those, the weight of a level with few events would depend on when they came.
HALF_WEIGHT, FEW_EVENTS = 0.02, 25.0
EVENTS_A_LINE = 10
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


def _with_free_lines(fit: Fit, precisions: Array) -> Array:
    """What is shrunk from a line in auto() is credited to its correlates. So if few, they go free."""
    lines = np.zeros(len(precisions), bool)
    for term in penalized_terms(fit.data.reader.design):
        lines[term.effects] = (term.pieces == LINE) & (term.coding.kind == "auto")
    if EVENTS_A_LINE * lines.sum() > fit.table.counts.sum() / fit.settings.design_effect:
        return precisions
    return np.where(lines, np.minimum(precisions, WEAK_PRECISION), precisions)


@dataclass(frozen=True)
class Scores:
    """Of some effects at 0: the `score`, its `information`, and its `cov` for the fit's independent parts.

    The effects have priors with these `precisions`, which were chosen for a `dispersion`.
    """

    score: Array
    information: Array
    cov: Array
    precisions: Array
    dispersion: Array

    @classmethod
    def of(cls, fit: Fit) -> Scores:
        """Of all the covariates' effects, with the surface and any frailty's levels allowed for."""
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
        dispersion = design.prior.spread(shrinkage.dispersion, count, weak=1.0)[:q]
        precision = _inverse(posterior.independent.effects_cov)
        information = precision - np.diag(averaged)
        score = (information + np.diag(chosen)) @ fit.solution.effects[:q]
        cov = precision @ posterior.effects_cov @ precision - np.diag(averaged * dispersion)
        return cls(score, information, cov, _with_free_lines(fit, chosen), dispersion)

    @cached_property
    def _posterior(self) -> Array:
        return _inverse(self.information + np.diag(self.precisions))

    def only(self, kept: Array) -> Scores:
        """Of some of the effects, with the rest fitted under their priors."""
        slopes = np.linalg.solve(self._posterior[np.ix_(kept, kept)], self._posterior[kept])
        of_priors = self.precisions * self.dispersion
        of_priors[kept] = 0.0
        information, cov = (
            slopes @ self.information[:, kept],
            slopes @ (self.cov + np.diag(of_priors)) @ slopes.T,
        )
        return Scores(
            slopes @ self.score,
            (information + information.T) / 2,
            cov,
            self.precisions[kept],
            self.dispersion[kept],
        )

    def test(self, pieces: Array) -> Test:
        """That all these effects are 0."""
        if self.information.diagonal().max() < NOTHING:
            return Test(np.nan, 0.0, np.nan)
        ridge = np.zeros(len(pieces))
        for own in (pieces == piece for piece in set(pieces)):
            ridge[own] = HALF_WEIGHT * np.linalg.eigvalsh(self.information[np.ix_(own, own)])[-1] + FEW_EVENTS
        weights = np.linalg.inv(self.information + np.diag(ridge))
        return _as_chi_square(float(self.score @ weights @ self.score), weights @ self.cov)


def _test(of_term: Scores, term: Term, piece: str | None) -> Test:
    if piece is None:
        return of_term.test(term.pieces)
    # A line that was left shrunk would leak into the tests of its bend and its change.
    weak = np.minimum(of_term.precisions, np.where(term.pieces == LINE, WEAK_PRECISION, np.inf))
    own = np.flatnonzero(term.pieces == piece)
    return replace(of_term, precisions=weak).only(own).test(term.pieces[own])


def frailty_test(fit: Fit) -> dict[str, Test]:
    """Of the one with no columns, by its likelihood ratio, which under a variance of 0 is 0 half the time."""
    frailty, shrinkage = fit.data.reader.design.frailty, fit.solution.shrinkage
    if frailty is None or shrinkage is None:
        return {}
    statistic = shrinkage.frailty_statistic
    return {frailty.term: Test(statistic, 1.0, float(special.chdtrc(1, statistic)) / 2)}


@one_blas_thread()
def piece_tests(fit: Fit, pieces: tuple[str | None, ...], terms: list[Term]) -> list[dict[str, Test]]:
    """For each piece, the tests by term. None stands for all the pieces together."""
    found: list[dict[str, Test]] = [{} if piece else frailty_test(fit) for piece in pieces]
    if not (terms := [term for term in terms if len(term.effects)]):
        return found
    scores = Scores.of(fit)
    for term in terms:
        own = scores.only(term.effects)
        for tests, piece in zip(found, pieces, strict=True):
            if piece is None or piece in term.pieces:
                tests[term.name] = _test(own, term, piece)
    return found


def term_tests(fit: Fit, piece: str | None = None) -> dict[str, Test]:
    return piece_tests(fit, (piece,), penalized_terms(fit.data.reader.design))[0]
