import re

import numpy as np
import pandas as pd
import pytest
from helpers import GRID, SMALL, assert_same_table, model

import tfhazards_sm as tfh
from tfhazards_sm.formula.spelling import quote


@pytest.mark.parametrize(
    ("text", "quoted"),
    [
        ("tod(a, 15min) * dur(0.5h, .5s)", "tod(a, '15min') * dur('0.5h', '.5s')"),
        ("x15min + 1e3 + 1e-3 + a.b2s", "x15min + 1e3 + 1e-3 + a.b2s"),
        ("f('1s', \"`2h`\")", "f('1s', \"`2h`\")"),
        ("`wait 1s` + `x` + `class`", "Q('wait 1s') + x + Q('class')"),
    ],
)
def test_quoting(text, quoted):
    assert quote(text) == quoted


@pytest.mark.parametrize(
    "formula",
    [
        'Surv(wait, event) ~ dur("2s", stop="1min") * tod(arrival, "60 minutes")',
        "Surv(wait, event=event) ~ tod(x=arrival, width=1h) : dur(2, stop=60)",
        "Surv(wait, event)\n ~ 1 + tod(arrival, pd.Timedelta(hours=1)) * dur(2000ms, stop=60s)",
    ],
)
def test_spellings_of_one_grid(formula, calls, res):
    assert_same_table(model(formula, calls).table, res.model.table)


def test_names_from_the_caller_and_awkward_columns(calls, res):
    def halved(values):
        return values / 2

    width, status = "2s", calls.event.to_numpy()  # noqa: F841
    frame = pd.DataFrame({"dur": calls.wait * 2, "time of call": calls.arrival})
    formula = "Surv(halved(dur), status) ~ tod(`time of call`, 1h) * dur(width, stop=60s)"
    assert_same_table(tfh.TFHazards.from_formula(formula, frame).table, res.model.table)


@pytest.mark.parametrize(
    ("formula", "message", "pointed_at"),
    [
        (f"Surv(wiat, event) ~ {GRID}", "Did you mean 'wait'", "wiat"),
        (f"surv(wait, event) ~ {GRID}", "Did you mean 'Surv'", "surv"),
        ("Surv(wait, event) ~ todd(arrival, 1h) * dur(1s)", "Did you mean 'tod'", "todd"),
        ("Surv(wait, event) ~ todd(arrival, 1h) + dur(1s)", "Did you mean 'tod'", "todd"),
        ("Surv(wait, event) ~ tod(arrival, 1h) * durr(1s)", "Did you mean 'dur'", "durr"),
        ("Surv(wait, event) ~ dur(1s, stpo=5s)", "Did you mean 'stop'", "stpo"),
        ("Surv(wait, event) ~ dur(15m)", "'m' is not a unit", "dur"),
        ("Surv(wait, event) ~ dur(0s)", "above 0", "dur"),
        ("Surv(wait, event) ~ dur(1s, start=5s, stop=2s)", "after start", "dur"),
        ("Surv(wait, event) ~ dur(wait, 1s)", "cannot be a column", "wait"),
        ('Surv(wait, event) ~ dur(1s, start=1s, zeros="keep")', "start at 0", "dur"),
        ("Surv(wait, event) ~ tod(arrival) * dur(1s)", "lacks its 'width'", "tod"),
        ("Surv(wait, event) ~ tod(arrival, 15) * dur(1s)", "such as 15min", "tod"),
        ('Surv(wait, event) ~ tod(arrival, 1h, start="8am") * dur(1s)', "clock time", "tod"),
        ('Surv(wait, event) ~ tod(arrival, 1h, tz="Mars") * dur(1s)', "not a time zone", "tod"),
        (f"{SMALL} + grop", "Did you mean 'group'", "grop"),
        (f"{SMALL} * C(group)", "fit_groups", "C(group)"),
        ("Surv(wait, event) ~ dur(1s) + dur(1s):x", "fit_groups", "x"),
        (f"{SMALL} - 1", "cannot be removed", None),
        ("Surv(wait, event) ~ dur(1s) + dur(2s)", "one dur", None),
        ("Surv(wait, event) ~ dur(1s", "cannot be parsed", None),
        ("dur(1s)", "left of ~", None),
    ],
)
def test_mistakes_are_pointed_at(formula, message, pointed_at, calls):
    with pytest.raises(tfh.FormulaError, match=re.escape(message)) as caught:
        model(formula, calls)
    if pointed_at:
        line, carets = str(caught.value).splitlines()[-2:]
        assert line[carets.index("^") : len(carets)] == pointed_at


def test_a_stray_variable_is_not_taken_for_a_column(calls):
    hung_up = True  # noqa: F841
    with pytest.raises(tfh.FormulaError, match="hung_up is a single bool"):
        tfh.TFHazards.from_formula("Surv(wait, hung_up) ~ dur(1s)", calls)
    assert model("Surv(wait, 1) ~ dur(1min)", calls).table.counts.sum() == len(calls)


def test_the_three_forms(calls):
    fits = [
        model(f"Surv(wait, event) ~ {terms}", calls).fit()
        for terms in (GRID, GRID.replace("*", "+"), "dur(2s, stop=60s)")
    ]
    assert [fit.hazard.shape for fit in fits] == [(8, 30), (8, 30), (1, 30)]
    assert [np.size(fit.smoothing[0][1]) for fit in fits] == [2, 1, 2]
    with pytest.raises(tfh.FormulaError, match="of rank one"):
        model(SMALL.replace("*", "+"), calls, rank=2)
