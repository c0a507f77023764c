"""A long column of text holds few spellings, so each is read once."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array


def by_distinct(column: pd.Series) -> tuple[Array, pd.Series]:
    """Codes, and the distinct values as stripped text, so that each is parsed once."""
    codes, distinct = pd.factorize(column.astype(str) if column.dtype == object else column)
    return codes, pd.Series(np.asarray(distinct, dtype=object), dtype=object).map(
        lambda v: str(v).strip()
    ).astype(object)
