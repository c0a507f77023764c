"""What each panel of the plot of effects holds."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.design import CHANGE
from tfhazards_sm.formula.spelling import unquoted
from tfhazards_sm.inference.bands import Band
from tfhazards_sm.inference.curves import Term, name_of_change, penalized_terms, traced_splines
from tfhazards_sm.inference.drawing import BandSource, band_words
from tfhazards_sm.inference.term_tests import term_tests
from tfhazards_sm.inference.terms import as_ratios, random_effects
from tfhazards_sm.plots.effects import ALONG_DURATION, ALONG_X, COEFFICIENTS, FOREST, RANKED, Panel
from tfhazards_sm.quantities.scales import critical_value

AVERAGE = "Against the average row"
SHOWN_CHANGE = 0.05


def _of_coefficients(fit: Fit, table: pd.DataFrame, words: str) -> list[Panel]:
    """The constant effects; and the splines that cannot be traced along one covariate."""
    design = fit.data.reader.design
    constant = [
        place for place in as_ratios(fit) if design.names[place].rpartition("[")[0] not in design.varying
    ]
    panels = [Panel(FOREST, "Constant effects", table.iloc[constant], words)] * bool(constant)
    for name in fit.data.reader.spline_terms:
        if name not in (coding.term for coding in design.splines):
            own = table.iloc[np.flatnonzero(np.array(design.terms) == name)]
            panels.append(Panel(COEFFICIENTS, name, own.set_axis(range(len(own))), words))
    return panels


def _of_frailties(fit: Fit, with_bands: bool, alpha: float) -> list[Panel]:
    """Their intervals are always analytic, as a bootstrap may draw the levels whole."""
    if not any(term.kind == "frailty" for term in fit.data.formula.penalized):
        return []
    table = random_effects(fit)
    if with_bands:
        half = critical_value(alpha, None) * table["std_err"]
        table = table.assign(lower=table["estimate"] - half, upper=table["estimate"] + half)
    return [
        Panel(RANKED, name, own.drop(columns=["std_err", "term"]), band_words(alpha) * with_bands)
        for name, own in table.groupby("term", sort=False)
    ]


def _views(term: Term, changes: bool) -> list[tuple[str, str, str]]:
    """The kind of each of a term's panels, the name of its curve, and what the ratios are against."""
    coding = term.coding
    step = (
        f"For one unit of {unquoted(coding.code)}" if coding.levels is None else f"Against {coding.levels[0]}"
    )
    if coding.kind in ("tv", "strata"):
        return [(ALONG_DURATION, term.name, step if coding.kind == "tv" else AVERAGE)]
    views = [(ALONG_X if coding.levels is None else FOREST, term.name, AVERAGE)]
    views *= bool((term.pieces != CHANGE).any())
    return views + [(ALONG_DURATION, name_of_change(term), step)] * (changes or not views)


def effect_panels(
    fit: Fit, table: pd.DataFrame, source: BandSource | None, words: str, alpha: float
) -> list[Panel]:
    """`table` holds the `estimate` of each parameter, and with a `source` of bands its limits."""
    design, changes = fit.data.reader.design, term_tests(fit, CHANGE)
    views = [(ALONG_DURATION, name, "") for name in design.varying]
    for term in (*traced_splines(design), *penalized_terms(design)):
        if len(term.effects) and term.coding.kind != "frailty":
            views += _views(term, term.name in changes and changes[term.name].pvalue < SHOWN_CHANGE)
    panels = _of_coefficients(fit, table, words)
    for kind, name, against in views:
        band = (
            source(design.row(), 0.0, name)
            if source
            else Band(fit, name, alpha).frame(0.0, 0.0)[["estimate"]]
        )
        panels += [Panel(kind, name, band, words, against)] * bool(len(band))
    return panels + _of_frailties(fit, source is not None, alpha)
