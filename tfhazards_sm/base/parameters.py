"""The part of the results that statsmodels defines: covariance, intervals and Wald tests."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults, Results
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults, t_test_multi

from tfhazards_sm._typing import (
    Array,
    Values,
)
from tfhazards_sm.errors import NotAvailableError, TFHazardsError, check_alpha, listing
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.inference.analytic import own_variances, parameter_errors, posterior_of
from tfhazards_sm.inference.contract import optional_attribute
from tfhazards_sm.inference.joint import pooled_covariance
from tfhazards_sm.inference.term_tests import term_tests
from tfhazards_sm.solvers.threads import one_blas_thread

Hypotheses: TypeAlias = "ArrayLike | tuple[ArrayLike, ArrayLike]"  # text, a matrix R, or R and q
MOST_LEVELS = 10_000


class _ForTests(LikelihoodModelResults):
    """Plain results for statsmodels' own tests, which index the parameters as an array.

    They need only the covariance `of_contrasts`.
    """

    def __init__(self, res: ParameterResults, of_contrasts: Callable[[Array], Array]) -> None:
        super().__init__(res.model, res.params.to_numpy(), np.empty(0), use_t=res.use_t)
        self.df_resid, self.of_contrasts = res.df_resid_inference, of_contrasts

    def cov_params(self, r_matrix: Array, **_: object) -> Array:
        return self.of_contrasts(np.atleast_2d(r_matrix))


class ParameterResults(LikelihoodModelResults):
    """Labelled results with no wrapper, and with a covariance that is computed when first needed."""

    df_resid: float
    _stated_df: float | None = None

    def __init__(self, model: LikelihoodModel, record: Fit, use_t: bool | None) -> None:
        self.record = record
        Results.__init__(self, model, record.params)
        self.scale, self.use_t = 1.0, bool(use_t)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "normalized_cov_params"}

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom under `use_t`: `df_resid`, or the clusters less one if that is fewer."""
        own = min(self.df_resid, self.record.n_groups - 1) if self.record.n_groups else self.df_resid
        return own if self._stated_df is None else self._stated_df

    @df_resid_inference.setter
    def df_resid_inference(self, value: float) -> None:
        self._stated_df = value

    @property
    def _freedom(self) -> float | None:
        return self.df_resid_inference if self.use_t else None

    @cached_property
    @optional_attribute
    def normalized_cov_params(self) -> Array:
        if (frailty := self.record.data.reader.design.frailty) and len(frailty.table) > MOST_LEVELS:
            raise NotAvailableError(
                f"{frailty.term} has too many levels for the whole covariance to be formed. res.bse, "
                "res.t_test and res.wald_test do without it."
            )
        root = np.vstack(list(parameter_errors(self.record)))
        cov = root.T @ root
        cov[np.diag_indices_from(cov)] += own_variances(self.record)
        return cov

    def _of_contrasts(self, contrasts: Array) -> Array:
        """Their covariance."""
        if self.record.data.reader.design.frailty is None:
            return contrasts @ self.normalized_cov_params @ contrasts.T * self.scale
        root = np.vstack([batch @ contrasts.T for batch in parameter_errors(self.record)])
        return (root.T @ root + contrasts * own_variances(self.record) @ contrasts.T) * self.scale

    @cached_property
    @optional_attribute
    @one_blas_thread()
    def _variance(self) -> Array:
        return sum(
            ((batch**2).sum(axis=0) for batch in parameter_errors(self.record)), own_variances(self.record)
        )

    @property
    def bse(self) -> pd.Series:
        """Standard errors of `params`."""
        return pd.Series(np.sqrt(self._variance * self.scale), index=self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """`params` over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `params` against 0."""
        below = -self.tvalues.abs()
        return 2 * (special.stdtr(self._freedom, below) if self.use_t else special.ndtr(below))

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

    def _for_tests(self, cov_p: ArrayLike | None) -> _ForTests:
        if cov_p is not None:
            return _ForTests(self, lambda contrasts: contrasts @ np.asarray(cov_p) @ contrasts.T)
        posterior_of(self.record.solution)
        return _ForTests(self, self._of_contrasts)

    def t_test(
        self, r_matrix: Hypotheses, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, such as `"C(priority)[T.2] = 0"`, as in statsmodels."""
        return self._for_tests(cov_p).t_test(r_matrix, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Hypotheses,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, as in statsmodels.

        A covariance from few days or clusters is too noisy to invert. For several effects it is first
        pooled, unless you give `cov_p` or `invcov`, or fitted clusters with `use_t`.
        """
        base, q = self._for_tests(cov_p), len(self.record.data.reader.design.names)
        if cov_p is None and invcov is None and self.record.solution.dispersion is not None:
            contrasts = patsy.DesignInfo(list(self.params.index)).linear_constraint(r_matrix).coefs
            pooled = None if contrasts[:, q:].any() else pooled_covariance(self.record, contrasts[:, :q])
            if pooled is not None:
                base = _ForTests(self, lambda rows: rows[:, :q] @ pooled @ rows[:, :q].T * self.scale)
        return base.wald_test(r_matrix, None, invcov, use_f, df_constraints, scalar)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Array]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test, for each covariate term, that all its effects are 0, as in statsmodels.

        A penalized term's own effects are tested as in `smooth_terms`, so its df need not be whole.
        """
        posterior_of(self.record.solution)
        design = self.record.data.reader.design
        owners = np.array(design.terms[: design.n_free], dtype=object)
        if not self.record.data.effect_names and not extra_constraints:
            raise NotAvailableError("The formula has no covariate terms to test.")
        rows = np.eye(len(owners), len(self.params))
        tests = [(term, rows[owners == term]) for term in dict.fromkeys(owners)]
        tests = [(term, matrix) for term, matrix in tests if len(matrix) > 1 or not skip_single]
        for part in combine_terms or ():
            if not any(named := [part in owner for owner in owners]):
                raise TFHazardsError(
                    f"combine_terms has {part!r}, "
                    f"which is in none of the unpenalized terms: "
                    f"{listing(dict.fromkeys(owners)) or 'there are none'}."
                )
            tests.append((part, rows[named]))
        tests += list(extra_constraints or ())
        results = [self.wald_test(matrix, scalar=scalar) for _, matrix in tests]
        found = [[r.statistic, float(r.pvalue), int(r.df_num if self.use_t else r.df_denom)] for r in results]
        penalized = term_tests(self.record)
        found += [
            [each.statistic / (each.df if self.use_t else 1), each.pvalue, each.df]
            for each in penalized.values()
        ]
        names = [*(name for name, _ in tests), *penalized]
        table = pd.DataFrame(found, names, ["statistic", "pvalue", "df_constraint"])
        if self.use_t:
            table["df_denom"] = self.df_resid_inference
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare each pair of levels of a categorical term, allowing for their number, as in statsmodels."""
        design = self.record.data.reader.design
        codings = {
            code: coding for block in design.blocks if len(block) == 1 for code, coding in block.items()
        }
        if (coding := codings.get(term_name)) is None or term_name not in design.terms:
            choices = listing(code for code, coding in codings.items() if coding is not None) or "none"
            raise NotAvailableError(
                f"{term_name!r} is not a categorical main effect; the formula has {choices}."
            )
        levels = design.levels[term_name] if factor_labels is None else factor_labels
        if len(levels) != len(coding):
            raise TFHazardsError(f"factor_labels must name the {len(coding)} levels of {term_name}.")
        first, second = np.triu_indices(len(levels), 1)
        columns = np.eye(len(design.terms), len(self.params))[np.array(design.terms) == term_name]
        contrasts = (coding[second] - coding[first]) @ columns
        labels = [f"{levels[b]}-{levels[a]}" for a, b in zip(first.tolist(), second.tolist(), strict=True)]
        frame = t_test_multi(self, contrasts, method, alpha, contrast_names=labels)
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=coding,
        )
