"""The part of the results that statsmodels defines: covariance, intervals and Wald tests."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults, Results
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from tfhazards_sm._typing import (
    Array,
    Values,
)
from tfhazards_sm.errors import NotAvailableError, check_alpha
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.inference.analytic import parameter_errors, posterior_of
from tfhazards_sm.solvers.threads import one_blas_thread

Hypotheses: TypeAlias = "ArrayLike | tuple[ArrayLike, ArrayLike]"  # text, a matrix R, or R and q


class ParameterResults(LikelihoodModelResults):
    """Labelled results with no wrapper, and with a covariance that is computed when first needed."""

    def __init__(self, model: LikelihoodModel, record: Fit) -> None:
        self.record = record
        Results.__init__(self, model, record.params)
        self.scale, self.use_t = 1.0, False

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "normalized_cov_params"}

    @cached_property
    def normalized_cov_params(self) -> Array:
        root = np.vstack(list(parameter_errors(self.record)))
        return root.T @ root

    @cached_property
    @one_blas_thread()
    def bse(self) -> pd.Series:
        """Standard errors of `params`."""
        variance = sum((batch**2).sum(axis=0) for batch in parameter_errors(self.record))
        return pd.Series(np.sqrt(variance), index=self.params.index)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `params` against 0."""
        return pd.Series(2 * special.ndtr(-self.tvalues.abs()), index=self.params.index)

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: ArrayLike | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> pd.DataFrame | Values:
        """The posterior covariance of `params`, or of linear combinations of them."""
        names = self.params.index
        if column is not None and np.asarray(column).dtype.kind in "UO":
            column = np.vectorize(names.get_loc)(column)
        cov = super().cov_params(r_matrix, column, scale, None if cov_p is None else np.asarray(cov_p), other)
        return pd.DataFrame(cov, index=names, columns=names) if r_matrix is None and column is None else cov

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Symmetric Wald intervals for `params`. For the factors, `conf_band` keeps limits positive."""
        check_alpha(alpha)
        return pd.DataFrame(super().conf_int(alpha), index=self.params.index)

    def _with_arrays(self, cov_p: ArrayLike | None) -> LikelihoodModelResults:
        """Plain results for statsmodels' own tests, which index the parameters as an array."""
        cov = self.normalized_cov_params if cov_p is None else np.asarray(cov_p)
        base = LikelihoodModelResults(self.model, self.params.to_numpy(), cov)
        base.df_resid = self.df_resid
        return base

    def t_test(
        self, r_matrix: Hypotheses, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, such as `"C(priority)[T.2] = 0"`, as in statsmodels."""
        return self._with_arrays(cov_p).t_test(r_matrix, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Hypotheses,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, as in statsmodels."""
        return self._with_arrays(cov_p).wald_test(r_matrix, None, invcov, use_f, df_constraints, scalar)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Array]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test, for each covariate term, that all its effects are 0, as in statsmodels."""
        posterior_of(self.record.solution)
        owners = np.array(self.record.data.reader.design.terms, dtype=object)
        if not len(owners) and not extra_constraints:
            raise NotAvailableError("The formula has no covariate terms to test.")
        rows = np.eye(len(owners), len(self.params))
        tests = [(term, rows[owners == term]) for term in dict.fromkeys(owners)]
        tests = [(term, matrix) for term, matrix in tests if len(matrix) > 1 or not skip_single]
        tests += [(part, rows[[part in owner for owner in owners]]) for part in combine_terms or ()]
        tests += list(extra_constraints or ())
        results = [self.wald_test(matrix, scalar=scalar) for _, matrix in tests]
        table = pd.DataFrame(
            [[result.statistic, float(result.pvalue), int(result.df_denom)] for result in results],
            index=[name for name, _ in tests],
            columns=["statistic", "pvalue", "df_constraint"],
        )
        return WaldTestResults(None, "chi2", None, table=table)
