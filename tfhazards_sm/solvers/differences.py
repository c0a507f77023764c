"""Second differences along the duration axis, on the scale of the wait or of a power of it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tfhazards_sm._typing import Array

_ENDS = (slice(None, -2), slice(1, -1), slice(2, None))


def warped(size: int, power: float, zero_bin: bool) -> Array:
    """The middles of the bins raised to a power (0: their logs), one apart in the middle of the axis."""
    middle = (size - zero_bin) / 2
    t = np.maximum(np.arange(size) + 0.5 - zero_bin, 0.25) / middle
    return middle * (t**power / power if power else np.log(t))


@dataclass(frozen=True)
class Differences:
    """Divided second differences of curves b (..., p, r), which vanish for a straight line.

    `taps` (3, ..., p - 2, 1) multiply three neighbours, and the middle one is -2. Weighted by
    `stiffness` (..., p - 2, 1), their squares add up to the integral of the squared second derivative.
    """

    taps: Array
    stiffness: Array

    @classmethod
    def stack(cls, each: list[Differences]) -> Differences:
        return cls(np.stack([one.taps for one in each], 1), np.stack([one.stiffness for one in each]))

    def of(self, b: Array) -> Array:
        return self.taps[0] * b[..., :-2, :] - 2 * b[..., 1:-1, :] + self.taps[2] * b[..., 2:, :]

    def penalize(self, weights: Array, b: Array, score: Array, band: Array) -> None:
        """Add the penalty to a score (..., p, r) and to its banded information (2r + 1, ..., p, r)."""
        rank, force = b.shape[-1], weights * self.of(b)
        for i, end in enumerate(_ENDS):
            score[..., end, :] -= force * self.taps[i]
            weighted = weights * self.taps[i]
            for j in range(i, 3):
                band[(j - i) * rank, ..., end, :] += weighted * self.taps[j]

    def variances(self, inverse: Array) -> Array:
        """Of the differences, from the band (2r + 1, ..., p, r) of the covariance of b."""
        (own, next_to, apart), (first, _, last) = inverse[:: inverse.shape[-1]], self.taps
        return (
            first * (first * own[..., :-2, :] - 4 * next_to[..., :-2, :] + 2 * last * apart[..., :-2, :])
            + 4 * own[..., 1:-1, :]
            + last * (last * own[..., 2:, :] - 4 * next_to[..., 1:-1, :])
        )


@lru_cache(maxsize=16)
def differences(size: int, power: float = 1.0, zero_bin: bool = False) -> Differences:
    steps = np.diff(warped(size, power, zero_bin) if power != 1 else np.arange(float(size)))[:, None]
    before, after = steps[:-1], steps[1:]
    span = (before + after) / 2
    stiffness = span / (before * after) ** 2
    stiffness[: int(zero_bin)] = 0.0
    return Differences(np.array([after, -2 * span, before]) / span, stiffness)
