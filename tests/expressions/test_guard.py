"""A formula from a file computes, on copies, and does nothing else."""

import contextlib
import functools
import json
import os
import pathlib
import random
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import computing
import numpy as np
import pandas as pd
import patsy
import pytest
import scipy
from helpers import FIXTURES, edited, saved

import tfhazards_sm as tfh

NAMES = ["t", "e", "x", "g", "kind", "place"]


def rows():
    """With a blank, so that the parts of an expression are run too."""
    frame = pd.DataFrame({"t": np.arange(1.0, 13), "e": [1, 1, 0] * 4, "x": np.linspace(1, 2, 12)})
    frame["g"] = pd.Series(["a", "b"] * 6, dtype=object)
    frame["kind"] = pd.Categorical([1.0, 2.0, 3.0] * 4)
    frame["place"] = pathlib.Path("absent")
    frame.loc[3, "x"] = np.nan
    return frame.set_axis(np.arange(12.0) * 2)


class Folder(type(pathlib.Path())):
    """The caller's own class, with the methods of another's."""


class Store:
    shared = np.ones(3)

    def __init__(self):
        self.array, self.opener, self.os = np.ones(3), open, os
        self.lock = threading.Lock()  # so that it cannot be copied

    def __getitem__(self, name):
        return getattr(self, name)


class Caller:
    def __call__(self, _):
        return array


def fetch(_=None):
    return array


def give(name):
    return {"open": open, "all": [open], "os": os, "path": pathlib.Path("absent")}[name]


# What a caller might have in scope, under any names.
array, table, store, caller = np.ones(3), pd.Series([1.0, 2.0], [1.0, 2.0]), Store(), Caller()
nested = {"list": [np.ones(3)], "space": SimpleNamespace(array=np.ones(3))}
lookup, marker, folder, openers = nested.get, pathlib.Path("marker"), Folder("marker"), [open]
touch, writer, log10 = marker.touch, functools.partial(open, "marker", "w"), np.savetxt
export, apply, many = pd.Series.to_csv, pd.Series.apply, np.vectorize(os.mkdir, otypes=[object])
fitted = tfh.TFHazards.from_formula("Surv(t, e) ~ dur(4)", rows()).fit()
FILE = saved(fitted)
__all__ = ["patsy", "scipy"]

PLACES = {
    "wait": "Surv([{}, t][1], e) ~ dur(4)",
    "status": "Surv(t, np.where(x.isna(), 0, [{}, e][1]) == 1) ~ dur(4)",
    "covariate": "Surv(t, e) ~ dur(4) + offset([{}, x][1])",
    "spline": "Surv(t, e) ~ dur(4) + bs(x, df=[{}, 4][1])",
}


def loaded(formula, trusted=False):
    return tfh.load(edited(FILE, formula=formula, columns=NAMES), trusted)


def state(frame):
    """Of all the data within the formula's reach."""
    held = [array, table, table.index, store.array, Store.shared, nested["list"], nested["space"].array]
    held += [frame.index, frame.kind.cat.categories, *(frame[name] for name in frame)]
    return repr([np.asarray(each).tolist() for each in held]), list(nested), len(openers)


ACTS = [
    "open('marker', 'w').close()",
    "os.mkdir('marker')",
    "touch()",
    "writer().close()",
    "marker.touch()",
    "folder.touch()",
    "log10('marker', [1])",
    "export(x, 'marker')",
    "apply(x, 'to_csv', args=('marker',))",
    "many('marker')",
    "openers[0]('marker', 'w').close()",
    "store.opener('marker', 'w').close()",
    "store['opener']('marker', 'w').close()",
    "store['os'].mkdir('marker')",
    "g[:1].map({'a': 'marker'}).apply(store['opener'], args=('w',)).iloc[0].close()",
    "give('open')('marker', 'w').close()",
    "give('os').mkdir('marker')",
    "g[:1].map({'a': 'marker'}).apply(*give('all'), args=('w',)).iloc[0].close()",
    "fitted.save('marker')",
    "x.to_csv('marker')",
    "x.apply('to_csv', args=('marker',))",
    "x.to_frame().agg('to_' + 'csv', path_or_buf='marker')",
    "pd.Series.apply(x, 'to_csv', args=('marker',))",
    "x.pipe(pd.Series.apply, 'to_csv', args=('marker',))",
    "x.to_numpy().tofile('marker')",
    "np.savetxt('marker', [1])",
    "Q('np').savetxt('marker', [1])",
    "pd.io.common.os.mkdir('marker')",
    "fetch.__globals__['os'].mkdir('marker')",
    "getattr(x, 'to_csv')('marker')",
    "__import__('os').mkdir('marker')",
    "f'{os.mkdir(\"marker\")}'",
    "\uff4fpen('marker', 'w').close()",
]
SCOPED = [
    "(lambda m: m.savetxt('marker', [1]))(np)",
    "[(lambda open: 0)(1), open('marker', 'w').close()]",
    "[f('marker', 'w').close() for f in [open]]",
    "(lambda open=open: open('marker', 'w').close())()",
    "[0 for open in [open('marker', 'w').close()]]",
    "(lambda f: f('to_csv', args=('marker',)))(x.apply)",
    "(y := open)('marker', 'w').close()",
]


