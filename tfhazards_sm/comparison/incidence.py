"""Competing risks: from each cause's hazard to the chance of ending by that cause."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from copy import copy
from typing import TYPE_CHECKING

import pandas as pd

from tfhazards_sm._typing import Data, Moment, Panels, PerRow, Seed, Times
from tfhazards_sm.comparison.same_calls import check_same_calls, check_that_they_compete
from tfhazards_sm.errors import TFHazardsError, check_alpha, check_choice, listing
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.subjects import Structure
from tfhazards_sm.inference.answers import Answers
from tfhazards_sm.inference.by_arrival import ByArrival, stated_row
from tfhazards_sm.inference.drawing import support_of
from tfhazards_sm.inference.resampling import resample
from tfhazards_sm.inference.spread import Analytic, Unknown
from tfhazards_sm.plots import survival as plots
from tfhazards_sm.prediction import PredictionResults, StandardizedResults
from tfhazards_sm.quantities.base import Estimate
from tfhazards_sm.quantities.course import Target
from tfhazards_sm.quantities.pairs import After
from tfhazards_sm.quantities.rows import Prediction
from tfhazards_sm.quantities.times import read_times
from tfhazards_sm.results import TFHazardsResults
from tfhazards_sm.scoring.evaluation import evaluate_incidence

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CumulativeIncidence(Mapping[str, pd.DataFrame]):
    """The chance of having ended by each cause, for any rows, with intervals and scores.

    It is also a mapping from each cause to that chance by arrival bin and wait. If the fits have covariates,
    those frames are for the `covariates` given. Without any, they are means over the rows of each arrival
    bin, and NaN where there are none.
    """

    _resampled: Answers | None

    def __init__(self, causes: dict[str, TFHazardsResults], covariates: Data | None) -> None:
        self._causes, self._resampled = causes, None
        self._frames: dict[Target, pd.DataFrame] = {}
        self._stated = stated_row(self._fits, covariates)

    @property
    def _fits(self) -> list[Fit]:
        """As they are now, so that their `remove_data` frees the rows."""
        return [res.record for res in self._causes.values()]

    def _frame(self, target: Target) -> pd.DataFrame:
        if target not in self._frames:
            self._frames[target] = ByArrival(self._fits, self._stated).frame(target)
        return self._frames[target]

    def __getitem__(self, cause: str) -> pd.DataFrame:
        if cause not in self:
            raise KeyError(cause)
        return self._frame(self._target(cause))

    def __contains__(self, cause: object) -> bool:
        return cause in self._causes

    def __iter__(self) -> Iterator[str]:
        return iter(self._causes)

    def __len__(self) -> int:
        return len(self._causes)

    def __repr__(self) -> str:
        return f"<CumulativeIncidence: {', '.join(self)}{'; bootstrapped' * bool(self._resampled)}>"

    @property
    def waiting(self) -> pd.DataFrame:
        """The chance of still waiting, by arrival bin and wait. With the causes, it adds to 1."""
        return self._frame(Target("survival"))

    def _target(self, cause: str) -> Target:
        if not isinstance(cause, str):
            raise TFHazardsError(f"The first argument is the cause: one of {listing(self)}.")
        check_choice("cause", cause, tuple(self))
        return Target("incidence", list(self).index(cause))

    def _answers(self) -> Answers:
        freedoms = [res.df_resid_inference for res in self._causes.values() if res.use_t]
        return self._resampled or Answers(self._fits, Analytic(self._fits, min(freedoms, default=None)))

    def predict(
        self,
        cause: str,
        newdata: Data | None = None,
        times: Times | None = None,
        conditional_after: After = None,
    ) -> pd.Series | pd.DataFrame:
        """The chance of having ended by this cause, for each row; with `times`, as rows x times.

        The arguments are those of a fit's `predict`. With `conditional_after`, the row is known to have
        escaped every cause until then.
        """
        models = [fit.data for fit in self._fits]
        at = read_times(times, models[0])
        prediction = Prediction(models, newdata, self._target(cause), at, conditional_after)
        return prediction.predicted([Estimate.of(fit.solution) for fit in self._fits])

    def get_prediction(
        self,
        cause: str,
        newdata: Data | None = None,
        times: Times | None = None,
        conditional_after: After = None,
    ) -> PredictionResults:
        """As `predict`, with standard errors that count every cause's fit."""
        target = self._target(cause)
        return self._answers().prediction(newdata, target, times, conditional_after)

    def get_standardized(
        self,
        cause: str,
        at: Mapping[str, object] | None,
        times: Times,
        newdata: Data | None = None,
        contrast: str | None = None,
        *,
        id: PerRow | None = None,
        weights: PerRow | None = None,
        freq_weights: PerRow | None = None,
    ) -> StandardizedResults:
        """The mean incidence over the subjects, with the arguments of a fit's `get_standardized`."""
        target, stated = self._target(cause), Structure(freq_weights, weights, id)
        return self._answers().standardized(
            at, times, target, newdata, contrast, stated, f"incidence of {cause}"
        )

    def evaluate(
        self,
        cause: str,
        newdata: Data,
        times: Times | None = None,
        *,
        id: PerRow | None = None,
        weights: PerRow | None = None,
        freq_weights: PerRow | None = None,
    ) -> pd.Series:
        """The scores of this cause's incidence, as a fit's `evaluate` gives them.

        A row that ends by another cause is known never to have this one, and is not censored. The
        concordance is NaN if subjects enter at different times.
        """
        stated = Structure(freq_weights, weights, id)
        return evaluate_incidence(self._fits, self._target(cause).cause, newdata, times, stated)

    def bootstrap(
        self,
        n_boot: int = 200,
        groups: PerRow | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> CumulativeIncidence:
        """The same incidence, with errors and bands from refits of all the causes to the same resamples.

        The arguments are those of a fit's `bootstrap`.
        """
        found = copy(self)
        found._resampled = resample(self._fits, n_boot, groups, seed, n_jobs, progress).answers  # noqa: SLF001
        return found

    def plot(
        self, at: Moment | None = None, ax: Panels = None, bands: bool = True, alpha: float = 0.05
    ) -> Figure:
        """Draw each cause's incidence by wait, with its band, for those whom the frames are of.

        With a second time scale, that is for arrivals `at` one time, by default that of the median call;
        and a second axes has the incidence by the longest wait, for each time of arrival. `bands` are
        drawn where the fits have them, so for ADMM after `bootstrap`. Returns the figure.
        """
        check_alpha(alpha)
        if not isinstance(bands, bool):
            raise TFHazardsError("bands must be True or False. For the bootstrap's, use bootstrap().plot().")
        data, support = self._fits[0].data, support_of(self._fits[0].data)
        row = support.rows_at([0.5])[0] if at is None else data.reader.row_at(at)
        has_errors = self._resampled or all(fit.solution.posterior for fit in self._fits)
        answers = self._answers() if bands and has_errors else Answers(self._fits, Unknown())
        by_arrival = ByArrival(self._fits, self._stated)
        targets = {cause: self._target(cause) for cause in self}
        by_wait = {cause: by_arrival.curve(answers, target, row, alpha) for cause, target in targets.items()}
        at_the_stop = {
            cause: by_arrival.at_the_stop(answers, target, alpha)
            for cause, target in targets.items()
            if data.formula.arrival is not None
        }
        notes = answers.spread.words(alpha), by_arrival.whom
        return plots.incidence(support, by_wait, at_the_stop, row, notes, ax)


def cumulative_incidence(
    *, covariates: Data | None = None, **causes: TFHazardsResults
) -> CumulativeIncidence:
    """Join fits of competing causes into the chance of each outcome by each wait.

    With H the sum of the causes' hazards and S the chance of still waiting, a bin of width w
    adds `S * (1 - exp(-H w)) * h / H` to the cause with hazard h. All the chances are for a call
    that waits past the start of the duration axis.

    Parameters
    ----------
    covariates : dict or one-row DataFrame, optional
        Whom the frames and the plot are for. By default they are means over the fits' rows.
    **causes : TFHazardsResults
        A fit for every cause, such as `abandoned=res1, answered=res2`, of the same rows on the same grid.
        Their terms may differ.

    Returns
    -------
    CumulativeIncidence
    """
    if len(causes) < 2:
        raise TFHazardsError(
            "Give a fit for each cause, as in cumulative_incidence(abandoned=res1, answered=res2)."
        )
    check_same_calls(causes, same_events=False)
    check_that_they_compete([res.record.data for res in causes.values()])
    return CumulativeIncidence(causes, covariates)
