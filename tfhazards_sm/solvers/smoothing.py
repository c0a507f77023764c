"""The forms in which a user can fix smoothing parameters."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from tfhazards_sm._typing import (
    Lambdas,
)
from tfhazards_sm.errors import TFHazardsError

Fixed: TypeAlias = "tuple[float | None, Lambdas | None]"  # of one layer; None means "select it"


def per_layer(smoothing: Any, rank: int, adaptive: bool = False) -> tuple[Fixed, ...]:
    """Expand a number, a pair or a list of pairs to an (arrival, duration) pair a layer.

    None stands for "select it". If `adaptive`, a duration entry may be a sequence.
    """

    def is_sequence(value: Any) -> bool:
        return isinstance(value, list | tuple) or np.ndim(value) > 0

    def entry(value: object, most_dimensions: int) -> Any:
        if value is None:
            return None
        array = np.asarray(value, dtype=float)
        if array.ndim > most_dimensions or not (np.isfinite(array) & (array >= 0)).all():
            raise ValueError
        return array if array.ndim else float(array)

    try:
        pairs = smoothing if is_sequence(smoothing) else (smoothing, smoothing)
        if not is_sequence(pairs[0]):
            pairs = [pairs] * rank
        if len(pairs) != rank:
            raise ValueError
        return tuple((entry(arrival, 0), entry(duration, int(adaptive))) for arrival, duration in pairs)
    except (ValueError, TypeError, IndexError):
        raise TFHazardsError(
            "smoothing must be a number of at least 0, an (arrival, duration) pair of them, or a "
            f"list of such pairs, one for each layer (here {rank}); got {smoothing!r}."
        ) from None
