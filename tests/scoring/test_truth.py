"""The true model wins, and equal models are seldom told apart. The designs are the benchmark's."""

import sys

import numpy as np
import pytest
from helpers import JANUARY, ROOT, model

import tfhazards_sm as tfh

sys.path.append(str(ROOT / "benchmarks"))
import judge

DESIGNS = judge.designs()


@pytest.mark.parametrize(
    "seed",
    # Steps that share no factor with the numbers of choices meet every choice.
    [pytest.param(seed, marks=[pytest.mark.slow] * (seed % 77 != 0)) for seed in range(0, len(DESIGNS), 7)],
    ids=lambda seed: "-".join(map(str, vars(DESIGNS[seed]).values())),
)
def test_nothing_beats_the_truth(seed):
    assert max(judge.worst_defeat(DESIGNS[seed], seed).values()) <= 3


def test_the_study_sees_a_judge_that_ignores_censoring(monkeypatch):
    monkeypatch.setattr("tfhazards_sm.scoring.life_table._charge", lambda hazard, share: 0 * hazard)
    for module in ("life_table", "censoring"):
        monkeypatch.setattr(
            f"tfhazards_sm.scoring.{module}.cumulative_losses", lambda risk: np.zeros(len(risk.times) + 1)
        )
    assert min(judge.worst_defeat(judge.Design("flat", "heavy", False, "none", "one"), 0).values()) > 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fitted", "external", "clusters", "counted"])
def test_of_two_equal_models_one_is_seldom_called_worse(kind):
    assert np.mean([judge.one_is_called_worse(kind, seed) for seed in range(400)]) <= 0.08


@pytest.mark.parametrize("cause", ["abandoned", "answered"])
@pytest.mark.parametrize("times", [None, [60]])
def test_on_real_calls_a_fit_of_their_priority_beats_kaplan_meier(january, cause, times):
    res = model(JANUARY.format(cause) + " + C(priority)", january).fit()
    assert tfh.compare(res, data=january, times=times).level_with_best == ["tF-Hazards"]
