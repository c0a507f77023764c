"""A loaded fit is the fit, but for its rows."""

import dataclasses
import datetime as dt
from collections import OrderedDict

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
import released
from helpers import SMALL, model, saved

import tfhazards_sm as tfh

NOT_COMPARED = {"spells", "source_rows", "state", "trusted", "variables"}  # the last has tests of its own


def differences(one, other, place=""):
    """The fields, at any depth, in which two records differ."""
    if dataclasses.is_dataclass(one):
        names = {field.name for field in dataclasses.fields(one)} - NOT_COMPARED
        one, other = ({name: getattr(each, name) for name in names} for each in (one, other))
    if isinstance(one, list | tuple):
        one, other = dict(enumerate(one)), dict(enumerate(other))
    if isinstance(one, dict) and one.keys() == other.keys():
        return [found for key in one for found in differences(one[key], other[key], f"{place}.{key}")]
    if isinstance(one, np.ndarray):
        same = np.shape(other) == one.shape and np.allclose(one, other, 1e-15, 0, equal_nan=True)
    else:
        same = one == other
    return [] if same else [place]


@pytest.mark.parametrize("name", released.SAVED)
@pytest.mark.filterwarnings("ignore:freq_weights are not whole")
def test_every_field_of_the_records_comes_back(name):
    formula, rank, options = released.SAVED[name]
    calls = released.some_calls()
    res = model(formula, calls, rank=rank, freq_weights=np.full(len(calls), 1.5)).fit(**options)
    assert differences(res.record, tfh.load(saved(res)).record) == []
    assert differences(res.record, dataclasses.replace(res.record, llf=0.0)) == [".llf"]


@pytest.mark.parametrize("change", [{}, {"df_resid_inference": 3}, {"use_t": False}, {"scale": 2.0}])
def test_tests_and_intervals_are_those_that_were_saved(res_x, change):
    res = res_x.model.fit(cov_type="cluster", cov_kwds={"groups": "day"}, use_t=True)
    for name, value in change.items():
        setattr(res, name, value)
    loaded, caller = tfh.load(saved(tfh.load(saved(res)))), {"arrival": "9:00", "x": 1, "group": "a"}
    for output in (
        lambda fit: fit.pvalues,
        lambda fit: fit.conf_int(),
        lambda fit: fit.conf_band("duration"),
        lambda fit: fit.get_prediction(caller, "survival", [9]).summary_frame(),
        lambda fit: fit.wald_test_terms().table,
    ):
        np.testing.assert_allclose(output(loaded).astype(float), output(res).astype(float), rtol=1e-12)
    assert str(loaded.summary()) == str(res.summary())


@pytest.mark.parametrize(
    ("term", "k"),
    [
        ("dose > k", np.float64(0.1)),
        ("dose > k", 0.1),
        ("dose.astype(float) >= k", np.float32(0.1)),
        ("dose > k[0]", [np.float64(0.1)]),
        ("dose > k['limit']", OrderedDict(limit=np.float64(0.1))),
        ("dose > k[0]", np.array([np.float64(0.1), "text"], object)),
        ("dose * k[0] > 0.01", np.array([0.1], "float32")),
        ("small * k > 100", np.int64(100)),
        ("small * k > 100", np.int8(100)),
        ("(dose > 0) & ~k", np.False_),
        ("k.filled()[small]", np.ma.MaskedArray([1.0, 5, 9], [False, True, False], fill_value=3)),
        ("small.isin(k.get_level_values('a'))", pd.MultiIndex.from_arrays([[1]], names=["a"])),
        ("np.ravel((k * k)[0, small])", np.arange(9).reshape(3, 3).view(np.matrix)),
        ("(day - k).astype('int64') / 1e14", pd.Timestamp("2024-01-01").as_unit("ns")),
        ("(day - k).astype('int64') / 1e5", pd.Timestamp("2024-01-01").as_unit("s")),
        ("(day + k).astype('int64') % 7", pd.Timedelta(days=1).as_unit("ms")),
        ("small.to_frame().join(k, on='small').cost", pd.Series([1.0, 3, 2], name="cost")),
        ("small.map(k.reset_index().set_index('level')[0])", pd.Series([1.0, 3, 2]).rename_axis("level")),
        ("small.map(k).fillna('none') == 'none'", pd.Series(["a", None, "b"])),
        ("day > k", dt.datetime(2024, 1, 2)),
    ],
)
@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_a_constant_keeps_the_type_that_decides_the_arithmetic(term, k):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"t": rng.exponential(5, 300), "dose": rng.choice([0, 0.1, 0.2], 300).astype("float32")}
    )
    rows["small"] = rng.integers(3, size=300).astype("int8")
    rows["day"] = np.datetime64("2024-01-01", "s") + rng.integers(4, size=300) * np.timedelta64(1, "D")
    res = tfh.TFHazards.from_formula(f"Surv(t, 1) ~ dur(5) + offset(0.01 * ({term}))", rows).fit()
    loaded = tfh.load(saved(res))
    assert repr(loaded.record.data.reader.variables["k"]) == repr(k)
    assert type(loaded.record.data.reader.variables["k"]) is type(k)
    pd.testing.assert_series_equal(
        loaded.predict(rows, "linear"), res.predict(rows, "linear"), check_exact=True
    )


