"""Durations as a user gives them, in the unit of a model's waits."""

from __future__ import annotations

from collections.abc import Mapping, Set

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Times
from tfhazards_sm.columns.times import waits
from tfhazards_sm.errors import DataError, warn
from tfhazards_sm.fit.records import GriddedData


def read_times(times: Times | None, data: GriddedData | None) -> Array | None:
    """A user's numbers or spans, as numbers in the unit of this model's waits."""
    if times is None:
        return None
    if isinstance(times, Set | Mapping) or np.ndim(np.array(times, object)) > 1:
        raise DataError(
            f"times must be one duration or a list of them, not a {type(times).__name__} like this."
        )
    given = pd.Series(times if pd.api.types.is_list_like(times) else [times], name="times")
    if data is None:
        return waits(given, None)
    axis = data.table.grid.duration
    found = waits(given, axis.unit, data.reader.options.duration.format)
    if axis.unit and given.dtype.kind in "iuf" and 0 < found.max(initial=0) < 1e-3 * axis.width:
        warn(
            f"times are in {axis.unit!r}, and these lie far inside the first bin of {axis.describe()}. "
            'For another unit, give spans such as "5y".'
        )
    return found