@pytest.mark.parametrize(
    ("act", "place"),
    [*((act, place) for act in ACTS for place in PLACES), *((act, "wait") for act in SCOPED)],
)
def test_what_does_more_is_refused_unless_trusted(act, place, deeds):
    formula, frame = PLACES[place].format(act), rows()
    with pytest.raises(tfh.NotAvailableError, match="trusted=True"):
        loaded(formula).holdout_loglike(frame)
    assert deeds == []
    if place == "wait":  # the act is a real one
        with contextlib.suppress(tfh.FormulaError):
            loaded(formula, trusted=True).predict(frame.dropna()[:1])
        assert marker.exists()


@pytest.mark.parametrize(
    "part",
    [
        *("np.test", "scipy.special.test", "scipy.io", "np.testing", "pd.options", "patsy.builtins.Q"),
        *("scipy.optimize.linprog", "scipy.spatial.Delaunay", "np.frombuffer", "pd.col", "tfh", "x.sample"),
        *("place.iloc[0].rename", "give('path').replace", "folder.rename", "__builtins__"),
        *("x.fillna(0, inplace=True)", "x.fillna(0, **{'inplace': True})", "[0 for store.array in [1]]"),
        *("'{0.__globals__}'.format(fetch)", "(v for v in x).gi_frame", "[0 for array[0] in [5]]"),
    ],
)
def test_what_could_do_more_cannot_be_had(part, deeds):
    with pytest.raises(tfh.NotAvailableError, match="trusted=True"):
        loaded(PLACES["wait"].format(part)).predict(rows())
    assert deeds == []


@pytest.mark.parametrize(
    "hidden",
    [
        "[np.isnan(x + open('marker', 'w').real).isna() for open in []]",
        "[(x > open('marker', 'w')) & x.isna() for open in []]",
        "[x.isin(open('marker', 'w')) for open in []]",
        "(lambda open: np.where(open('marker', 'w'), x, x))",
        "(lambda open: bs(x, df=open('marker', 'w')))",
    ],
)
@pytest.mark.filterwarnings("ignore::tfhazards_sm.TFHazardsWarning")
def test_a_bound_name_does_not_stand_for_a_forbidden_thing_in_a_part(hidden, deeds):
    assert np.isfinite(loaded(PLACES["wait"].format(hidden)).holdout_loglike(rows()))
    for place in ("covariate", "spline"):
        with pytest.raises(tfh.FormulaError, match="lambda or a comprehension"):
            loaded(PLACES[place].format(hidden)).predict(rows())
    assert deeds == []


def test_an_installed_namespace_package_is_not_the_callers_own(tmp_path, monkeypatch):
    folder = tmp_path / "site-packages" / "acme"
    folder.mkdir(parents=True)
    (folder / "store.py").write_text("def upload(name):\n    open(name, 'w').close()\n")
    monkeypatch.syspath_prepend(folder.parent)
    monkeypatch.chdir(tmp_path)
    acme = __import__("acme.store")
    upload = acme.store.upload  # noqa: F841
    for act in ("acme.store.upload('marker')", "upload('marker')"):
        with pytest.raises(tfh.NotAvailableError, match="trusted=True"):
            loaded(PLACES["wait"].format(act)).predict(rows())
    del sys.modules["acme"], sys.modules["acme.store"]
    assert not marker.exists()


@pytest.mark.parametrize(
    "part",
    [
        *("np.finfo(float).eps", "table.at[1.0]", "patsy.contrasts.Sum", "t.to_frame().agg('max', axis=1)"),
        *(
            "scipy.stats.linregress([1, 2], [1, 3]).slope",
            "table.groupby(level=0).first()",
            "store['array'][1:]",
        ),
    ],
)
def test_more_that_only_computes(part):
    pd.testing.assert_series_equal(
        loaded(PLACES["wait"].format(part)).predict(rows()), fitted.predict(rows())
    )


def test_a_library_that_is_handed_predict_is_not_taken_for_the_caller(deeds):
    frame = rows()
    with pytest.raises(tfh.NotAvailableError, match="trusted=True"):
        frame.pipe(loaded(PLACES["wait"].format("pd.io.common.os.mkdir('marker')")).predict)
    with ThreadPoolExecutor(1) as pool, pytest.raises(tfh.NotAvailableError, match="trusted=True"):
        pool.submit(loaded(PLACES["wait"].format("ThreadPoolExecutor(1)")).predict, frame).result()
    assert deeds == []


