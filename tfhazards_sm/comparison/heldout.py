"""Models of any kind, refitted in the same folds and scored on the same rows at the same times."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from tfhazards_sm._typing import Array, Data, Panels, PerRow, Seed, Times
from tfhazards_sm.columns.frames import as_frame, is_missing, per_row
from tfhazards_sm.comparison.kinds import NO_MODEL, adapt
from tfhazards_sm.errors import DataError, check_count, suggest, warn
from tfhazards_sm.fit.predict import read_times
from tfhazards_sm.plots import scores as plots
from tfhazards_sm.results import TFHazardsResults
from tfhazards_sm.scoring.adapters.base import MOST_CUMULATIVE, Adapter
from tfhazards_sm.scoring.deviance import MOST_FOLDS, fold_of
from tfhazards_sm.scoring.evaluation import Common, in_common, left_out_text
from tfhazards_sm.scoring.scores import LEAST_CHANCE, Scorecard
from tfhazards_sm.tables.report import Block, Report, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KAPLAN_MEIER = "Kaplan-Meier"
BETTER = {"log_score": 1, "brier": -1, "concordance": 1}


@dataclass(frozen=True, eq=False, repr=False)
class HeldOutScores:
    """The outcome of `compare` with `data`.

    Attributes
    ----------
    table : DataFrame
        One row a model: `log_score`, `brier` and `concordance`; for each, how far it falls short of
        the best (as `brier_diff`) and the paired standard error of that (as `brier_se`); and
        `fit_time`, the seconds that a fold's fit took.
    brier : DataFrame
        The Brier score at each time, one column a model.
    level_with_best : list of str
        The best model by log score, then those that cannot be told from it at the 5% level.
    fits : dict
        The models as given, by name.
    folds : str
        How the rows were split.
    nobs : int
        The rows scored.
    left_out : dict
        Counts of the other rows, and of times, by reason.
    """

    table: pd.DataFrame
    brier: pd.DataFrame
    level_with_best: list[str]
    fits: dict[str, object]
    folds: str
    nobs: int
    left_out: dict[str, int]
    _notes: list[str]

    def __repr__(self) -> str:
        return str(self.summary())

    def summary(self) -> Report:
        """The table, with notes on reading it."""
        columns = {
            f"{score}{end}": 3 if score == "concordance" else 4
            for score in BETTER
            for end in ("", "_diff", "_se")
        }
        rows = [
            [str(name), *(f"{row[c]:.{d}f}" for c, d in columns.items())]
            for name, row in self.table.iterrows()
        ]
        heading = [["Rows:", f"{self.nobs:,}, in {self.folds}"]]
        heading += wrapped(
            "Times:",
            ", ".join(np.format_float_positional(t, 4, fractional=False, trim="-") for t in self.brier.index),
        )
        if self.left_out:
            heading += wrapped("Left out:", left_out_text(self.left_out))
        best, *level = self.level_with_best
        verdict = (
            f"It cannot be told apart from {', '.join(level)}."
            if level
            else "Every other model is clearly worse."
        )
        notes = [
            f"Best by log score: {best}. {verdict}",
            "A higher log score and concordance are better, and a lower Brier score. diff is how far a model "
            f"falls short of the best, and se the standard error of that. {KAPLAN_MEIER} uses no covariates.",
        ]
        header = ["", "Log score", "diff", "se", "Brier", "diff", "se", "Concord.", "diff", "se"]
        return Report(
            "Held-Out Scores", [Block(heading, aligns="ll"), Block(rows, header)], notes + self._notes
        )

    def plot(self, ax: Panels = None) -> Figure:
        """Draw the three scores with their errors, and the Brier score over time, on four axes."""
        return plots.scores(self.table, self.brier, ax)


@contextmanager
def _blamed(name: str) -> Iterator[None]:
    """Say which model an error or a warning came from, and give each warning once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except Exception as error:
            raise DataError(f"{name} cannot be scored: {error}") from error
    for text, category in dict.fromkeys((str(each.message).strip(), each.category) for each in caught):
        if not issubclass(category, DeprecationWarning | FutureWarning):
            warn(f"Refitting {name}: {text}", category)


def _split(
    frame: pd.DataFrame, common: Common, day: Array | None, groups: PerRow | None, count: int, seed: Seed
) -> tuple[Array, Array, str]:
    """Each usable row's independent part and its fold, and the name of a part."""
    usable, rng = common.usable, np.random.default_rng(seed)
    if groups is None or (isinstance(groups, str) and groups == "day" and groups not in frame):
        days, part = np.unique([0] if day is None else day[usable], return_inverse=True)
        if len(days) >= 3:
            return part, fold_of(part, min(count, len(days))), "day"
        if groups is not None:
            raise DataError('groups="day" needs a fit with tod() on arrivals of at least three dates.')
        # Every fold gets its share of the events.
        order = np.lexsort([rng.random(usable.sum()), common.outcomes.event[usable]])
        return np.arange(len(order)), np.argsort(order) % count, "row"
    if isinstance(groups, str) and groups not in frame:
        raise DataError(
            f"groups is {groups!r}, which is not a column of data.{suggest(groups, frame.columns)}"
        )
    labels = (frame[groups] if isinstance(groups, str) else per_row(groups, frame.index, "groups"))[usable]
    if missing := is_missing(labels).sum():
        raise DataError(f"groups is missing in {missing:,} rows.")
    part, names = pd.factorize(labels)
    if len(names) < 3:
        raise DataError(f"groups must hold at least three different labels; it has {len(names)}.")
    return part, rng.permutation(len(names))[part] % count, groups if isinstance(groups, str) else "group"


