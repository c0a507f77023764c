"""The models that tF-Hazards is compared with. Each takes a model or its results."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tfhazards_sm._typing import (
    Array,
    Span,
)
from tfhazards_sm.errors import DataError, TFHazardsError
from tfhazards_sm.fit.likelihood import table_loglike
from tfhazards_sm.formula.parse import as_additive
from tfhazards_sm.model import TFHazards
from tfhazards_sm.results import TFHazardsResults
from tfhazards_sm.solvers.kernel import aggregated_hazard
from tfhazards_sm.text.spans import in_unit

__all__ = ["Baseline", "aggregated", "log_additive", "raw"]


@dataclass(frozen=True, eq=False, repr=False)
class Baseline:
    """A hazard estimated without a model of the surface.

    Attributes
    ----------
    hazard : DataFrame
        Labelled like `res.hazard`.
    llf, edf, aic, bic : float
        NaN where they are not defined.
    bandwidth : float or None
        Half the width of the kernel, in the unit of the wait.
    """

    hazard: pd.DataFrame
    llf: float
    edf: float
    aic: float
    bic: float
    bandwidth: float | None = None

    def __repr__(self) -> str:
        return f"<Baseline: log-likelihood {self.llf:,.1f}>"


def _model_of(source: TFHazards | TFHazardsResults) -> TFHazards:
    model = getattr(source, "model", source)
    if not isinstance(model, TFHazards):
        raise TFHazardsError(f"Expected a TFHazards model or its results, not {type(source).__name__}.")
    if not model.table.counts.any():
        raise DataError("There are no events on the grid: every row is censored.")
    return model


def _baseline(model: TFHazards, hazard: Array, edf: float, bandwidth: float | None = None) -> Baseline:
    table = model.table
    llf = table_loglike(table.counts, table.time * table.grid.duration.width, np.nan_to_num(hazard))
    return Baseline(
        table.grid.frame(hazard), llf, edf, 2 * (edf - llf), np.log(table.nobs) * edf - 2 * llf, bandwidth
    )


def log_additive(source: TFHazards | TFHazardsResults) -> TFHazardsResults:
    """Fit `tod(...) + dur(...)` to the same calls, grid and covariates.

    This is the rank-one model with a single smoothing parameter for each axis, and no loop. It allows for
    days, clusters and weights as `source` does; without the rows, as after `load`, it cannot, and warns.
    """
    _model_of(source)
    data = source.record.data if isinstance(source, TFHazardsResults) else source.record
    reml = isinstance(source, TFHazardsResults) and source.method == "reml"
    can_follow = reml and (source.cov_type == "nonrobust" or data.spells is not None)
    cov_type = source.cov_type if can_follow else None
    options = replace(data.reader.options, duration=replace(data.reader.options.duration, period="auto"))
    reader = replace(data.reader, formula=as_additive(data.formula), options=options)
    return TFHazards(replace(data, reader=reader)).fit(
        cov_type=cov_type, use_t=getattr(source, "use_t", None)
    )


def aggregated(source: TFHazards | TFHazardsResults, bandwidth: Span | None = None) -> Baseline:
    """lifelines' Nelson-Aalen hazard of all the calls together, the same in every arrival bin.

    Parameters
    ----------
    source : TFHazards or TFHazardsResults
    bandwidth : float, optional
        Half the width of the Epanechnikov kernel, in the unit of the wait; 0 for no smoothing.
        By default, the one that best predicts each duration bin from the others.
    """
    model = _model_of(source)
    bandwidth = None if bandwidth is None else in_unit(bandwidth, model.table.grid.duration.unit, "bandwidth")
    if bandwidth is not None and not 0 <= bandwidth < np.inf:
        raise TFHazardsError(f"bandwidth must be a number of at least 0, not {bandwidth!r}.")
    table, axis = model.table, model.table.grid.duration
    hazard, bins = aggregated_hazard(
        table.counts, table.time, axis.zero_bin, None if bandwidth is None else bandwidth / axis.width
    )
    return _baseline(model, hazard / axis.width, np.nan, bins * axis.width)


def raw(source: TFHazards | TFHazardsResults) -> Baseline:
    """The piecewise-constant maximum-likelihood estimate: events over exposure in each cell."""
    model = _model_of(source)
    return _baseline(model, model.table.rates.to_numpy(), float((model.table.time > 0).sum()))
