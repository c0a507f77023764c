"""What is known of the functions and methods that an expression may name."""

from __future__ import annotations

import numpy as np
import pandas as pd
import patsy.builtins


def words(text: str) -> frozenset[str]:
    return frozenset(text.split())


AS_IN_R = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt, "factor": patsy.builtins.C}
DEFAULTS = (
    {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"np": np, "pd": pd} | AS_IN_R
)
_SPLINE = 'For a natural spline, write cr({0}, df=4, constraints="center"); for a B-spline, bs({0}, df=4).'
OUR_SPELLING = {
    "tt": "For an effect that changes with time, write tv({0}).",
    "poly": "Write the powers out, as in {0} + I({0}**2).",
    **dict.fromkeys(("ns", "rcs"), _SPLINE),
    "pspline": "For a smooth effect, with its smoothness chosen from the data, write s({0}).",
    "ridge": "For effects that are shrunk as far as the data suggest, write auto({0}, ...).",
}

# Whether a row's value depends on other rows.
REMEMBERING = words("center standardize scale bs cr cc te")  # patsy keeps what these learn in a covariate
ALONG_AN_AXIS = words(
    "sum prod mean median average min max amin amax std var sem skew kurt ptp all any count argmax argmin "
    "idxmax idxmin nansum nanprod nanmean nanmedian nanmin nanmax nanstd nanvar nunique"
)
ACROSS_ROWS = ALONG_AN_AXIS | words(
    "quantile percentile nanquantile nanpercentile mode describe value_counts unique duplicated "
    "drop_duplicates factorize rank rankdata zscore qcut shift diff pct_change gradient roll flip cumsum "
    "cumprod cummax cummin cumcount accumulate rolling expanding ewm groupby agg aggregate ffill bfill "
    "interpolate head tail sample nlargest nsmallest sort sorted sort_values sort_index argsort corr cov "
    "autocorr len size shape iloc iat loc"
)
ROW_BY_ROW = words(
    "I C Q log exp sqrt factor abs round clip astype between isin eq ne lt le gt ge isna isnull notna "
    "notnull fillna combine_first where mask select dt to_timedelta"
)
LOOKING_UP = words("isin in1d map replace cut digitize searchsorted interp get")  # in their later arguments
LOOKUP_KEYWORDS = words("knots levels bins labels categories")

# What deals with a missing value.
ASKING_IF_MISSING = words("isna isnull notna notnull isnan isnat isfinite")
FILLING = words("fillna combine_first")
SKIPPING_MISSING = words("replace ffill bfill interpolate nan_to_num fmax fmin nanmax nanmin nansum nanmean")
FILLING_KEYWORDS = words("na na_value fill_value skipna")
