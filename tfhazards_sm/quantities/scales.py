"""The scales on which intervals are set."""

from __future__ import annotations

from scipy import special


def critical_value(alpha: float, freedom: float | None) -> float:
    """Of a two-sided interval: Student's, or without degrees of freedom the normal's."""
    return float(special.stdtrit(freedom, 1 - alpha / 2) if freedom else special.ndtri(1 - alpha / 2))
