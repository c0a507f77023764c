"""Numbers as they are printed, and the tables of effects and of terms."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from tfhazards_sm._typing import (
    Array,
)
from tfhazards_sm.grid.table import whole
from tfhazards_sm.tables.report import Block


def number(value: float, digits: int = 3) -> str:
    """Fixed decimals where they show the value, and "-" where there is none."""
    if pd.isna(value):
        return "-"
    if value and not 10.0 ** -max(digits - 1, 3) <= abs(value) < 1e10 and np.isfinite(value):
        return f"{value:.2e}"
    return f"{value:,.{digits}f}"


def count(value: float) -> str:
    return f"{whole(round(value, 2)):,}"


def effects_block(
    names: list[str],
    effects: Array,
    errors: Array | None,
    limits: Array | None,
    alpha: float,
    freedom: float | None = None,
) -> Block:
    """Coefficients with their `limits` (q, 2), and hazard ratios. With `freedom`, tests are t tests."""
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        columns = {"coef": [number(b, 4) for b in effects]}
        if errors is not None:
            z = effects / errors
            columns["std err"] = [number(e, 4) for e in errors]
            letter, tail = (
                ("t", special.stdtr(freedom, -np.abs(z))) if freedom else ("z", special.ndtr(-np.abs(z)))
            )
            columns[letter] = [f"{value:.2f}" for value in z]
            columns[f"P>|{letter}|"] = [f"{p:.3f}" for p in 2 * tail]
        columns["HR"] = [number(ratio) for ratio in np.exp(effects)]
        if limits is not None:
            for label, limit in zip(
                (f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"), np.exp(limits.T), strict=True
            ):
                columns[label] = [number(ratio) for ratio in limit]
    return Block([list(row) for row in zip(names, *columns.values(), strict=True)], ["", *columns])


def terms_block(terms: pd.DataFrame) -> Block:
    """Without the tests that no term has."""
    columns = {"edf": [f"{edf:.2f}" for edf in terms["edf"]], "sd": [_rounded(sd) for sd in terms["sd"]]}
    for label, name in (("p: effect", "pvalue"), ("p: bend", "pvalue_bend"), ("p: change", "pvalue_change")):
        if terms[name].notna().any():
            columns[label] = [_rounded(p) for p in terms[name]]
    return Block([list(row) for row in zip(terms.index, *columns.values(), strict=True)], ["Term", *columns])


def _rounded(value: float) -> str:
    return "-" if pd.isna(value) else f"{value:.3f}"
