"""The aggregated hazard: lifelines' Nelson-Aalen increments, smoothed by a kernel."""

from __future__ import annotations

import warnings

import numpy as np

from tfhazards_sm._typing import Array


def _increments(events: Array, at_risk: Array) -> Array:
    """Nelson-Aalen increments from waits collapsed to the grid; NaN where nobody is at risk.

    Each bin is two weighted rows that enter just before its edge, one an event and one censored.
    The number at risk is the bin's average, which on whole-bin waits is the usual count.
    """
    from lifelines import NelsonAalenFitter

    bins = np.flatnonzero(at_risk > 0)
    # A wide bin can see more events than are at risk on average; scale so that no weight is negative.
    scale = max(2 * float((events[bins] / at_risk[bins]).max()), 1.0)
    weights = np.r_[events[bins] / scale, at_risk[bins] - events[bins] / scale]
    ends, observed, used = np.tile(bins + 1.0, 2), np.repeat([True, False], len(bins)), weights > 0
    fitter = NelsonAalenFitter(nelson_aalen_smoothing=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about weights that are not whole, which matter only to its variance
        fitter.fit(ends[used], observed[used], entry=ends[used] - 0.5, weights=weights[used])
    increments = np.full(len(events), np.nan)
    increments[bins] = scale * np.diff(
        fitter.cumulative_hazard_.loc[bins + 1.0].to_numpy().ravel(), prepend=0.0
    )
    return increments


def _smoothed(increments: Array, at_risk: Array, bandwidth: float, leave_out: bool = False) -> Array:
    """A kernel mean over the bins that exist, so that it does not dip at the edges.

    lifelines' own `smoothed_hazard_` divides by the whole kernel's mass, which halves it there.
    """
    from lifelines.utils import epanechnikov_kernel

    reach = min(int(np.ceil(bandwidth)) - 1, len(increments))
    kernel = epanechnikov_kernel(0.0, np.arange(-reach, reach + 1.0), bandwidth)
    if leave_out:
        kernel[reach] = 0.0

    def window(values: Array, weights: Array = kernel) -> Array:
        return np.convolve(values, weights)[reach : reach + len(values)]

    mass, total = window(at_risk > 0), window(np.nan_to_num(increments))
    # A window without events gets half an event: a hazard of 0 would make one later event infinitely bad.
    known = mass > 0
    floor = 0.5 / window(at_risk, kernel > 0)[known]
    values = np.where(total[known] > 0, total[known] / mass[known], floor)
    if not known.any():
        return np.full(len(mass), np.nanmean(increments))
    return np.interp(np.arange(len(mass)), np.flatnonzero(known), values)


def aggregated_hazard(
    events: Array, time: Array, zero_bin: bool, bandwidth: float | None = None
) -> tuple[Array, float]:
    """The m x p hazard per bin, and the bandwidth in bins."""
    pooled, at_risk = events.sum(axis=0), time.sum(axis=0)
    hazard = _increments(pooled, at_risk)
    rest = slice(int(zero_bin and at_risk[1:].any()), None)
    counts, exposed, increments = pooled[rest], at_risk[rest], hazard[rest]
    if bandwidth is None:

        def loglike(candidate: float) -> float:
            predicted = _smoothed(increments, exposed, candidate, leave_out=True)
            # Bandwidths of up to two bins tie, and rounding error must not choose among them.
            return round(float(counts @ np.log(np.maximum(predicted, 1e-300)) - exposed @ predicted), 6)

        bandwidth = float(max(np.geomspace(1.5, max(len(counts), 2), 40), key=loglike))
    if bandwidth > 0:
        hazard[rest] = _smoothed(increments, exposed, bandwidth)
    return np.tile(hazard, (len(events), 1)), bandwidth
