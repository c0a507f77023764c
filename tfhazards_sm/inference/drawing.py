"""What the plots need of a fit, at the covariates that they are drawn for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Data
from tfhazards_sm.columns.frames import as_frame
from tfhazards_sm.errors import TFHazardsError
from tfhazards_sm.expressions.syntax import read_expression
from tfhazards_sm.fit.records import Fit, GriddedData
from tfhazards_sm.formula.rows import factor_codes
from tfhazards_sm.inference import analytic
from tfhazards_sm.inference.bands import COMPONENTS
from tfhazards_sm.plots.fit import Drawing
from tfhazards_sm.plots.support import Support

# From the covariates and the offset, and what to give a band for.
BandSource = Callable[[Array, float, str], pd.DataFrame]


def seen_at(fit: Fit, covariates: Data | None, typical: bool = True) -> tuple[Array, float, str]:
    """The covariates and the offset to show a fit at, and some words for them.

    By default they are 0, or with `typical` their means if 0 is outside the data.
    """
    reader, design = fit.data.reader, fit.data.reader.design
    if not fit.data.has_covariates:
        if covariates is not None:
            raise TFHazardsError("covariates= was given, but the formula has none.")
        return np.zeros(0), 0.0, ""
    if covariates is not None:
        x, offset = reader.covariates_of(covariates)
        used = {name for code in factor_codes(reader.formula) for name in read_expression(code).values}
        values = {name: column.iloc[0] for name, column in as_frame(covariates).items() if name in used}
        return (
            x,
            offset,
            "For "
            + ", ".join(
                f"{k} = {v:.5g}" if isinstance(v, float) else f"{k} = {v}" for k, v in values.items()
            ),
        )
    if design.typical is None or not typical or not design.n_free:
        return (
            design.row(),
            0.0,
            f"For {design.baseline_words}" if fit.data.effect_names else "For an offset of 0",
        )
    centers = design.typical[:-1] + (0.0 if design.origin is None else design.origin[design.sources])
    plain = {
        term.removeprefix("tv(").removesuffix(")" * term.startswith("tv(")): value
        for term, value in zip(design.terms[: design.n_free], centers, strict=False)
    }
    means = (
        ", ".join(f"{name} = {value:.4g}" for name, value in plain.items())
        if set(plain) <= set(reader.columns) and not design.levels
        else ""
    )
    return (
        design.row(design.typical),
        design.typical[-1],
        "For a typical row, at the means" + (f": {means}" if means else " of the covariates"),
    )


def over_calls(fit: Fit) -> Fit:
    """The same fit, with factors that are scaled over the calls and not over the bins."""
    return replace(fit, factor_weights=support_of(fit.data).weights)


def support_of(data: GriddedData) -> Support:
    """A limit that the formula states is kept in view, however few the calls beside it."""
    asked = data.reader.options.arrival
    stated = (asked is None or asked.start is not None, asked is None or asked.stop is not None)
    return Support.of(data.table, stated, data.noun)


def analytic_bands(fit: Fit, alpha: float, simultaneous: bool, freedom: float | None) -> BandSource | None:
    if fit.solution.posterior is None:
        return None
    return lambda x, offset, what: analytic.conf_band(
        over_calls(fit).at(x, offset), what, alpha, simultaneous, 0, freedom
    )


def band_words(alpha: float, simultaneous: bool = False) -> str:
    return f", {100 * (1 - alpha):g}% {'simultaneous ' if simultaneous else ''}band"


def drawing(
    fit: Fit,
    covariates: Data | None,
    log: bool,
    source: BandSource | None = None,
    words: str = "",
    which: tuple[str, ...] = COMPONENTS,
) -> Drawing:
    """With the bands in `which`, if there is a source of them."""
    x, offset, whom = seen_at(fit, covariates)
    shown = over_calls(fit).at(x, offset)
    return Drawing(
        shown.hazard,
        {"arrival": shown.factors.u, "duration": shown.factors.v},
        support_of(fit.data),
        fit.data.formula.arrival is not None,
        {what: source(x, offset, what) for what in which} if source else {},
        words if source else "",
        log,
        whom,
    )
