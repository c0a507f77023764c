"""Models of any kind, scored on the same rows at the same times."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Data, Panels, PerRow, Seed, Times
from tfhazards_sm.columns.frames import as_frame
from tfhazards_sm.comparison.kinds import adapt
from tfhazards_sm.errors import check_count, left_out_text
from tfhazards_sm.plots import scores as plots
from tfhazards_sm.progress import progress_bar
from tfhazards_sm.scoring.adapters.base import Adapter, NoModel
from tfhazards_sm.scoring.adapters.function import Function
from tfhazards_sm.scoring.adapters.incidence import Incidence, NoCovariates
from tfhazards_sm.scoring.competing import CompetingScorer
from tfhazards_sm.scoring.contest import Contest, blamed, with_curves
from tfhazards_sm.scoring.deviance import MOST_FOLDS
from tfhazards_sm.scoring.life_table import LEAST_CHANCE
from tfhazards_sm.scoring.paths import Deal, parts_of
from tfhazards_sm.scoring.reading import in_common
from tfhazards_sm.scoring.scorer import Scorecard, Scorer
from tfhazards_sm.scoring.verdict import level_with_best, score_table
from tfhazards_sm.tables.report import Block, Report, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The scores of each block of the summary, with their titles and decimals.
_BLOCKS = (
    {"log_score": ("Log score", 4), "brier": ("Brier", 4)},
    {"concordance": ("Concord.", 3), "auc": ("AUC", 3)},
)


def reference_for(cause: str | None) -> str:
    """The name of the model with no covariates."""
    return "Kaplan-Meier" if cause is None else "Aalen-Johansen"


@dataclass(frozen=True, eq=False, repr=False)
class HeldOutScores:
    """The outcome of `compare` with `data` or `test`.

    Attributes
    ----------
    table : DataFrame
        One row a model: `log_score`, `brier`, `concordance` and `auc`; for each, how far it falls
        short of the best (as `brier_diff`) and the paired standard error of that (as `brier_se`); and
        `fit_time`, the seconds that a fold's fit took, or NaN under `test`.
    brier, auc : DataFrame
        That score at each time, one column a model.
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
    cause : str or None
        Under competing risks, the one whose incidence was scored.
    """

    table: pd.DataFrame
    brier: pd.DataFrame
    auc: pd.DataFrame
    level_with_best: list[str]
    fits: dict[str, object]
    folds: str
    nobs: int
    left_out: dict[str, int]
    cause: str | None
    _notes: list[str]

    def __repr__(self) -> str:
        return str(self.summary())

    def _block(self, scores: dict[str, tuple[str, int]]) -> Block:
        digits = {
            f"{score}{end}": count for score, (_, count) in scores.items() for end in ("", "_diff", "_se")
        }
        rows = [
            [str(name), *(f"{row[column]:.{count}f}".replace("nan", "-") for column, count in digits.items())]
            for name, row in self.table.iterrows()
        ]
        return Block(rows, ["", *(word for title, _ in scores.values() for word in (title, "diff", "se"))])

    def summary(self) -> Report:
        """The table, with notes on reading it."""
        times = (np.format_float_positional(t, 4, fractional=False, trim="-") for t in self.brier.index)
        heading = [["Rows:", f"{self.nobs:,}, in {self.folds}"], *wrapped("Times:", ", ".join(times))]
        if self.cause is not None:
            heading += wrapped("Cause:", f"{self.cause}; the others compete with it")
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
            "A lower Brier score is better; for the others, higher is. diff is how far a model falls short "
            "of the best, and se the standard error of that. "
            f"{reference_for(self.cause)} uses no covariates.",
        ]
        blocks = [Block(heading, aligns="ll"), *map(self._block, _BLOCKS)]
        return Report("Held-Out Scores", blocks, notes + self._notes)

    def plot(self, ax: Panels = None) -> Figure:
        """Draw the scores with their errors, and the Brier score over time, on four axes."""
        return plots.scores(self.table, self.brier, ax)


def _notes(scorer: Scorer, cards: dict[str, Scorecard], brier_is_sound: bool) -> Iterator[str]:
    """What the reader should know of how these rows were scored."""
    subjects = scorer.rows.count @ scorer.rows.opens
    if (scorer.rows.count != 1).any():
        yield f"The rows are counts, and stand for {subjects:,.0f}."
    if scorer.changing:
        yield (
            "Covariates or weights change along subjects' rows. The Brier score and the AUC then see how far "
            "a subject got, and can mislead: trust the log score."
        )
    elif scorer.censoring_depends and isinstance(scorer, CompetingScorer):
        yield "Censoring depends on the predicted risk, which no score of an incidence allows for."
    elif scorer.censoring_depends:
        yield (
            "Censoring depends on the predicted risk, which the Brier score and the AUC do not allow for: "
            "trust the log score."
        )
    if scorer.intervals >= len(scorer.schedule.edges):
        yield f"The log score cuts the times into {scorer.intervals} intervals, as fewer could bias it."
    if np.ptp(scorer.rows.entry[scorer.rows.opens]) > 0:
        yield "Risk runs from each subject's own entry, so the AUC credits every model with knowing that."
        if isinstance(scorer, CompetingScorer):
            yield "Incidences from different entries do not rank together, so they have no concordance."
    if scorer.since_entry:
        yield (
            "Censoring goes by the time since entry, so the Brier score and the AUC at each time are of "
            "those who could have been followed until then."
        )
    if joined := [name for name, card in cards.items() if card.needed_straightening and not card.floored]:
        yield (
            f"The steps of {', '.join(joined)} left some outcome no chance, so the log score joins them by "
            "straight lines"
            + ", and a verdict against them needs the Brier score to agree" * brier_is_sound
            + "."
        )
    for name, card in cards.items():
        if card.floored:
            yield (
                f"{name} gave {card.floored:,} outcome{'s' * (card.floored > 1)} a chance under "
                f"{LEAST_CHANCE:g}, which counts as that. So a verdict on it needs the Brier score to agree."
            )


def _of_survival(adapters: dict[str, Adapter], cause: str | None) -> Iterator[str]:
    """A note on the models that know nothing of the competing causes."""
    names = [
        name for name, each in adapters.items() if not isinstance(each, Incidence | Function | NoCovariates)
    ]
    if cause is not None and names:
        yield (
            f"For {', '.join(names)}, 1 less the survival is scored as the incidence. That takes the other "
            "causes for censoring, and so overstates the risk."
        )


def held_out(
    models: dict[str, object],
    data: Data | None,
    test: Data | None,
    groups: PerRow | None,
    times: Times | None,
    folds: int,
    seed: Seed,
    progress: bool,
    cause: str | None,
) -> HeldOutScores:
    """Refitted in folds of `data`, or as they are on `test`."""
    check_count("folds", folds, 2, MOST_FOLDS)
    refitting, given = test is None, None if data is None else as_frame(data)
    frame, adapters = as_frame(data if test is None else test), {}
    for name, model in models.items():
        with blamed(name, "Reading the rows for"):
            adapters[name] = adapt(model, frame, refitting, given, cause)
    common = in_common({name: adapter.reading for name, adapter in adapters.items()}, frame, times, groups)
    deal, entries = Deal(common.rows, common.unit, folds, seed), {}
    reference, scoring = reference_for(cause), Scorer if cause is None else CompetingScorer
    with progress_bar(
        "Compare", len(models) * (deal.count if refitting else 1) + deal.count, progress
    ) as bar:
        contest = Contest(common, deal, bar.update)
        for name, adapter in adapters.items():
            with blamed(name, "Refitting" if refitting else "Predicting from"):
                entries[name] = contest.refitted(adapter) if refitting else contest.as_fitted(adapter, given)
        entries[reference] = contest.refitted(NoModel() if cause is None else NoCovariates())

    rows, entries, without_curves = with_curves(contest.rows, entries)
    scorer = scoring(rows, common.schedule, [entry.curves for entry in entries.values()], common.rounded)
    cards = {name: scorer.score(entry) for name, entry in entries.items()}
    parts = parts_of(scorer.rows, common.unit)
    brier_is_sound = not (scorer.changing or scorer.censoring_depends)
    seconds = [entry.seconds if refitting else np.nan for entry in entries.values()]
    caveats = [f"The models are as fitted, but {reference} is made from other folds of the test rows."]
    if refitting:
        caveats = [note for name, adapter in adapters.items() for note in adapter.caveats(name, rows)]
    return HeldOutScores(
        score_table(cards, parts).assign(fit_time=seconds),
        pd.DataFrame({name: card.brier_by_time for name, card in cards.items()}, common.times),
        pd.DataFrame({name: card.auc_by_time for name, card in cards.items()}, common.times),
        level_with_best(cards, parts, brier_is_sound, refitting),
        models,
        f"{len(contest.folds)} folds by {common.unit}" if refitting else f"a test set, by {common.unit}",
        len(np.unique(rows.place)),
        dict(common.left_out + without_curves),
        cause,
        [*caveats, *_of_survival(adapters, cause), *_notes(scorer, cards, brier_is_sound)],
    )