def _cross_validate(
    adapter: Adapter, frame: pd.DataFrame, common: Common, fold: Array
) -> tuple[Scorecard, float]:
    """`fold` has a value for each row of the frame."""
    grid, held_in, seconds = common.scorer.grid, fold[common.scored], []
    cumulative = np.empty((len(held_in), len(grid)))
    for held in np.unique(held_in):
        train, started = common.usable & (fold != held), time.perf_counter()
        train &= adapter.takes_zeros | (common.outcomes.time > common.outcomes.entry)
        if not common.outcomes.event[train].any():
            raise DataError("one fold holds all the events.")
        predict = adapter.refit(frame[train], common.outcomes.take(train))
        seconds.append(time.perf_counter() - started)
        cumulative[held_in == held] = predict(frame[common.scored & (fold == held)], grid)
    if lacking := np.isnan(cumulative).any(axis=1).sum():
        raise DataError(f"it gives no curve for {lacking:,} rows. Take them out of data.")
    return common.scorer.score(np.minimum(cumulative, MOST_CUMULATIVE, out=cumulative), held_in), float(
        np.mean(seconds)
    )


def _table(cards: dict[str, Scorecard], part: Array) -> pd.DataFrame:
    columns, count = {}, len(np.unique(part))
    for name, sign in BETTER.items():
        scores = [card.scores[name] for card in cards.values()]
        best = scores[int(np.argmax([sign * score.value for score in scores]))]
        moves = [np.bincount(part, score.influence - best.influence) for score in scores]
        columns[name] = [score.value for score in scores]
        columns[f"{name}_diff"] = [abs(score.value - best.value) for score in scores]
        columns[f"{name}_se"] = [float(np.sqrt(move @ move * count / (count - 1))) for move in moves]
    return pd.DataFrame(columns, pd.Index(list(cards), name="model"))


def held_out(
    models: dict[str, object], data: Data, groups: PerRow | None, times: Times | None, folds: int, seed: Seed
) -> HeldOutScores:
    check_count("folds", folds, 2, MOST_FOLDS)
    frame, adapters = as_frame(data), {}
    for name, model in models.items():
        with _blamed(name):
            adapters[name] = adapt(model, frame)
    adapters[KAPLAN_MEIER] = NO_MODEL
    readings = {name: adapter.reading for name, adapter in adapters.items()}
    ours = [model.record.data for model in models.values() if isinstance(model, TFHazardsResults)]
    with_unit = next((one for one in ours if one.table.grid.duration.unit), None)
    common = in_common(readings, len(frame), read_times(times, with_unit))
    day = next((reading.day for reading in readings.values() if reading.day is not None), None)
    own = {r.groups.name: r.groups for r in reversed(readings.values()) if r.groups is not None}
    if groups is None:
        groups = own.get("cluster", own.get("subject"))
    part, fold = np.zeros((2, len(frame)), int)
    part[common.usable], fold[common.usable], unit = _split(frame, common, day, groups, folds, seed)
    unit = next((kind for kind, labels in own.items() if labels is groups), unit)
    cards, seconds = {}, {}
    for name, adapter in adapters.items():
        with _blamed(name):
            cards[name], seconds[name] = _cross_validate(adapter, frame, common, fold)
    table = _table(cards, part[common.scored]).assign(fit_time=pd.Series(seconds))
    margin = special.stdtrit(len(np.unique(part[common.scored])) - 1, 0.975) * table["log_score_se"]
    level = table["log_score_diff"][table["log_score_diff"] <= margin].sort_values(kind="stable")
    axis = (with_unit or ours[0]).table.grid.duration if ours else None
    times_index = pd.Index(common.scorer.times, name=axis.label if axis else "Duration")
    return HeldOutScores(
        table,
        pd.DataFrame({name: card.brier_by_time for name, card in cards.items()}, times_index),
        list(level.index),
        models,
        f"{len(np.unique(fold[common.scored]))} folds by {unit}",
        int(common.scored.sum()),
        dict(common.left_out),
        [
            f"{name} gave {card.floored:,} outcomes a chance under {LEAST_CHANCE:g}, which counts as that."
            for name, card in cards.items()
            if card.floored
        ],
    )
