"""The paper's solver: ADMM between the likelihood and a tF-SVD.

D and T are events and exposure, H the hazard that follows the data, Z = U V' the smooth
low-rank surface, Theta the multiplier on H - Z, and rho the weight of both the
augmentation and the roughness penalty.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import TFHazardsError
from tfhazards_sm.solvers.effects import Effects
from tfhazards_sm.solvers.sample import Sample, Settings, Solution
from tfhazards_sm.solvers.tfsvd import Layer, direction

MAXITER = 2000
TOL = 1e-4
BURN_IN = 30
PATIENCE = 60  # iterations in which the residuals must fall by a tenth
FIRST_ADAPTIVE_RHO = 0.1
FLOOR = 1e-3  # of the overall hazard
MOST_BINS = 5000  # the penalty's eigenbasis is dense
RHO = 1.5  # times mean exposure / overall hazard: about the curvature of a well-observed cell


@dataclass(frozen=True)
class State:
    gamma: Array
    layers: list[Layer]
    rho: float


def hazard_step(events: Array, linear: Array, rho: float) -> Array:
    """The root h >= 0 of rho h^2 + linear h - events, in whichever form does not cancel."""
    total = np.sqrt(linear * linear + 4 * rho * events) + np.abs(linear)
    return np.where(linear > 0, 2 * events / (total + 1e-300), total / (2 * rho))


def rho_factor(primal: float, dual: float) -> float:
    """The paper's schedule, which keeps the squared residuals within a factor of ten."""
    if primal > 10 * dual:
        return 10.0 if primal > 100 * dual else 2.0
    if primal < dual / 10:
        return 0.1 if primal < dual / 100 else 0.5
    return 1.0


def _effects_step(effects: Effects, gamma: Array, hazard: Array, events: float) -> Array:
    """One Newton step for the effects, with the level of the surface profiled out."""
    expected = effects.weight * effects.risk(gamma).expected(hazard)
    expected *= events / expected.sum()
    total = expected @ effects.z
    information = (effects.z.T * expected) @ effects.z - np.outer(total, total) / events
    step = np.linalg.solve(information + 1e-8 * np.eye(len(gamma)), effects.event_sum - total)
    return step / max(1.0, float(np.abs(step).max()))


def _first_state(sample: Sample, settings: Settings, overall: float) -> State:
    """Layers of the raw rates, with thin cells drawn toward the pooled hazard."""
    D, T = sample.events, sample.exposure
    pooled = (D.sum(axis=0) + 1) / (T.sum(axis=0) + 1 / overall)
    left = (D + 5) / (T + 5 / pooled)
    layers = []
    for _ in range(settings.rank):
        layers.append(Layer.leading(left))
        left = left - np.outer(layers[-1].u, layers[-1].v)
    if isinstance(settings.rho, str):
        rho = FIRST_ADAPTIVE_RHO if settings.rho == "adaptive" else RHO * T.mean() / overall
    else:
        rho = settings.rho
    return State(np.zeros(sample.n_effects), layers, rho)


def _stalled(history: list[tuple[float, float, float]]) -> bool:
    if len(history) % PATIENCE or len(history) < BURN_IN + 2 * PATIENCE:
        return False
    earlier, later = np.array(history[-2 * PATIENCE :])[:, :2].reshape(2, -1).mean(axis=1)
    return bool(later > 0.9 * earlier)


def fit_admm(sample: Sample, settings: Settings, start: State | None = None) -> Solution:
    """Iterate until the primal and dual residuals, relative to |H|, are both under `tol`.

    Left adaptive, rho and the lambdas can cycle for ever, so they are frozen after a burn-in.
    On a sparse table the iteration can cycle even then. The augmentation is then doubled and the
    lambdas halved, which damps it and leaves the penalty's weight rho * lambda as it was.
    """
    D = sample.events
    m, p = D.shape
    if max(m, p) > MOST_BINS:
        raise TFHazardsError(
            f'method="admm" takes at most {MOST_BINS:,} bins an axis, and the grid is {m:,} x {p:,}. '
            'Use wider bins, or method="reml".'
        )
    rows, columns = direction(m, settings.cyclic), direction(p, False, settings.zero_bin)
    overall = D.sum() / sample.exposure.sum()
    state = start or _first_state(sample, settings, overall)
    gamma, rho, layers = state.gamma, state.rho, [replace(layer) for layer in state.layers]
    T = sample.weighted_exposure(gamma)
    Z = sum((np.outer(layer.u, layer.v) for layer in layers), np.zeros_like(D))
    H, theta = Z, np.zeros_like(D)
    history: list[tuple[float, float, float]] = []
    converged, damping = False, 1.0
    for iteration in range(settings.maxiter or MAXITER):
        adapting = iteration < BURN_IN
        previous, H = H, hazard_step(D, T + theta - rho * Z, rho)
        behind, moved = float(np.linalg.norm(H - Z)), float(np.linalg.norm(H - previous))

        target = H + theta / rho
        left = target
        for layer, fixed in zip(layers, settings.smoothing, strict=True):
            layer.sweep(left, rows, columns, fixed if adapting else layer.smoothing)
            left = left - layer.u[:, None] * layer.v
        Z, theta = target - left, rho * left

        shift = 0.0
        if sample.effects is not None:
            step = _effects_step(sample.effects, gamma, np.maximum(Z, FLOOR * overall), D.sum())
            shift = float(np.abs(step).max())
            gamma = gamma + step
            T = sample.weighted_exposure(gamma)

        size = float(np.linalg.norm(H))
        history.append((float(np.linalg.norm(H - Z)) / size, moved / size, rho))
        converged = max(history[-1][0], damping * history[-1][1], shift) < (settings.tol or TOL)
        if converged:
            break
        if adapting and settings.rho == "adaptive":
            rho *= rho_factor(behind**2, moved**2)
        elif damping < 1000 and _stalled(history):
            rho, damping = 2 * rho, 2 * damping
            for layer in layers:
                layer.smoothing = (layer.smoothing[0] / 2, layer.smoothing[1] / 2)

    for layer in layers:
        layer.smoothing = (layer.smoothing[0] * damping, layer.smoothing[1] * damping)
    effects, log_shift = sample.original_scale(gamma)
    U = np.column_stack([layer.u for layer in layers])
    V = np.column_stack([layer.v for layer in layers])
    floor = FLOOR * overall
    if settings.rank == 1:
        # Raising the factors rather than their product keeps the surface of rank one.
        level = U.mean()
        U, V, floor = np.maximum(U / level, FLOOR), np.maximum(V * level, floor), 0.0
    layer_edf = np.array([[rows.edf(a.smoothing[0]) - 1, columns.edf(a.smoothing[1])] for a in layers])
    return Solution(
        left=U,
        right=V * np.exp(log_shift),
        effects=effects,
        smoothing=tuple(layer.smoothing for layer in layers),
        layer_edf=layer_edf,
        converged=converged,
        history=dict(zip(("primal", "dual", "rho"), np.array(history).T, strict=True)),
        floor=float(floor * np.exp(log_shift.item())),
        state=State(gamma, layers, rho / damping),
    )
