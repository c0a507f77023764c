"""How many events carry the evidence of one. The likelihood is divided by that before it is smoothed."""

from __future__ import annotations

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.grid.parts import Parts
from tfhazards_sm.grid.spells import Spells

PROBES = 12


def _probes(events: Array) -> Array:
    """The fastest waves along the duration axis, (probes, p), freed of the slowest."""
    seen = np.flatnonzero(events)
    order = np.arange(len(seen))
    chosen = np.union1d(order[:PROBES], order[-PROBES:])
    root, probes = np.sqrt(events[seen, None]), np.zeros((len(events), len(chosen)))
    probes[seen] = np.linalg.qr(root * np.cos(np.pi * np.outer(order + 0.5, chosen) / len(seen)))[0] / root
    return probes.T[len(chosen) // 2 :]


def _repetition(spells: Spells, parts: Parts) -> float:
    """The variance between parts over that between rows, from bin to bin; 1 unless it stands out.

    Parts that differ in level or shape leave this at 1. Rows that repeat each other raise it.
    """
    # One life may be held in several rows. It has at most one event.
    lives = Parts.of(spells, "row" if spells.subject is None or spells.has_repeated_events else "subject")
    pooled = spells.pooled()
    events, pieces, ratios, noise = pooled.events()[0], pooled.pieces, [], []
    rate = events / np.maximum(pooled.exposure()[0], 1e-300)
    for probe in _probes(events):
        residual = pieces.event * probe[pieces.cell] - pieces.integrate((probe * rate)[None])
        score = spells.weights * spells.mean_by_spell(residual)
        by_part = parts.totals(score) ** 2 / parts.copies
        ratios.append(by_part.sum() / max((lives.totals(score) ** 2 / lives.copies).sum(), 1e-100))
        noise.append(by_part**2 @ (1 / parts.copies) / max(by_part.sum() ** 2, 1e-100))
    ratio = float(np.median(ratios))
    return ratio if ratio > 0 and np.log(ratio) ** 2 > 9 * np.mean(noise) / len(ratios) else 1.0


def design_effect(spells: Spells, kind: str | None) -> float:
    """Kish's for any sampling weights, times the repetition within parts of this kind."""
    kish = 1.0
    if spells.count is not None and spells.event.any():
        weight = spells.weights[spells.event]
        kish = float(weight**2 @ (1 / spells.counts[spells.event]) / weight.sum())
    may_repeat = kind == "cluster" or (kind == "subject" and spells.has_repeated_events)
    if kind and may_repeat and spells.event.any() and (parts := Parts.of(spells, kind)).are_enough:
        return kish * _repetition(spells, parts)
    return kish
