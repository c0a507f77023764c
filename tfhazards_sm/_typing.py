"""Type aliases. The quoted ones cost a bootstrap worker no import."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    import datetime as dt

    import pandas as pd
    from matplotlib.axes import Axes

Array: TypeAlias = NDArray[Any]
Values: TypeAlias = "Array | np.float64"  # a number for a number, and an array for an array
Seed: TypeAlias = "int | np.integer | np.random.SeedSequence | np.random.Generator | None"
Panels: TypeAlias = "Axes | Sequence[Axes] | Array | None"  # one axes to divide, or one for each panel
Data: TypeAlias = "pd.DataFrame | pd.Series | Mapping[str, Any] | Array"  # a frame, or what makes one
PerRow: TypeAlias = "ArrayLike | pd.Series"  # a value for each row, or text that gives them
Span: TypeAlias = "float | str | dt.timedelta"
Times: TypeAlias = "Span | Sequence[Span] | Array | pd.Index"
Moment: TypeAlias = "float | str | dt.time | dt.date | dt.timedelta"  # a point of the arrival axis
Variables: TypeAlias = Mapping[str, Any]  # the caller's, by name
Lambdas: TypeAlias = "float | Array"  # one smoothing parameter, or several along the duration axis
Smoothing: TypeAlias = "float | Sequence[Smoothing] | Array | None"
