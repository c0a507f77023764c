"""Describes the public interface and some saved fits, so that later code can be held to a release.

Usage, with the release installed: python tests/released.py interface-COMMIT, or version-N

The first records the interface in `fixtures/`, and the second saves fits in a new archive format.
Files once written are never rewritten.
"""

import contextlib
import inspect
import io
import json
import pkgutil
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from helpers import FIXTURES, GRID, ROOT, SMALL, model, small_calls

import tfhazards_sm as tfh
from tfhazards_sm.cli import main
from tfhazards_sm.formula.parse import SIGNATURES
from tfhazards_sm.formula.penalized import WRAPPERS

MADE_DIRECTLY = {"WaitDistribution"}
CALLER = {"arrival": ["2024-12-03 10:30"], "x": [0.5], "group": ["b"]}
SAVED = {
    "rank-2": (SMALL, 2, {}),
    "admm": (SMALL + " + x", 2, {"method": "admm"}),
    "cohort": ("Surv(wait, event) ~ cohort(arrival, 2d) * dur(5s, stop=60s)", 1, {}),
    "splines": (
        SMALL + ' + bs(x, knots=[0, 1]) + cr(np.sin(4 * x), 3, constraints="center") * C(group)',
        1,
        {},
    ),
    "clusters": (SMALL + " + x + C(group)", 1, {"cov_type": "cluster", "cov_kwds": {"groups": "day"}}),
    "varying": (
        "Surv(np.ceil(wait), event) ~ dur(4s, rounded='up') + tv(x, df=3) + offset(sqrt(x + 1))",
        1,
        {},
    ),
    "penalized": (
        "Surv(wait, event) ~ dur(5s, stop=60s) + s(x) + strata(group) + frailty(np.floor(9 * x))",
        1,
        {},
    ),
    "auto": (SMALL + " + auto(x, group)", 1, {}),
    "chosen-bins": ("Surv(wait, event) ~ dur() + I(x + 90000)", 1, {}),
    "loop": ("Surv(wait, event) ~ dur(1s, stop=60s, period=12s) + x", 1, {}),
    "late-entry": (f"Surv(wait / 3, wait, event) ~ {GRID} + standardize(x)", 1, {}),
}


def some_calls():
    rng = np.random.default_rng(0)
    calls = small_calls(4000, rng, rank=2, days=10)
    return calls.assign(x=rng.uniform(-1, 2, len(calls)), group=rng.choice(["a", "b"], len(calls)))


def arguments(function):
    return [
        [name, item.kind.name, "required" if item.default is item.empty else repr(item.default)]
        for name, item in inspect.signature(function).parameters.items()
    ]


def signatures(paths):
    found = {}
    for path in paths:
        target = pkgutil.resolve_name(path)
        if not inspect.isclass(target) or target.__name__ in MADE_DIRECTLY:
            found[path] = arguments(target)
        for name, member in inspect.getmembers(target, inspect.isroutine) if inspect.isclass(target) else ():
            if not name.startswith("_") and str(getattr(member, "__module__", "")).startswith("tfhazards"):
                found[f"{path}.{name}"] = arguments(member)
    return found


def results():
    """One of each kind of object and frame that a user is handed."""
    calls = some_calls()
    res, other = model(SMALL + " + x", calls).fit(), model(f"Surv(wait, ~event) ~ {GRID}", calls).fit()
    boot, patience = res.bootstrap(3, seed=0), other.get_distribution("10:00")
    targets = {"max_abandon": 0.1, "service_level": (0.8, 20)}
    plan = tfh.queueing.staffing(other, 100, **targets)
    weekly = tfh.queueing.staffing(other, 100, **targets, by="weekday", shrinkage=0.3)
    replayed = tfh.queueing.replay(other, calls, plan, mean_service=100)
    return {
        "model": res.model,
        "table": res.model.table,
        "results": res,
        "summary": res.summary(),
        "history": res.history,
        "admm history": res.model.fit("admm").history,
        "conf_int": res.conf_int(),
        "conf_band": res.conf_band("arrival"),
        "wald_test_terms": res.wald_test_terms().table,
        "get_prediction": res.get_prediction(CALLER, times=[5]),
        "summary_frame": res.get_prediction(CALLER, times=[5]).summary_frame(),
        "bootstrap": boot,
        "bootstrap band": boot.conf_band("duration"),
        "scree": res.scree(),
        "select_rank": res.model.select_rank(1),
        "compare": tfh.compare(res),
        "fit_groups": (groups := tfh.fit_groups(SMALL, calls, "group")),
        "fit_groups table": groups.table,
        "cumulative_incidence": tfh.cumulative_incidence(a=res, b=other, covariates={"x": 0}),
        "baseline": tfh.baselines.raw(res),
        "tfsvd": tfh.tfsvd(np.eye(4) + 1),
        "distribution": patience,
        "mmng": tfh.queueing.mmng(0.1, 0.1, 2, patience),
        "staffing": plan,
        "staffing by weekday": weekly.reset_index(),
        "staffing of a roster": tfh.queueing.staffing(other, 100, agents=3),
        "replay": replayed,
        "replay total": replayed.total.to_frame().T,
        "evaluate": res.evaluate(calls).to_frame().T,
        "compare on rows": tfh.compare(res, data=calls, folds=2),
        "test_proportional": res.test_proportional(),
        "read_calls of a queue_log": tfh.read_calls(ROOT / "datasets" / "queue_log"),
        "simulate_calls": tfh.datasets.simulate_calls(10, seed=0),
        "simulate_from_hazard": small_calls(10, 0),
    }


