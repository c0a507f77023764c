"""The forms in which a user can fix smoothing parameters."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from tfhazards_sm._typing import (
    Array,
    Lambdas,
    Smoothing,
)
from tfhazards_sm.errors import TFHazardsError
from tfhazards_sm.grid.axes import DurationAxis
from tfhazards_sm.solvers.loop import Loop

Fixed: TypeAlias = "tuple[float | None, Lambdas | None]"  # of one layer; None means "select it"
LEAST_SMOOTHING = 1e-2
Scales: TypeAlias = tuple[tuple[float, float, float], ...]  # a power of the wait, its lambda and its weight
Precisions: TypeAlias = tuple[
    tuple[str, float, float], ...
]  # a block's name, its precision and its dispersion


class Repeats(NamedTuple):
    """A fit's `period` in the unit of its `axis`, and its `loop` in bins. A stated period may lack one."""

    axis: DurationAxis
    period: float | None
    loop: Loop | None


class Layers(NamedTuple):
    """The logs of an earlier fit's factors, (m, r) and (p, r), and the `counts` that it was fitted to."""

    arrival: Array
    duration: Array
    counts: Array


class LayerSmoothing(tuple[float, Any]):
    """A layer's (arrival, duration) smoothing.

    It also knows the `scales` blended into its curve, the `shrinkage` of the fit's penalized terms, what
    `repeats` along the duration, and the `layer` itself if it is one of several.
    """

    scales: Scales = ()
    shrinkage: Precisions = ()
    repeats: Repeats | None = None
    layer: Layers | None = None

    @classmethod
    def of(
        cls, pair: Iterable[Lambdas], scales: Scales, shrinkage: Precisions, repeats: Repeats
    ) -> LayerSmoothing:
        made = cls(pair)
        made.scales, made.shrinkage, made.repeats = scales, shrinkage, repeats
        return made


class Stride:
    """Fellner-Schall steps in log lambda. Left plain they creep, or cycle: so lengthen those of a
    lambda that keeps its direction, and shorten those of one that turns."""

    def __init__(self) -> None:
        self.boost, self.previous = np.ones(1), np.zeros(1)

    def __call__(self, learned: Array, used: Array) -> Array:
        """The factor for each lambda, from what the data have `learned` of a roughness and its value."""
        step = np.where(learned > 0, np.log(np.maximum(learned, 1e-100) / np.maximum(used, 1e-100)), 0.0)
        steady = step * self.previous >= 0
        self.boost = np.where(steady, np.minimum(self.boost * 1.5, 8.0), np.minimum(self.boost / 2, 1.0))
        self.previous = step
        return np.exp(np.minimum(np.maximum(self.boost * step, -2.0), 2.0))


def allowing_for_selection(values: Array, freedom: Array) -> Array:
    """The lambdas for a covariance. A variance 1 / lambda that rests on e degrees of freedom has a
    posterior mean of about 1 + 2 / e times its estimate."""
    return values / (1 + 2 / np.maximum(freedom, 1e-4))


def _of_each_layer(smoothing: Smoothing, rank: int, name: str) -> list[Any]:
    layers = [smoothing] * rank if isinstance(smoothing, LayerSmoothing) else smoothing
    return [getattr(layer, name, None) for layer in layers] if isinstance(layers, list | tuple) else []


def _check_one_fit(marks: set[object]) -> None:
    if len(marks) > 1:
        raise TFHazardsError("The layers of smoothing must all come from one fit, or all be plain numbers.")


def scales_of(smoothing: Smoothing, rank: int) -> tuple[Scales, ...]:
    """Each layer's scales, if the smoothing is that of an earlier fit; plain numbers have none."""
    found = tuple(scales or () for scales in _of_each_layer(smoothing, rank, "scales"))
    _check_one_fit({tuple((power, weight) for power, _, weight in scales) for scales in found})
    return found if any(found) else ()


def repeats_of(smoothing: Smoothing, rank: int) -> Repeats | None:
    """Those of an earlier fit, if the smoothing is its."""
    each = _of_each_layer(smoothing, rank, "repeats")
    loops = [repeats and repeats.loop for repeats in each]
    _check_one_fit({loop and (loop.period, loop.peak, loop.changes.tobytes()) for loop in loops})
    if not any(loops):
        return next(iter(each), None)
    joined = {
        name: np.hstack([getattr(loop, name) for loop in loops]) for name in ("shape", "lambdas", "trend")
    }
    return each[0]._replace(loop=replace(loops[0], **joined))


def layers_of(smoothing: Smoothing, rank: int, counts: Array) -> Layers | None:
    """Those of an earlier fit to the same counts, if the smoothing has one for each layer."""
    each = {id(layer): layer for layer in _of_each_layer(smoothing, rank, "layer") if layer}.values()
    if len(each) != rank or not all(np.array_equal(layer.counts, counts) for layer in each):
        return None
    arrival, duration, _ = zip(*each, strict=True)
    return Layers(np.column_stack(arrival), np.column_stack(duration), counts)


def shrinkage_of(smoothing: Smoothing) -> Precisions:
    """That of an earlier fit, if the smoothing is its."""
    is_list = isinstance(smoothing, list | tuple) and not isinstance(smoothing, LayerSmoothing)
    return getattr(next(iter(smoothing), None) if is_list else smoothing, "shrinkage", ())  # type: ignore[arg-type]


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
