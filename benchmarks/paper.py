"""The studies of Li, Huang and Shen, run again. Writes its figures to docs/figures."""

from __future__ import annotations

import warnings

import common
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.signal import find_peaks

import tfhazards_sm as tfh

BINS = 30
SETTING = f"Surv(wait, event) ~ tod(arrival, 15min) * dur(1, stop={BINS})"
CAUSES = {"Patience": "abandoned", "Offered wait": "answered"}


def setting_hazards() -> dict[str, np.ndarray]:
    """The paper does not give its smooth functions or its random draws, so these are ours."""
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, BINS)
    return {
        "smooth, rank one": np.outer(
            0.4 + 0.15 * np.sin(2 * np.pi * grid), 0.3 + 0.15 * np.cos(3 * np.pi * grid)
        ),
        "rough, rank one": np.outer(*rng.uniform(0, 0.8, (2, BINS))),
        "rough, full rank": rng.uniform(0, 0.5, (BINS, BINS)),
    }


def errors(hazard: np.ndarray, per_bin: int, seed: int) -> dict[str, float]:
    model = tfh.TFHazards.from_formula(
        SETTING, tfh.datasets.simulate_from_hazard(hazard, [per_bin] * BINS, seed)
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit did not converge")
        fits = {"ADMM": model.fit("admm"), "REML": model.fit()}
    # The MLE is undefined without exposure, and the paper does not say what it did there; 0 is used.
    estimates = {"MLE": model.table.rates.fillna(0)} | {name: res.hazard for name, res in fits.items()}
    found = {name: np.linalg.norm(estimate - hazard) for name, estimate in estimates.items()}
    observed = model.table.exposure.to_numpy() >= 10
    found |= {
        f"{name}, exposure 10+": np.linalg.norm((e.to_numpy() - hazard)[observed])
        for name, e in estimates.items()
    }
    return found | {f"{name} unconverged": not res.converged for name, res in fits.items()}


def simulation_settings() -> None:
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.6), layout="constrained")
    rows = {}
    for column, (kind, hazard) in enumerate(setting_hazards().items()):
        for row, per_bin in enumerate((100, 500)):
            runs = pd.DataFrame(Parallel(-1)(delayed(errors)(hazard, per_bin, seed) for seed in range(100)))
            title, ax = f"Setting {2 * column + row + 1}: {kind}, {per_bin} a bin", axes[row, column]
            rows[title] = runs.median().to_dict() | runs.filter(like="unconverged").sum().to_dict()
            ax.boxplot(runs[["MLE", "ADMM", "REML"]], flierprops={"markersize": 3})
            ax.set_xticks([1, 2, 3], ["MLE", "ADMM", "REML"])
            ax.set(yscale="log", ylabel="Frobenius error" if not column else "")
            ax.set_title(title, fontsize="medium", loc="left")
    figure.savefig(common.FIGURES / "paper-settings.png", dpi=100)
    common.show("Median Frobenius error, 100 replicates", pd.DataFrame(rows).T, 2)


def call_center(name: str, calls: pd.DataFrame, clock: str) -> None:
    figure, axes = plt.subplots(2, 2, figsize=(10, 6), layout="constrained")
    rows = {}
    for (title, status), (by_wait, by_arrival) in zip(CAUSES.items(), axes, strict=True):
        without = common.fit(f"Surv(wait, {status}) ~ {clock} * {common.DURATION}", calls)
        every = common.fit(f'Surv(wait, {status}) ~ {clock} * dur(1s, stop=300s, zeros="keep")', calls)
        without.bootstrap(groups="day", seed=0).plot(ax=[by_wait, by_arrival])
        u, v, u_all, v_all = (
            factor[1] for res in (without, every) for factor in (res.arrival_factors, res.duration_factors)
        )
        hours = by_arrival.lines[0].get_xdata()
        by_wait.plot(
            v.index - 0.5,
            v_all.loc[2:],
            "--",
            color="#D55E00",
            linewidth=1.1,
            label="With waits of 0 and 1 s",
        )
        by_wait.lines[0].set_label("Waits of 2 s or more")
        by_arrival.plot(hours, u_all, "--", color="#D55E00", linewidth=1.1)
        by_arrival.autoscale(axis="y")
        by_wait.set_title(f"{title}: duration component", loc="left", fontsize="medium")
        by_wait.set_ylim(0, 1.15 * by_wait.get_ylim()[1])
        by_wait.legend(frameon=False, fontsize="small", loc="upper center", ncols=2)

        at_once = (calls.wait <= 1) & calls.answered
        share = at_once.groupby(calls.arrival.dt.floor("15min").dt.time).mean().loc[u.index]
        peaks = find_peaks(np.log(v), prominence=0.3)[0]
        rows[title] = {
            "peaks at, s": v.index[peaks].astype(int).tolist(),
            "period, s": without.period and round(without.period, 1),
            "highest, lowest interval": f"{u.idxmax():%H:%M}, {u.idxmin():%H:%M}",
            "edf without, with": f"{without.edf:.0f}, {every.edf:.0f}",
            "hazard in the bin of zeros": round(v_all[0], 3),
            "median change in the duration component": f"{np.median(np.abs(v_all.loc[2:] / v - 1)):.1%}",
            "correlation of the two arrival components": round(u.corr(u_all), 2),
            "correlation with the share answered at once: without": round(u.corr(share), 2),
            "correlation with the share answered at once: with": round(u_all.corr(share), 2),
            "first layer's share in the raw scree": f"{without.scree().raw['share'].iloc[0]:.0%}",
        }
    figure.savefig(common.FIGURES / f"paper-{name}.png", dpi=100)
    common.show(f"Call-center analysis, {name} calls", pd.DataFrame(rows))


def queue_example(sources: dict[str, tuple[pd.DataFrame, str]]) -> None:
    rows = {}
    for name, (calls, clock) in sources.items():
        res = common.fit(f"Surv(wait, abandoned) ~ {clock} * {common.DURATION}", calls)
        # The paper scales its duration component, which is the hazard where the arrival factor is 1.
        average = res.get_distribution("12:00").scaled(
            1 / res.arrival_factors.loc[pd.Timestamp("12:00").time(), 1]
        )
        rows[name] = {
            scale: tfh.queueing.mmng(100, 1, 100, average.scaled(scale)).p_abandon_given_wait
            for scale in (1.5, 1, 0.5)
        }
    common.show("P(abandon | wait) with 100 agents, by the factor on the hazard", pd.DataFrame(rows).T, 4)


if __name__ == "__main__":
    common.show_machine()
    common.FIGURES.mkdir(exist_ok=True)
    simulation_settings()
    logs = {
        "simulated": (tfh.datasets.simulate_calls(seed=0), "tod(arrival, 15min)"),
        "real": (common.month(), common.OPEN_HOURS),
    }
    for label, log in logs.items():
        call_center(label, *log)
    queue_example(logs)
