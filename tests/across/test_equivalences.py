"""The same subjects give the same answers, however their rows are held.

`WAYS` to hold the data run down the side of the table, `OUTPUTS` across its top, and there is one table for
each of `FITS`. A cell that cannot hold is in `EXCEPTIONS`, with its reason. A new argument or term joins
`FITS` or `WAYS`, and a new output joins `OUTPUTS`.
"""

import warnings
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import looped, model, saved, small_calls, small_hazard

import tfhazards_sm as tfh

CLOCK = 'tod(arrival, 1h, start="08:00", stop="16:00")'
TERMS = "C(level) + C(group)"
SPLINE = "bs(x, knots=[0], lower_bound=-5, upper_bound=5)"
TIMES, WHO = ["9s", "30s"], {"arrival": "2024-12-03 10:30", "year": 3.5, "level": 1, "group": "b", "x": 0.5}
WHO |= {"kind": "u", "centre": -1}
LEVELS = {"level": [0, 1]}


@dataclass(frozen=True)
class Fit:
    axes: str = "dur(3s, unit=UNIT)"
    terms: str = TERMS
    options: dict = field(default_factory=dict)
    late: bool = False
    rounded: object = None
    fit_options: dict = field(default_factory=dict)
    loops: bool = False


FITS = {
    "plain": Fit(f"{CLOCK} * dur(3s, unit=UNIT)"),
    "rank 2": Fit(f"{CLOCK} * dur(3s, stop=60s, unit=UNIT)", options={"rank": 2}),
    "tv": Fit(terms=f"{TERMS} + tv(x, df=3)"),
    "late entry": Fit("cohort(year, 1) * dur(3s, stop=60s, unit=UNIT)", late=True),
    "rounded": Fit('dur(1s, stop=40s, rounded="nearest", unit=UNIT)', rounded=np.round),
    "rounded down": Fit('dur(2s, rounded="down", unit=UNIT)', rounded=np.floor, late=True),
    "clusters": Fit("cohort(year, 1) * dur(3s, unit=UNIT)", f"{TERMS} + cluster(centre)"),
    "weights": Fit(options={"weights": "w"}),
    "use_t": Fit(terms=f"{TERMS} + cluster(centre)", fit_options={"use_t": True}),
    "recurrent": Fit(options={"id": "person"}, late=True),
    "recurrent and rounded": Fit(
        'dur(1s, rounded="nearest", unit=UNIT)', TERMS, {"id": "person"}, True, np.round
    ),
    "dur()": Fit("dur(unit=UNIT)", late=True),
    "s and frailty": Fit(f"{CLOCK} * dur(3s, unit=UNIT)", f"{TERMS} + s(x) + frailty(centre)"),
    "auto": Fit(terms=f"{TERMS} + auto(x, year, kind)", options={"weights": "w"}, late=True),
    "strata": Fit(
        'dur(2s, stop=40s, rounded="nearest", unit=UNIT)',
        f'{TERMS} + strata(kind) + tv(x, df="auto") + cluster(centre)',
        rounded=np.round,
    ),
    "spline": Fit(terms=f"{TERMS} + {SPLINE}"),
    "loop": Fit(f"{CLOCK} * dur(1s, stop=60s, unit=UNIT)", loops=True),
    "no period": Fit(f"{CLOCK} * dur(1s, stop=60s, period=None, unit=UNIT)", loops=True),
    "stated period": Fit(
        "dur(1s, stop=60s, period=11.5s, unit=UNIT)", options={"weights": "w"}, late=True, loops=True
    ),
    "admm": Fit(f"{CLOCK} * dur(3s, stop=60s, unit=UNIT)", fit_options={"method": "admm"}),
}
# One fit for each way in which the causes' rows are paired, as these take long.
RESAMPLED_TOGETHER = ("rounded down", "clusters", "weights", "recurrent")
IN_EVERY_RUN = ("plain", "late entry", "rounded")


