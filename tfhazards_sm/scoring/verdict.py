"""How far each model falls short of the best, and whether that could be chance."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from tfhazards_sm.grid.parts import Parts
from tfhazards_sm.scoring.outcomes import Score
from tfhazards_sm.scoring.scorer import BETTER, Scorecard

# The errors are those of the rows scored. Refits have luck of their own, which adds up to a fifth where a
# model's likelihood disagrees with the score, as when it takes heavy ties for exact times.
_FOR_REFITS = 1.15


def _error(one: Score, other: Score, parts: Parts) -> float:
    """Of their difference. What rounding leaves open counts as two standard errors."""
    if parts.count < 2:
        return np.nan
    moves = parts.centred(parts.totals(one.influence - other.influence)[:, None])
    return float(np.hypot(np.linalg.norm(moves), (one.slack - other.slack) / 2))


def score_table(cards: dict[str, Scorecard], parts: Parts) -> pd.DataFrame:
    columns = {}
    for name, sign in BETTER.items():
        scores = [card.scores[name] for card in cards.values()]
        best = max(scores, key=lambda score: np.nan_to_num(sign * score.value, nan=-np.inf))
        columns[name] = [score.value for score in scores]
        columns[f"{name}_diff"] = [abs(score.value - best.value) for score in scores]
        columns[f"{name}_se"] = [_error(score, best, parts) for score in scores]
    return pd.DataFrame(columns, pd.Index(list(cards), name="model"))


def level_with_best(
    cards: dict[str, Scorecard], parts: Parts, brier_is_sound: bool, refitted: bool
) -> list[str]:
    """The best by log score, then those not clearly worse at the 5% level.

    Where the gap may come from the floor, the Brier score must agree. So it must where the gap may come
    from how steps were joined, unless that score is itself in doubt.
    """
    names = sorted(cards, key=lambda name: -cards[name].scores["log_score"].value)
    best, critical = cards[names[0]], special.stdtrit(max(parts.worth - 1, 1), 0.975)
    critical *= _FOR_REFITS if refitted else 1.0

    def is_worse(card: Scorecard, by: str) -> bool:
        own, other = card.scores[by], best.scores[by]
        return bool(BETTER[by] * (other.value - own.value) > critical * _error(own, other, parts) + 1e-10)

    def is_clearly_worse(card: Scorecard) -> bool:
        in_doubt = (card.needed_straightening and brier_is_sound) or card.floored or best.floored
        return is_worse(card, "log_score") and (not in_doubt or is_worse(card, "brier"))

    return [name for name in names if not is_clearly_worse(cards[name])]
