"""How many events carry the evidence of one. The likelihood is divided by that before it is smoothed."""

from __future__ import annotations

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.grid.parts import Parts
from tfhazards_sm.grid.spells import Spells

PROBES = 12


def _probes(events: Array, per_part: float) -> Array:
    """Waves along the duration axis, (probes, p): faster than any shape that so many events `per_part` could
    show if there are the bins for that, and freed of the slowest."""
    seen = np.flatnonzero(events)
    order = np.arange(len(seen))
    chosen = np.union1d(order[:PROBES], order[: max(round(2 * per_part), PROBES) + PROBES][-PROBES:])
    root, probes = np.sqrt(events[seen, None]), np.zeros((len(events), len(chosen)))
    probes[seen] = np.linalg.qr(root * np.cos(np.pi * np.outer(order + 0.5, chosen) / len(seen)))[0] / root
    return probes.T[len(chosen) // 2 :]


def _repetition(spells: Spells, parts: Parts) -> float:
    """The variance between parts over that between rows, in the curve's fine shape; 1 unless it stands out.

    Parts that differ in level or shape leave this at 1. Rows that repeat each other raise it.
    """
    # One life may be held in several rows. It has at most one event.
    lives = Parts.of(spells, "row" if spells.subject is None or spells.has_repeated_events else "subject")
    pieces = spells.pooled().pieces
    events, ratios, noise = pieces.events()[0], [], []
    if np.count_nonzero(events) < 2:  # there is no shape to smooth
        return 1.0
    rate = events / np.maximum(pieces.exposure()[0], 1e-300)
    own_events = parts.totals(spells.counts * spells.event) / parts.copies
    for probe in _probes(events, own_events @ own_events / own_events.sum()):
        residual = pieces.event * probe[pieces.cell] - pieces.integrate((probe * rate)[None])
        score = spells.weights * spells.mean_by_spell(residual)
        by_part = parts.totals(score) ** 2 / parts.copies
        ratios.append(by_part.sum() / max((lives.totals(score) ** 2 / lives.copies).sum(), 1e-100))
        noise.append(by_part**2 @ (1 / parts.copies) / max(by_part.sum() ** 2, 1e-100))
    ratio = max(float(np.median(ratios)), min(float(spells.counts.min()), 1.0))  # only fractions lower it
    return ratio if np.log(ratio) ** 2 > 16 * np.mean(noise) / len(ratios) else 1.0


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