def names():
    """The columns of each frame, and the public attributes of everything else."""
    found = {}
    for key, value in results().items():
        if isinstance(value, pd.DataFrame):
            found[key] = list(value.columns)
            continue
        found[key] = [name for name in dir(value) if not name.startswith("_")]
        for name in {"table", "raw", "residuals"} & set(vars(value)):
            if isinstance(getattr(value, name), pd.DataFrame):
                found[f"{key}.{name}"] = list(getattr(value, name).columns)
    for module in (tfh, tfh.baselines, tfh.datasets, tfh.queueing):
        found[module.__name__] = sorted(module.__all__)
    terms = {name: listed for name, (listed, _) in SIGNATURES.items()} | WRAPPERS
    return found | {f"term {name}": list(listed) for name, listed in terms.items()} | command_line()


def command_line():
    found = {}
    for command in ("", "demo", "fit", "staff"):
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            main([*command.split(), "--help"])
        usage = " ".join(text.getvalue().split("\n\n")[0].split())
        optional, required = re.findall(r"\[(--[a-z-]+)", usage), re.findall(r"\] (--[a-z-]+)", usage)
        found[f"tfhazards {command}".strip()] = sorted(set(optional)) + required
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(io.StringIO()):
        log, out = Path(scratch) / "calls.csv", Path(scratch) / "out"
        some_calls().to_csv(log, index=False)
        main(["fit", str(log), "--formula", SMALL + " + x", "--compare", "--out", str(out)])
        found["files"] = sorted(file.name for file in out.iterdir())
        for name in ("arrival", "duration", "effects", "comparison"):
            found[f"{name}.csv"] = list(pd.read_csv(out / f"{name}.csv").columns)
        out, flags = Path(scratch) / "plan", "--service-level 0.8 20s --mean-service 100 --shrinkage 0.3"
        main(["staff", str(log), "--formula", SMALL, *flags.split(), "--out", str(out)])
        found["files of staff"] = sorted(file.name for file in out.iterdir())
        found["plan.csv"] = list(pd.read_csv(out / "plan.csv").columns)
    return found


def figures(res):
    """What a saved fit must give again."""
    found = {
        "criteria": [res.llf, res.edf, res.aic, res.bic, res.nobs],
        "params": res.params,
        "smoothing": np.hstack([np.hstack(pair) for pair in res.smoothing]),
        "expected": res.fittedvalues.sum(),
        "exposure": res.model.table.exposure.sum(),
        "survival": res.predict(CALLER, "survival", [7, 40]),
        "median": res.get_distribution(CALLER["arrival"][0], CALLER).median(),
    }
    if res.method == "reml":
        found["bse"] = res.bse
        found["band"] = res.conf_band("arrival")
        found["interval"] = res.get_prediction(CALLER, "survival", [7, 40]).conf_int()
    return {name: np.ravel(values).tolist() for name, values in found.items()}


def write(path, record):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    with path.open("x") as file:
        file.write(f"{{\n{lines}\n}}\n")


def write_interface(name):
    paths = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(), re.M)
    write(
        FIXTURES / f"{name}.json",
        {"paths": paths}
        | {f"call {key}": value for key, value in signatures(paths).items()}
        | {f"names {key}": value for key, value in names().items()},
    )


def write_fits(folder):
    (FIXTURES / folder).mkdir()
    for name, (formula, rank, options) in SAVED.items():
        res = model(formula, some_calls(), rank=rank).fit(**options)
        write(FIXTURES / folder / f"{name}.json", figures(res))
        res.save(FIXTURES / folder / f"{name}.tfh")


if __name__ == "__main__":
    matplotlib.use("Agg")
    (write_fits if sys.argv[1].startswith("version-") else write_interface)(sys.argv[1])