def in_threes(rows):
    """Each three rows become one subject's, end to end. The first of them decides how often it occurs."""
    person = rows.index // 3
    ends = (rows.wait // 3 + 1).groupby(person).cumsum()
    entry = ends.groupby(person).shift(fill_value=0)
    times = rows.times.groupby(person).transform("first")
    return rows.assign(person=person, entry=entry, wait=ends, cut=entry + rows.cut // 3, times=times)


@cache
def subjects(name):
    """Each distinct row, named by `who`, occurs one to three times."""
    fit, rng = FITS[name], np.random.default_rng(0)
    if fit.loops:
        hazard = small_hazard().repeat(2, axis=1) * looped(np.arange(60) + 0.5, 11.5, 8, 8, width=0.8) / 2
        options = {"interval": "1h", "censoring_mean": 50, "days": 12, "day_effect": 0.4}
        rows = tfh.datasets.simulate_from_hazard(hazard, 900, rng, **options)
    else:
        rows = small_calls(900, rng, fit.options.get("rank", 1), days=12, day_effect=0.4)
    rows = rows.assign(
        who=rows.index,
        service_time=np.random.default_rng(1).exponential(3000, 900),
        x=rng.normal(size=900),
        level=rng.integers(2, size=900),
        group=rng.choice(list("abc"), 900),
        year=rng.uniform(0, 6, 900),
        centre=rng.integers(25, size=900),
        w=rng.uniform(1, 5, 900),
        entry=np.floor(rows.wait * rng.uniform(-1, 0.9, 900)).clip(lower=0) * fit.late,
        cut=np.ceil(rows.wait * rng.uniform(0, 1.5, 900)),
        wait=fit.rounded(rows.wait) if fit.rounded else rows.wait,
        times=rng.integers(1, 4, 900),
        kind=rng.choice(list("uv"), 900),
    )
    rows = in_threes(rows) if "id" in fit.options else rows
    rows = rows.loc[rows.index.repeat(rows.times)].reset_index(drop=True)
    if "id" in fit.options:
        rows["person"] = 3 * rows.person + rows.groupby("who").cumcount()
    return rows


@dataclass(frozen=True)
class Held:
    """One way to hold the data of a fit. `seconds` is the length of the unit of its waits."""

    fit: Fit
    rows: pd.DataFrame
    options: dict = field(default_factory=dict)
    fit_options: dict = field(default_factory=dict)
    seconds: float = 1.0
    has_entries: bool = False
    frame: object = lambda rows: rows
    kept: object = lambda res: res
    as_newdata: bool = False

    def formula(self, terms=None, status="event"):
        entry = "entry, " * (self.fit.late or self.has_entries)
        axes = self.fit.axes.replace("UNIT", '"s"' if self.seconds == 1 else '"min"')
        return f"Surv({entry}wait, {status}) ~ {axes} + {terms or self.fit.terms}"

    @property
    def all_fit_options(self):
        return self.fit.fit_options | self.fit_options

    def fitted(self, **parts):
        built = model(self.formula(**parts), self.frame(self.rows), **(self.fit.options | self.options))
        return self.kept(built.fit(**self.all_fit_options))

    @cached_property
    def res(self):
        return self.fitted()

    @cached_property
    def boot(self):
        return self.res.bootstrap(100, seed=0, n_jobs=1, progress=False)

    @cached_property
    def causes(self):
        with warnings.catch_warnings():  # this made-up cause has events at the very end of follow-up
            warnings.filterwarnings("ignore", "The longest wait, 60, has")
            return {"one": self.res, "other": self.fitted(status=f"~event & (wait < cut / {self.seconds})")}

    @property
    def incidence(self):
        return tfh.cumulative_incidence(**self.causes)

    @cached_property
    def newdata(self):
        """For a mean, which a fit with no rows of its own cannot do without."""
        has_rows = self.res.record.data.source_rows is not None
        if has_rows and not self.as_newdata:
            return None
        return self.rows[replace(self, frame=Held.frame, kept=Held.kept).res.record.data.source_rows.used]

    def by_subject(self, values):
        """Sums of one value a row over each distinct subject's rows."""
        rows = self.rows.loc[values.index]
        return (values * rows.get("n", 1)).groupby(rows.who).sum()

    def predicted(self):
        """Each subject's expected events. Its rows are new data only as far as they end before the stop."""
        after = "entry" if self.fit.late or self.has_entries else None
        own = self.res.predict(which="cumhazard", conditional_after=after)
        if self.as_newdata:
            last = self.rows.wait.groupby(self.rows.get("person", self.rows.index)).transform("max")
            early = own.index[last[own.index] < self.res.hazard.columns[-1] - 1]
            own[early] = self.res.predict(self.rows.loc[early], "cumhazard", conditional_after=after)
        return self.by_subject(own)


def split(held):
    rows = held.rows.assign(person=held.rows.get("person", held.rows.index))
    long = rows[(rows.entry < rows.cut) & (rows.cut < rows.wait)]
    pieces = [rows.drop(long.index), long.assign(wait=long.cut, event=False), long.assign(entry=long.cut)]
    return replace(
        held, rows=pd.concat(pieces, ignore_index=True), options={"id": "person"}, has_entries=True
    )


def counted(held):
    rows = held.rows.assign(n=held.rows.groupby("who").who.transform("size")).drop_duplicates("who")
    return replace(held, rows=rows, options={"freq_weights": "n"})


def split_and_counted(held):
    return replace(split(counted(held)), options={"id": "person", "freq_weights": "n"})


def times_a_constant(held):
    weights = held.rows.w if "weights" in held.fit.options else np.ones(len(held.rows))
    return replace(held, options={"weights": 1000 * weights})


def clustered_in_the_fit(held):
    fit = replace(held.fit, terms=held.fit.terms.removesuffix(" + cluster(centre)"))
    return replace(
        held, fit=fit, fit_options={"cov_type": "cluster", "cov_kwds": {"groups": held.rows.centre}}
    )


WAYS = {
    "shuffled": lambda held: replace(held, rows=held.rows.sample(frac=1, random_state=0)),
    "split": split,
    "counted": counted,
    "split and counted": split_and_counted,
    "minutes": lambda h: replace(
        h, rows=h.rows.assign(wait=h.rows.wait / 60, entry=h.rows.entry / 60), seconds=60
    ),
    "weights times a constant": times_a_constant,
    "loaded": lambda held: replace(held, kept=lambda res: tfh.load(saved(res))),
    "dask": lambda held: replace(held, frame=lambda rows: dd.from_pandas(rows, 2)),
    "newdata": lambda held: replace(held, as_newdata=True),
    "cov_kwds": clustered_in_the_fit,
}


def effects(held, values):
    return values[: len(held.res.model.record.effect_names)]


def of_events(held):
    """What a log-likelihood gains from the unit alone."""
    return held.res.model.table.counts.sum() * np.log(held.seconds)


def bands(held, source, **kind):
    rates = {"arrival": 1, "duration": held.seconds, "hazard": held.seconds}
    rates |= {name: 1 for name in ("tv(x", "s(x)", "auto(x", "strata(kind)") if name in held.fit.terms}
    rates = {name + ")" * name.endswith("(x"): unit for name, unit in rates.items()}
    rates |= {SPLINE: 1} if SPLINE in held.fit.terms else {}
    rates |= {"tv(x)": 1, "auto(kind)": 1, "tv(kind)": 1} if "auto(x" in held.fit.terms else {}
    first_layer = slice(None, None, held.res.rank)  # later ones have no scale of their own
    return [
        source.conf_band(what, **kind, **options)[slice(None) if what == "hazard" else first_layer] / unit
        for what, unit in rates.items()
        for options in ({}, {"as_drawn": True})
    ]


def summary_figures(held):
    """Those that do not count rows, or depend on the unit."""
    text = " ".join(str(held.res.summary()).split())
    labels = ("Events:", "Censored at the stop:", "Events past the stop:", "(edf):", "allow for the")
    labels += ("At a peak it is",)
    return [float(text.split(label)[1].split()[0].replace(",", "")) for label in labels if label in text]


def restricted(held):
    return held.fitted(terms=held.fit.terms.replace("C(level) + ", ""))


def incidence(held):
    return list(tfh.cumulative_incidence(**held.causes, covariates=WHO).values())


def standardized(held, source):
    found = [
        source.get_standardized(LEVELS, TIMES, which, held.newdata, contrast).summary_frame()
        for which, contrast in (("survival", None), ("cumhazard", "ratio"), ("rmst", "difference"))
    ]
    return [*found[:2], found[2] * held.seconds]


def incidence_with_errors(held, source):
    return [
        source.get_prediction("other", WHO, TIMES, "3s").summary_frame(),
        source.get_standardized("one", LEVELS, TIMES, held.newdata, "difference").summary_frame(),
    ]


def resampled_answers(held):
    boot = held.boot
    return [boot.get_prediction(WHO, "survival", TIMES).se, boot.get_standardized(LEVELS, TIMES).se]


def survival_plot(held):
    """At fixed times, as the ticks are round numbers in the unit."""
    figure = held.res.plot_survival("group", newdata=held.newdata)
    times, panel = np.array([9.5, 30.5]) / held.seconds, figure.axes[0]
    bands = [band.get_paths()[0].vertices[:, 1] for band in panel.collections]
    at_first = [
        float(text.get_text().replace(",", ""))
        for text in panel.texts
        if text.xy[0] == panel.get_xlim()[0] and text.get_text()[0].isdigit()
    ]
    plt.close(figure)
    return [*(np.interp(times, *line.get_xydata().T) for line in panel.lines), *bands, at_first]


def by_group(held):
    options = held.fit.options | held.options | held.all_fit_options
    formula = held.formula(held.fit.terms.replace("C(level) + ", ""))
    groups = tfh.fit_groups(formula, held.frame(held.rows), "level", **options)
    return [
        groups.table[["calls", "events", "edf"]],
        *(effects(held, getattr(res, "bse", res.params))[:2] for res in groups.values()),
    ]


def held_out(held):
    counts, subjects = held.rows.get("n"), held.rows.get("person")
    events = model(held.formula(), held.rows, freq_weights=counts, id=subjects).table.counts.sum()
    return [held.res.holdout_loglike(held.rows, counts) - events * np.log(held.seconds)]


def validated(held):
    """Beside a rival so poor that its errors are those of its gap to the fit."""

    def rival(train, test, times):
        return np.exp(-np.outer(np.exp(test.x / 2), times * held.seconds / 30))

    table = tfh.compare(held.res, rival, test=held.rows).table
    return [
        table.iloc[:2][["log_score", "brier", "concordance", "auc"]],
        table.iloc[1][["log_score_se", "brier_se"]],
    ]


def with_arguments(held):
    """The rows without the fit's columns of ids and weights, and those as arguments."""
    options = held.fit.options | held.options
    given = {name: options[name] for name in ("id", "weights", "freq_weights") if name in options}
    columns = [name for name in given.values() if isinstance(name, str)]
    stated = {name: np.asarray(held.rows[v] if isinstance(v, str) else v) for name, v in given.items()}
    return held.rows.drop(columns=columns), stated


def stated_for_new_rows(held):
    rows, stated = with_arguments(held)
    rows = rows.set_axis(rows.index + 10**6)
    figure = held.res.plot_calibration(rows, TIMES[1], **stated)
    return [held.res.evaluate(rows, TIMES, **stated), *drawn(figure)]


def stated_for_means(held):
    rows, stated = with_arguments(held)
    used = held.rows.index.isin(replace(held, as_newdata=True).newdata.index)
    stated = {name: values[used] for name, values in stated.items()}
    means = held.res.get_standardized(LEVELS, TIMES, newdata=rows[used], **stated)
    return [means.summary_frame(), len(means.left_out), *drawn(means.plot())]


def by_time(held):
    found = tfh.compare(held.res, test=held.rows, times=TIMES)
    return [found.brier.iloc[:, 0], found.auc.iloc[:, 0]]


def calibrated(held):
    figure = held.res.plot_calibration(held.rows, TIMES[1])
    return [*figure.axes[0].collections[0].get_segments(), *drawn(figure)]


def resampled(held):
    boot = held.boot
    return [boot.bse[:3], *(np.log(band.upper / band.lower).median() for band in bands(held, boot)[2:4])]


def deviance(held, table):
    """A deviance is noise about 0, so it is set against the events, as a log-likelihood would be."""
    return [table.cv_deviance[:3] + 2 * held.res.model.table.counts.sum()]


def drawn(figure):
    curves = [line.get_ydata() for ax in figure.axes for line in ax.lines]
    steps = [
        patch.get_data().values for ax in figure.axes for patch in ax.patches if hasattr(patch, "get_data")
    ]
    cells = [
        each.get_array() for ax in figure.axes for each in ax.collections if each.get_array() is not None
    ]
    plt.close(figure)
    return [np.ma.filled(np.ma.array(values, float), np.nan) for values in (*curves, *steps, *cells)]


def planned(held, **options):
    """A plan needs one caller, and a replay has each row's own."""
    return tfh.queueing.staffing(held.res, covariates=WHO, service_level=(0.8, "20s"), **options)


def in_seconds(held, table):
    units = {"arrival_rate": -1, "busy_arrival_rate": -1, "mean_service": 1, "mean_wait": 1}
    return table * [held.seconds ** units.get(name, 0) for name in table.columns]


def plans(held):
    from_the_log = {"calls": held.rows, "service_time": f"service_time / {held.seconds}"}
    options = ({"mean_service": "50min"}, from_the_log, from_the_log | {"by": "weekday", "growth": 1.5})
    by_date = from_the_log | {"by": "date", "agents": 12}
    return [in_seconds(held, planned(held, **each)) for each in (*options, by_date)]


def replays(held):
    times = held.rows.service_time / held.seconds
    found = tfh.queueing.replay(held.res, held.rows, 12, service_time=times, growth=1.2)
    return [in_seconds(held, found.table), in_seconds(held, found.total.to_frame().T)]


def from_its_table(held):
    table, found = held.res.model.table, []
    for period in ("auto", None, 11.5 / held.seconds):
        res = tfh.TFHazards.from_table(table.events, table.exposure, period=period).fit()
        found += [res.hazard / held.seconds, (res.period or 0) * held.seconds]
    return found


def attributes(names):
    return lambda held: [getattr(held.res, name) for name in names.split()]


def of_effects(names):
    return lambda held: [effects(held, getattr(held.res, name)) for name in names.split()]


COUNTS = "nobs edf df_model df_resid df_resid_inference converged"
CELLS = "fittedvalues resid_pearson resid_deviance"
# The keys name the public attributes that each column reads.
OUTPUTS = {
    "table": lambda h: [h.res.model.table.events, h.res.model.table.exposure * h.seconds],
    COUNTS: attributes(COUNTS),
    CELLS: attributes(CELLS),
    "params": of_effects("params"),
    "bse tvalues pvalues": of_effects("bse tvalues pvalues"),
    "cov_type n_groups": lambda h: [len(h.res.cov_type), h.res.n_groups or 0],
    "llf aic bic": lambda h: [h.res.llf - of_events(h), *np.add([h.res.aic, h.res.bic], 2 * of_events(h))],
    "smoothing": lambda h: [np.log(h.res.smoothing[0][0]), np.log(h.res.smoothing[0][1])],
    "period": lambda h: [(h.res.period or 0) * h.seconds],
    "hazard duration_factors": lambda h: [h.res.hazard / h.seconds, h.res.duration_factors / h.seconds],
    "arrival_factors": lambda h: [h.res.arrival_factors],
    "conf_int cov_params": lambda h: [effects(h, h.res.conf_int()), h.res.cov_params().iloc[:3, :3]],
    "t_test wald_test f_test": lambda h: [
        test("C(group)[T.b] = C(group)[T.c]").pvalue for test in (h.res.t_test, h.res.wald_test, h.res.f_test)
    ],
    "wald_test_terms t_test_pairwise": lambda h: [
        h.res.wald_test_terms().table,
        h.res.t_test_pairwise("C(group)").result_frame.iloc[:, :4],
    ],
    "conf_band": lambda h: bands(h, h.res),
    "get_prediction": lambda h: [h.res.get_prediction(WHO, "survival", TIMES).summary_frame()],
    "rmst": lambda h: [h.res.get_prediction(WHO, "rmst", TIMES, "3s").summary_frame() * h.seconds],
    "get_standardized": lambda h: standardized(h, h.res),
    "get_distribution": lambda h: [
        h.res.get_distribution(WHO["year" if "year" in h.fit.axes else "arrival"], WHO).sf("20s")
    ],
    "predict": lambda h: [h.predicted()],
    "resid_martingale": lambda h: [h.by_subject(h.res.resid_martingale)],
    "holdout_loglike": held_out,
    "evaluate": lambda h: [h.res.evaluate(h.rows), h.res.evaluate(h.rows, TIMES)],
    "summary": summary_figures,
    "smooth_terms": lambda h: [h.res.smooth_terms],
    "random_effects": lambda h: [getattr(h.res, "random_effects", pd.DataFrame()).iloc[:, :2]],
    "test_proportional": lambda h: [h.res.test_proportional()],
    "compare_lr_test": lambda h: h.res.compare_lr_test(restricted(h)),
    "scree": lambda h: [h.res.scree(2).table.iloc[:, 1:]],
    "baselines": lambda h: [
        tfh.baselines.aggregated(h.res).hazard / h.seconds,
        tfh.baselines.raw(h.res).hazard / h.seconds,
    ],
    "log_additive": lambda h: [effects(h, tfh.baselines.log_additive(h.res).bse)],
    "cumulative_incidence": incidence,
    "incidence with errors": lambda h: incidence_with_errors(h, h.incidence),
    "fit_groups": by_group,
}
PLOTS = "plot plot_surface plot_slices plot_component plot_effects plot_diagnostics plot_histograms"
SLOW_OUTPUTS = {
    "simultaneous": lambda h: bands(h, h.res, simultaneous=True),
    "bootstrap": resampled,
    "bootstrap's answers": resampled_answers,
    "incidence's bootstrap": lambda h: incidence_with_errors(
        h, h.incidence.bootstrap(100, seed=0, n_jobs=1, progress=False)
    )[0].mean_se.to_numpy()[None],
    "incidence's frames and plot": lambda h: [*h.incidence.values(), *drawn(h.incidence.plot())],
    "incidence's scores": lambda h: [
        h.incidence.evaluate("other", h.rows),
        tfh.compare(h.incidence, test=h.rows, times=TIMES).table.iloc[0, :1],
    ],
    "compare(cause=)": lambda h: [
        tfh.compare(h.incidence, data=h.rows, groups="centre", cause="other", folds=2).table.iloc[:, :-1]
    ],
    "plot_survival": survival_plot,
    "from_table(period=)": from_its_table,
    "select_rank": lambda h: deviance(h, h.res.model.select_rank(2, **h.all_fit_options).table),
    "compare": lambda h: deviance(h, tfh.compare(h.res).table),
    "compare(data=)": lambda h: [tfh.compare(h.res, data=h.rows, groups="centre").table.iloc[:, :-1]],
    "compare(test=)": validated,
    "plot_calibration": calibrated,
    "id= weights= freq_weights=": stated_for_new_rows,
    "the same for means": stated_for_means,
    "brier auc": by_time,
    "staffing": plans,
    "replay": replays,
    "arrival_rate=": lambda h: [
        in_seconds(h, planned(h, mean_service="3min", arrival_rate=0.05 * h.seconds))
    ],
    **{
        name: lambda h, name=name: drawn(getattr(h.res, name)(*["duration"] * (name == "plot_component")))
        for name in PLOTS.split()
    },
}
# The command's drawn_* columns are conf_band's as_drawn numbers, as tests/plots/test_support.py shows.
NOT_IN_THE_TABLE = {
    "it repeats an argument, or tells how the solver got there": "method rank scale use_t k_constant history "
    "iterations mle_retvals mle_settings",
    "it is a way to hold a fit, or to make one": "save load remove_data model record initialize",
    "cov_params gives it": "normalized_cov_params",
}

REFUSED, APART, SKIPPED = "refused", "apart", "skipped"
NEED_ROWS = "predict, resid_martingale, test_proportional, compare_lr_test, log_additive, bootstrap, compare"
NEED_A_COVARIANCE = (
    "bse tvalues pvalues, conf_int cov_params, t_test wald_test f_test, wald_test_terms t_test_pairwise, "
    "conf_band, simultaneous, get_prediction, compare_lr_test, rmst, get_standardized, "
    "incidence with errors, the same for means"
)
BOOTSTRAPS = "bootstrap, bootstrap's answers, incidence's bootstrap"
INCIDENCES = (
    "cumulative_incidence, incidence with errors, incidence's bootstrap, incidence's frames and plot, "
    "incidence's scores, compare(cause=)"
)
FOLDS, RECURRENT = "select_rank, compare", "recurrent, recurrent and rounded"
PENALIZED = "s and frailty, auto, strata"
# The ways, the outputs and the fits of some cells (None for all); whether they are refused, or are apart,
# or agree only within a share; and why.
EXCEPTIONS = [
    (None, NEED_A_COVARIANCE, "admm", REFUSED, "ADMM has no analytic covariance"),
    (None, f"{INCIDENCES}, plot_survival", RECURRENT, REFUSED, "an event that ends nothing does not compete"),
    ("loaded", NEED_ROWS + ", select_rank", None, REFUSED, "a saved fit holds no rows"),
    ("cov_kwds", "id= weights= freq_weights=", None, APART, "only cluster() finds new rows' clusters"),
    ("loaded", f"compare(data=), {BOOTSTRAPS}", None, REFUSED, "a saved fit holds no rows"),
    ("loaded, dask", "incidence's frames and plot, compare(cause=)", None, REFUSED, "these need the rows"),
    ("dask", "bootstrap's answers", None, REFUSED, "a mean needs single rows, or newdata"),
    ("dask", "predict, resid_martingale, compare(data=)", None, REFUSED, "a Dask frame is reduced to tables"),
    (
        "dask",
        None,
        f"tv, clusters, weights, use_t, spline, stated period, {RECURRENT}, {PENALIZED}",
        REFUSED,
        "these need single rows",
    ),
    ("dask", "fit_groups", None, REFUSED, "it would pass over the frame for each group"),
    (
        "minutes",
        None,
        "rounded, rounded down, recurrent and rounded, strata",
        REFUSED,
        "waits must be whole units",
    ),
    ("minutes", None, "dur()", SKIPPED, "the bins are round numbers in the unit"),
    ("minutes", "plot, plot_surface, plot_slices, plot_component", None, APART, "hazards are in the unit"),
    ("split, split and counted, dask", BOOTSTRAPS, None, 0.35, "the same seed draws other subjects"),
    (
        "shuffled, counted",
        "incidence's bootstrap",
        None,
        0.35,
        "rows are paired between causes by their places",
    ),
    (
        "shuffled, split, counted, split and counted, dask",
        FOLDS,
        f"tv, late entry, rounded, rounded down, weights, {RECURRENT}, dur(), auto, spline, stated period",
        0.02,
        "random folds hold other subjects",
    ),
]


def exception(way, output, name):
    for *cells, what, _ in EXCEPTIONS:
        if all(
            listed is None or key in listed.split(", ")
            for listed, key in zip(cells, (way, output, name), strict=True)
        ):
            return what
    return 1e-5


def numbers(output, held):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The log-likelihood leaves out|No rank up to|The scree can")
        values = (OUTPUTS | SLOW_OUTPUTS)[output](held)
    return np.concatenate([np.ravel(np.asarray(each, float)) for each in values])


@cache
def as_it_comes(name):
    return Held(FITS[name], subjects(name))


@cache
def expected(name, output):
    return numbers(output, as_it_comes(name))


def fault(name, way, held, output):
    allowed = exception(way, output, name)
    try:
        found = numbers(output, held)
    except tfh.TFHazardsError as error:
        return None if allowed == REFUSED else str(error)
    if allowed == REFUSED:
        return "it is listed as refused, but gives numbers"
    wanted = expected(name, output)
    share = 1e-5 if allowed == APART else allowed
    agree = found.shape == wanted.shape and np.allclose(found, wanted, share, 1e-7, equal_nan=True)
    if agree == (allowed != APART):
        return None
    return "it is listed as apart, but agrees" if agree else f"{found[:9]} against {wanted[:9]}"


def faults(name, way, outputs):
    held = WAYS[way](as_it_comes(name))
    has_two_axes = "*" in held.fit.axes
    outputs = [output for output in outputs if has_two_axes or output not in ("scree", "select_rank")]
    outputs = [output for output in outputs if CLOCK in held.fit.axes or output not in ("staffing", "replay")]
    outputs = [
        output for output in outputs if name in RESAMPLED_TOGETHER or output != "incidence's bootstrap"
    ]
    outputs = [output for output in outputs if held.fit.loops or output != "from_table(period=)"]
    return {output: found for output in outputs if (found := fault(name, way, held, output))}


CELLS_TO_TRY = pytest.mark.parametrize(
    ("name", "way"),
    [
        pytest.param(name, way, marks=[pytest.mark.slow] * (name not in IN_EVERY_RUN))
        for name, fit in FITS.items()
        for way in WAYS
        if (way != "cov_kwds" or "cluster" in fit.terms) and exception(way, "", name) != SKIPPED
    ],
)


@CELLS_TO_TRY
def test_the_table(name, way):
    assert faults(name, way, OUTPUTS) == {}


@CELLS_TO_TRY
@pytest.mark.slow
def test_the_table_of_resamples_folds_and_plots(name, way):
    assert faults(name, way, SLOW_OUTPUTS) == {}


def test_every_output_is_in_the_table(res):
    listed = " ".join([*OUTPUTS, *SLOW_OUTPUTS, *NOT_IN_THE_TABLE.values()]).split()
    assert [name for name in dir(res) if not name.startswith("_") and name not in listed] == []


@pytest.mark.parametrize("name", [name for name, fit in FITS.items() if fit.loops])
def test_the_fits_of_a_loop_have_it_unless_it_is_forbidden(name):
    assert as_it_comes(name).res.period == (None if name == "no period" else pytest.approx(11.5, abs=0.2))


def test_the_table_sees_rows_taken_for_subjects():
    without_id = replace(split(as_it_comes("weights")), options={})
    with pytest.warns(tfh.TFHazardsWarning, match="seem to continue others"):
        found = {name for name in OUTPUTS if name != "scree" and fault("weights", "split", without_id, name)}
    assert {COUNTS, "bse tvalues pvalues", "get_prediction", "evaluate"} <= found
