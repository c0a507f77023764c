"""What is too big is refused before the work or the memory is spent."""

import io
import json
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest
from helpers import SMALL, model

import tfhazards_sm as tfh


@pytest.fixture(autouse=True)
def _little_memory(calls, res):
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6


@pytest.mark.parametrize(
    "terms",
    [
        "C(k):C(k + 1):C(k + 2)",
        "*".join(f"I(x + {i})" for i in range(20)),
        "({}) ** 9".format(" + ".join(f"I(x + {i})" for i in range(30))),
        "bs(x, df=20000)",
        "cr(x, 9000)",
        "te(cr(x, 90), cr(k, 90))",
        "bs(x, knots=np.linspace(0, 1, 9000))",
    ],
    ids=lambda terms: terms[:20],
)
def test_designs(calls, terms):
    with pytest.raises(tfh.FormulaError, match="limit"):
        model(f"{SMALL} + {terms}", calls.assign(k=calls.index % 400))


def test_ranks_replicates_and_folds(calls, res):
    fine = "Surv(wait, event) ~ tod(arrival, 10min) * dur(0.01s, stop=60s)"
    for request in (
        lambda: model(fine, calls, rank=3000),
        lambda: model(fine, calls, rank=30).fit(),
        lambda: model(fine, calls).select_rank(30),
        lambda: res.bootstrap(10**9),
        lambda: tfh.compare(res, folds=10**9),
    ):
        with pytest.raises(tfh.TFHazardsError, match="limit of"):
            request()


@pytest.mark.parametrize("stray", ["XFD1", "ALL3"])
def test_a_stray_cell_far_from_the_table(tmp_path, stray):
    book = openpyxl.Workbook()
    for row in [["wait", "gone"]] + [[5, 1]] * 1100:
        book.active.append(row)
    book.active[stray] = "note"
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(tfh.FileFormatError, match=rf"row {stray[-1]}, has a .*cell in column"):
        tfh.read_calls(tmp_path / "log.xlsx")


@pytest.mark.parametrize("fault", ["long factors", "many arrays"])
def test_archives(res, fault):
    source, edited, array = io.BytesIO(), io.BytesIO(), io.BytesIO()
    res.save(source)
    np.save(array, np.ones((100_000, 1)))
    with zipfile.ZipFile(source) as archive:
        members = {name: archive.read(name) for name in archive.namelist()} | {"big": array.getvalue()}
    manifest = json.loads(members["fit.json"])
    if fault == "long factors":
        manifest["solution"] |= {"left": {"$array": "big"}, "right": {"$array": "big"}}
    else:
        manifest["variables"] = {"k": [{"$array": "big"}] * 500}
    with zipfile.ZipFile(edited, "w") as archive:
        for name, content in (members | {"fit.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)
    with pytest.raises(tfh.FileFormatError, match=r"do not match its grid|above the limit"):
        tfh.load(edited)