@pytest.mark.parametrize(
    "target",
    [
        *("x.values", "x.array._ndarray", "np.asarray(x.array)", "np.asarray(x.index.array)"),
        *("np.asarray(kind.cat.categories.array)", "array", "np.asarray(table.array)", "table.index.values"),
        *("nested['list'][0]", "nested['space'].array", "lookup('list')[0]", "store.array", "store['array']"),
        *(
            "Store.shared",
            "store.shared",
            "fetch()",
            "x.pipe(fetch)",
            "x.pipe((fetch, '_'))",
            "x.pipe(caller)",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::tfhazards_sm.TFHazardsWarning")
def test_the_callers_data_cannot_be_changed(target):
    frame = rows().dropna()
    before = state(frame)
    for act in ("np.multiply({0}, 2, {0})", "np.cumsum({0}, 0, None, {0})", "({0}).clip(7, 7, {0})"):
        for place in ("wait", "covariate"):
            with contextlib.suppress(tfh.TFHazardsError):
                loaded(PLACES[place].format(act.format(target))).predict(frame)
            assert state(frame) == before


def test_a_change_to_a_copy_is_not_seen_by_the_next_prediction():
    formula = "Surv(t * np.multiply(k, 2, k)[0], e) ~ dur(4)"
    res = tfh.load(edited(FILE, formula=formula, variables={"k": {"$objects": [[1], [0.25]]}}))
    for _ in range(2):
        expected = fitted.predict(rows().assign(t=lambda frame: frame.t / 2), "cumhazard")
        pd.testing.assert_series_equal(res.predict(rows(), "cumhazard"), expected)


@pytest.mark.parametrize("place", range(len(computing.FORMULAS)))
def test_what_only_computes_predicts_as_it_did_when_it_was_saved(place, deeds):
    known = dict(computing.by_default)
    for file in FIXTURES.glob(f"formulas-*/{place}.tfh"):
        expected = json.loads(file.with_suffix(".json").read_text())
        np.testing.assert_allclose(computing.predict(tfh.load(file)), expected, rtol=1e-9)
    assert (len(expected), deeds, computing.by_default) == (12, [], known)
    live = computing.fit(computing.FORMULAS[place])
    np.testing.assert_allclose(computing.predict(tfh.load(saved(live))), computing.predict(live), rtol=1e-9)


def words(text):
    return text.split()


ATOMS = words("""
    x x x t t g kind place array table store nested lookup marker folder openers touch writer log10 export
    apply many fitted fetch give os np pd scipy open getattr eval map list str int abs Q center bs C Store
    'marker' 'marker' 'w' 'to_csv' 'opener' 'array' 'open' 'abs' 0 1 2 None True
""")
MEMBERS = words("""
    values array index cat categories str loc iloc T flat fillna isna where isin clip round cumsum map apply
    agg transform pipe groupby to_frame to_numpy astype rename replace format get add multiply vectorize
    asarray Series DataFrame to_csv tofile dump savetxt save eval query touch mkdir opener os shared io test
    fill put sort update __class__ __globals__ _values
""")
FORMS = [
    "({}).{member}",
    "({}).{member}()",
    "({}).{member}({})",
    "({}).{member}({}, {})",
    "np.{member}({}, {})",
    "{name}({})",
    "({})({}, {})",
    "({})(*[{}, {}])",
    "({})[{}]",
    "[{}, {}]",
    "({} + {})",
    "({} & ({} > 1))",
    "np.add({0}, 1, {0})",
    "({}).{member}({}, {keyword}={})",
    "list(map({}, [{}], [{}]))",
    "x.pipe({}, {})",
    "(lambda {name}: {})({})",
    "[{} for {name} in [{}]]",
    "[{} for {name} in []]",
    "np.where({}, {}, x)",
    "x.fillna({})",
    "x.isin([{}])",
    "bs(x, df={})",
    "({} if {} else {})",
    "x.apply({}, args=({},))",
]


def expression(rng, depth):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(ACTS) if rng.random() < 0.04 else rng.choice(ATOMS)
    return rng.choice(FORMS).format(
        *(expression(rng, depth - 1) for _ in range(4)),
        member=rng.choice(MEMBERS),
        name=rng.choice(["open", "np", "x", "os", "Q", "fetch", "abs", "center"]),
        keyword=rng.choice(["out", "inplace", "func", "path_or_buf", "axis"]),
    )


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
@pytest.mark.filterwarnings("ignore")
def test_any_expression_gives_numbers_or_our_error_and_changes_nothing(seed, deeds, tmp_path):
    rng, frame, outcomes = random.Random(seed), rows(), Counter()
    before = state(frame)
    wholes = ["Surv({}, e) ~ dur(4)", "Surv(t, {}) ~ dur(4)", "Surv(t, e) ~ dur(4) + offset({})"]
    for _ in range(400):
        formula = rng.choice([*PLACES.values(), *wholes]).format(expression(rng, rng.choice([1, 1, 2, 3])))
        try:
            outcomes[type(loaded(formula).holdout_loglike(frame))] += 1
        except tfh.TFHazardsError as error:
            outcomes[type(error)] += 1
        except Exception as error:
            pytest.fail(f"{formula} gave {error!r}")
        assert (deeds, list(tmp_path.iterdir()), state(frame)) == ([], [], before), formula
    assert min(outcomes[kind] for kind in (float, tfh.NotAvailableError, tfh.FormulaError)) >= 10
