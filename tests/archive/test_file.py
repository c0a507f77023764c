import json
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, GRID, SMALL, model

import tfhazards_sm as tfh

KNOTS, KEPT = [0.5, 1.5], {"a": 0.0, "b": 1.0, "c": 3.0}


@pytest.mark.parametrize(
    ("terms", "rank", "options"),
    [
        (GRID, 1, {}),
        (GRID + " + standardize(x) + C(group, Sum)", 2, {"method": "admm"}),
        (
            GRID + " + bs(x, knots=KNOTS) + I(group.map(KEPT))",
            1,
            {"cov_type": "cluster", "cov_kwds": {"groups": "day"}},
        ),
        ('cohort(arrival, 2d) + dur(7s, zeros="keep", stop=60s) + cr(x, 3, constraints="center")', 1, {}),
        ("dur(5, stop=60) + center(np.exp(x / 3)) + C(pd.cut(x, [-9, 1, 9]))", 1, {}),
    ],
)
def test_a_loaded_fit_is_the_same_fit(calls, tmp_path, terms, rank, options):
    res = tfh.TFHazards.from_formula(f"Surv(wait, event) ~ {terms}", calls, rank).fit(**options)
    res.save(tmp_path / "fit.tfh")
    tfh.load(tmp_path / "fit.tfh").save(tmp_path / "again.tfh")
    loaded = tfh.load(tmp_path / "again.tfh")
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_series_equal(loaded.predict(calls[:9], "survival"), res.predict(calls[:9], "survival"))
    pd.testing.assert_frame_equal(loaded.resid_pearson, res.resid_pearson)
    assert loaded.holdout_loglike(calls) == pytest.approx(res.llf)
    if res.method == "reml":
        pd.testing.assert_series_equal(loaded.bse, res.bse)
    for needs_rows in (
        loaded.bootstrap,
        loaded.predict,
        lambda: loaded.resid_martingale,
        lambda: tfh.compare(loaded),
    ):
        with pytest.raises(tfh.NotAvailableError, match="needs the rows"):
            needs_rows()


def test_a_new_process_predicts_and_plots(calls, tmp_path):
    res = tfh.TFHazards.from_formula(SMALL + " + bs(x, knots=KNOTS)", calls).fit()
    res.save(tmp_path / "fit.tfh")
    code = (
        "import tfhazards_sm as tfh; res = tfh.load('fit.tfh'); res.plot(); "
        "res.plot_histograms(); res.scree();"
        "print(res.predict({'arrival': '9:00', 'wait': 5, 'x': 1}).item())"
    )
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert float(run.stdout) == pytest.approx(res.predict({"arrival": "9:00", "wait": 5, "x": 1}).item())


def test_a_loaded_fit_finds_the_users_function_where_it_is_used(calls, tmp_path):
    def doubled(values):
        return 2 * values

    res = tfh.TFHazards.from_formula(SMALL + " + doubled(x)", calls).fit()
    res.save(tmp_path / "fit.tfh")
    assert tfh.load(tmp_path / "fit.tfh").holdout_loglike(calls) == pytest.approx(res.llf)
    del doubled
    with pytest.raises(tfh.FormulaError, match="function named 'doubled'"):
        tfh.load(tmp_path / "fit.tfh").predict(calls)


def test_nothing_of_the_rows_is_saved(calls, tmp_path):
    frame = calls.assign(phone="SECRET").set_axis([f"SECRET{i}" for i in range(len(calls))])
    model(SMALL + " + bs(x, 4)", frame).fit().save(tmp_path / "fit.tfh")
    with zipfile.ZipFile(tmp_path / "fit.tfh") as archive:
        assert not any(b"SECRET" in archive.read(name) for name in archive.namelist())
        assert max(info.file_size for info in archive.infolist()) < 8 * len(calls) / 4


def test_the_version_1_file_still_opens():
    """The figures beside it were recorded from the fit before it was saved."""
    res, expected = (
        tfh.load(FIXTURES / "version-1.tfh"),
        json.loads((FIXTURES / "version-1.json").read_text()),
    )
    assert res.llf == expected["llf"]
    found = res.get_prediction(expected["caller"], "survival", expected["times"]).summary_frame()
    np.testing.assert_allclose(found, expected["survival"], rtol=1e-9)
    with pytest.warns(tfh.TFHazardsWarning, match="plan is for the average day"):
        plan = tfh.queueing.staffing(res, 180, max_abandon=0.05, covariates=expected["caller"])
    assert plan["agents"].tolist() == expected["agents"]
    assert "Calls used" in str(res.summary())


def test_damaged_and_newer_files(res, tmp_path):
    path = tmp_path / "fit.tfh"
    res.save(path)
    whole = path.read_bytes()
    for content in (b"", b"text", whole[: len(whole) // 2], whole[:200] + bytes(50) + whole[250:]):
        path.write_bytes(content)
        with pytest.raises(tfh.FileFormatError, match="damaged"):
            tfh.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("fit.json", '{"format": "tfhazards_sm", "version": 4}')
    with pytest.raises(tfh.FileFormatError, match=r"version 4.*upgrade"):
        tfh.load(path)


def test_a_failed_save_leaves_the_earlier_file(res, tmp_path, monkeypatch):
    path = tmp_path / "fit.tfh"
    path.write_bytes(b"earlier")

    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match=r"No space.*fit\.tfh"):
        res.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]
