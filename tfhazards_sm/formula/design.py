"""How covariates become columns: patsy codes them, and the outcome is kept as plain data.

patsy's own DesignInfo can be neither pickled nor saved, and its matrix builder loops over
rows in Python. So it is shown only each factor's levels, and the columns are multiplied out here.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import patsy

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError, listing
from tfhazards_sm.expressions.scope import Scope
from tfhazards_sm.expressions.transforms import Transforms
from tfhazards_sm.formula.checks import MOST_COLUMNS, check_width, too_many_columns
from tfhazards_sm.formula.codings import Coding
from tfhazards_sm.formula.covariates import Categories, Factor, Value, as_categories, level_key
from tfhazards_sm.formula.parse import Formula
from tfhazards_sm.formula.prior import Prior
from tfhazards_sm.formula.rows import factor_codes

LINE, BEND, CHANGE = "line", "bend", "change"


@dataclass(frozen=True)
class Design:
    """How covariates become columns.

    Attributes
    ----------
    names, terms : list of str
        The name of each effect, and of the term that it belongs to.
    blocks : list of dict
        Consecutive groups of columns: the product of some factors, each with its contrast
        matrix, or None if it is numeric.
    levels : dict
        The levels of each categorical factor.
    varying : dict
        For each tv() curve, its effects and the durations at which they give its value.
    source, curves : arrays or None
        If any effect varies: the column of the blocks or the codings that each effect is of, and the (p, q)
        curves that those are multiplied by.
    typical : array or None
        The means of the effects' columns and then of the offset, if 0 lies outside the range of any.
    origin : array or None
        What is taken from each column, if the hazard at 0 would be too extreme.
    codings, pieces, prior
        Of the penalized terms, whose effects come last. Each is a piece: a line, a bend or a change.
    frailty : Coding or None
        The frailty that has no columns. A row of covariates ends in the number of its level instead, and
        the effects end in those of the levels.
    splines : list of Coding
        The columns of each unpenalized spline along its covariate, to draw it by.
    """

    names: list[str]
    terms: list[str]
    blocks: list[dict[str, Array | None]]
    levels: dict[str, list[str]]
    transforms: dict[str, Transforms]
    varying: dict[str, tuple[list[int], list[float]]] = field(default_factory=dict)
    source: Array | None = None
    curves: Array | None = None
    typical: Array | None = None
    origin: Array | None = None
    codings: list[Coding] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)
    prior: Prior | None = None
    frailty: Coding | None = None
    splines: list[Coding] = field(default_factory=list)

    @property
    def n_free(self) -> int:
        """The effects that have no penalty."""
        return len(self.names) - len(self.pieces)

    @property
    def n_plain(self) -> int:
        """The columns of the blocks."""
        return self.n_free if self.source is None else int(self.source[: self.n_free].max(initial=-1)) + 1

    @property
    def effect_names(self) -> list[str]:
        frailty = self.frailty
        return self.names + (
            [f"{frailty.term}[{level}]" for level in frailty.levels or ()] if frailty else []
        )

    @property
    def sources(self) -> Array:
        return np.arange(len(self.names)) if self.source is None else self.source

    @property
    def first_effects(self) -> Array:
        """Of each column."""
        return np.unique(self.sources, return_index=True)[1]

    def row(self, by_effect: Array | None = None) -> Array:
        """One row of covariates, by default 0, and with no level of any frailty."""
        first = self.first_effects
        return np.r_[
            np.zeros(len(first)) if by_effect is None else by_effect[first], [0.0] * bool(self.frailty)
        ]

    def by_effect(self, x: Array) -> Array:
        """Rows of covariates, with a column for each effect."""
        if self.source is None:
            return x
        return x[:, np.r_[self.source, [-1] * bool(self.frailty)].astype(np.intp)]

    def split(self, x: Array) -> tuple[Array, Array | None]:
        """The columns of some rows, and the numbers of their levels."""
        if self.frailty is None:
            return x, None
        return x[:, :-1], np.nan_to_num(x[:, -1]).astype(np.intp)

    @classmethod
    def learn(cls, formula: Formula, values: dict[str, Value], transforms: dict[str, Transforms]) -> Design:
        values = {code: values[code] for term in formula.covariates for code in term}
        if not values:
            return cls([], [], [], {}, transforms)
        outline: dict[str, object] = {}
        for code, value in values.items():
            if not isinstance(value, Categories):
                outline[code] = np.zeros((1, value.shape[1]))
            elif 2 <= len(value.levels) <= MOST_COLUMNS:
                outline[code] = patsy.builtins.C(
                    pd.Series(value.levels[:1], dtype=object), value.contrast, value.levels
                )
            elif len(value.levels) < 2:
                raise formula.error(
                    f"{code} has one level among the rows used ({listing(value.levels)}), "
                    "so it has no effect to estimate.",
                    code,
                )
            else:
                raise formula.error(
                    f"{code} is categorical with {len(value.levels):,} levels, "
                    f"above the limit of {MOST_COLUMNS}. "
                    "If it holds numbers as text, convert it with pd.to_numeric.",
                    code,
                )
        sizes = {
            code: len(v.levels) if isinstance(v, Categories) else v.shape[1] for code, v in values.items()
        }
        contrasts = {code: size - isinstance(values[code], Categories) for code, size in sizes.items()}
        fewest = max(
            max(math.prod(sizes[code] for code in term) for term in formula.covariates) - 1,
            sum(math.prod(contrasts[code] for code in term) for term in formula.covariates),
        )
        if fewest > MOST_COLUMNS:
            raise too_many_columns(formula, fewest)
        terms = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in formula.covariates]
        try:
            (info,) = patsy.design_matrix_builders(
                [[patsy.INTERCEPT, *terms]], lambda: iter([outline]), patsy.EvalEnvironment([])
            )
        except (patsy.PatsyError, ValueError, TypeError) as error:
            raise formula.error(f"The covariates cannot be coded: {error}", "") from None
        blocks, owners = [], []
        for term, subterms in list(info.term_codings.items())[1:]:
            for subterm in subterms:
                matrices = subterm.contrast_matrices
                blocks.append(
                    {f.name(): matrices[f].matrix if f in matrices else None for f in subterm.factors}
                )
                owners += [term.name()] * subterm.num_columns
        if len(owners) > MOST_COLUMNS:
            raise too_many_columns(formula, len(owners))
        levels = {
            c: [level_key(level) for level in v.levels]
            for c, v in values.items()
            if isinstance(v, Categories)
        }
        return cls(info.column_names[1:], owners, blocks, levels, transforms)

    def matrix(self, values: dict[str, Value], size: int) -> Array:
        """The (size, columns) covariates, with NaN where a factor is missing."""
        x = self._plain(values, size)
        if self.codings:
            x = np.hstack([x, *(coding.columns(values[coding.code]) for coding in self.codings)])
        x = x if self.origin is None else x - self.origin
        return np.column_stack([x, self.frailty.numbers(values[self.frailty.code])]) if self.frailty else x

    def _plain(self, values: dict[str, Value], size: int) -> Array:
        width = self.n_plain
        x, column = np.empty((size, width), order="F"), 0
        for block in self.blocks:
            product = np.ones((size, 1))
            for code, contrast in block.items():
                value = values[code]
                if contrast is not None:
                    padded = np.vstack([contrast, np.full(contrast.shape[1], np.nan)])
                    value = padded[as_categories(code, value).coded_as(self.levels[code], code)]
                elif isinstance(value, Categories):
                    raise DataError(f"{code} was numeric in the fit, but now holds {listing(value.levels)}.")
                # As in patsy, the earlier factor varies faster.
                product = (value[:, :, None] * product[:, None, :]).reshape(
                    size, value.shape[1] * product.shape[1]
                )
            first, column = column, column + product.shape[1]
            if column <= width:
                x[:, first:column] = product
        if column != width:
            raise DataError(
                f"The covariates made {width} columns in the fit, but now make {column}. A function or a "
                "variable that the formula uses must have changed."
            )
        return x

    def apply(self, formula: Formula, scope: Scope) -> tuple[Array, Array | None]:
        """The covariates of new rows, coded as in the fit, and their offsets."""
        size = len(scope.index)
        if not size:
            return np.empty((0, len(self.row()))), None
        codes = factor_codes(formula)
        check_width(formula, scope)
        values = {code: Factor(code, scope, self.transforms.get(code, {})).value for code in codes}
        return self.matrix(values, size), offset_of(formula, values)

    @property
    def baseline_words(self) -> str:
        """Whose hazard the surface is."""
        words = ["covariates at 0 or their reference level"] * bool(self.n_free)
        if self.origin is not None:
            of_curve = {column: name[3:-1] for name, (own, _) in self.varying.items() for column in own}
            moved = [
                f"{of_curve.get(effect, self.names[effect])} = {at:.10g}"
                for effect, at in zip(self.first_effects.tolist(), self.origin, strict=True)
                if at
            ]
            words = [", ".join(moved), f"any other {words[0]}"]
        return ", and ".join(words + ["each penalized term at its average"] * bool(self.prior))

    def linear(self, x: Array, offset: Array | None, beta: Array) -> Array:
        """offset + x'beta for each row: (n, p) by duration bin if an effect varies, and otherwise (n, 1)."""
        beta, of_levels = np.split(beta, [len(self.names)])
        slopes = (
            beta[None]
            if self.curves is None
            else (self.curves * beta) @ np.eye(len(self.first_effects))[self.source]
        )
        columns, level = self.split(x)
        found = columns @ slopes.T + (0.0 if offset is None else offset[:, None])
        if level is not None:
            found += np.where(np.isnan(x[:, -1]), np.nan, np.r_[0.0, of_levels][level])[:, None]
        return found


def offset_of(formula: Formula, values: dict[str, Value]) -> Array | None:
    columns = []
    for code in formula.offsets:
        if isinstance(value := values[code], Categories) or value.shape[1] != 1:
            raise formula.error(f"offset() takes one number a row, which {code} is not.", "offset")
        columns.append(value[:, 0])
    return np.sum(columns, axis=0) if columns else None