def test_dates_in_a_zone_of_dateutil_come_back(calls):
    zone = dateutil.tz.tzoffset(None, 3600) if pd.__version__ < "3" else dateutil.tz.gettz("Europe/Paris")
    days = pd.DatetimeIndex(["2024-12-04"]).tz_localize(zone)  # noqa: F841
    res = tfh.TFHazards.from_formula(SMALL + " + I(arrival.dt.tz_localize('UTC') > days[0])", calls).fit()
    pd.testing.assert_series_equal(tfh.load(saved(res)).predict(calls), res.predict(calls))


def test_long_constants_that_pack_well_still_load(calls):
    zeros, levels = [np.float64(0)] * 99_999, range(99_999)  # noqa: F841
    res = tfh.TFHazards.from_formula(
        SMALL + " + offset(x.round().isin(zeros) * 0.01 * len(levels) / 1e5)", calls
    ).fit()
    assert tfh.load(saved(res)).record.data.reader.variables == res.record.data.reader.variables


def test_a_function_that_now_gives_other_columns_is_refused(calls):
    def powers(values):
        return np.column_stack([values**power for power in orders])

    orders = [1, 2]
    loaded = tfh.load(saved(tfh.TFHazards.from_formula(SMALL + " + powers(x)", calls).fit()))
    for orders in ([1], [1, 2, 3]):
        with pytest.raises(tfh.DataError, match=f"2 columns in the fit, but now make {len(orders)}"):
            loaded.predict(calls)


def without_rows(res):
    res = res.model.fit(use_t=res.use_t)
    res.remove_data()
    return res


@pytest.mark.parametrize("forget", [lambda res: tfh.load(saved(res)), without_rows])
def test_a_refit_without_rows_says_that_it_cannot_allow_for_days(res, forget):
    bare = forget(res)
    assert bare.cov_type == tfh.baselines.log_additive(res).cov_type == "day"
    for refit in (lambda: tfh.baselines.log_additive(bare), bare.model.fit):
        with pytest.warns(tfh.TFHazardsWarning, match="cannot allow for the 10 days"):
            assert refit().cov_type == "nonrobust"
    with pytest.raises(tfh.NotAvailableError, match='"day" needs the rows'):
        bare.model.fit(cov_type="day")


def test_a_refit_without_rows_is_quiet_where_nothing_is_lost(res, calls):
    independent, undated = res.model.fit(cov_type="nonrobust"), calls.assign(arrival=calls.arrival.dt.time)
    for live in (
        independent,
        model(SMALL, undated).fit(),
        model(SMALL, calls[calls.arrival.dt.day < 4]).fit(),
    ):
        baseline, again = (tfh.baselines.log_additive(fit) for fit in (live, tfh.load(saved(live))))
        pd.testing.assert_series_equal(again.bse, baseline.bse)
    assert tfh.load(saved(res)).model.fit("admm").converged


def test_a_baseline_and_a_plot_of_groups_keep_use_t(calls):
    few = calls[:240]
    groups = {flag: tfh.fit_groups(SMALL, few, "group", min_events=1, use_t=flag) for flag in (False, True)}
    assert tfh.baselines.log_additive(groups[True]["a"]).use_t
    narrow, wide = (
        each.plot().axes[0].collections[0].get_paths()[0].vertices[:, 1] for each in groups.values()
    )
    assert wide.max() > narrow.max()
