"""Models of any kind, set to predict the same rows."""

from __future__ import annotations

import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from tfhazards_sm.errors import DataError, warn
from tfhazards_sm.fit.build import no_rows
from tfhazards_sm.scoring.adapters.base import Adapter, NoModel, Predictor
from tfhazards_sm.scoring.outcomes import Outcomes
from tfhazards_sm.scoring.paths import Deal
from tfhazards_sm.scoring.reading import Common
from tfhazards_sm.scoring.schedule import Curves
from tfhazards_sm.scoring.scorer import Entry


@contextmanager
def blamed(name: str, doing: str) -> Iterator[None]:
    """Say which model an error or a warning came from, and give each warning once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except Exception as error:
            raise DataError(f"{name} cannot be scored: {error}") from error
    for text, category in dict.fromkeys((str(each.message).strip(), each.category) for each in caught):
        if not issubclass(category, DeprecationWarning | FutureWarning):
            warn(f"{doing} {name}: {text}", category)


class Contest:
    """The rows to score, fold after fold. `tick` is called as each fit or prediction ends."""

    def __init__(self, common: Common, deal: Deal, tick: Callable[[], object]) -> None:
        self.common, self.deal, self.tick = common, deal, tick
        held = {fold: common.to_score(deal.held_out(fold)) for fold in range(deal.count)}
        self.folds = {
            fold: replace(rows, fold=np.full(len(rows), fold)) for fold, rows in held.items() if len(rows)
        }
        self.rows = Outcomes.concatenate(list(self.folds.values()))

    def _curves(self, predict: Predictor, rows: Outcomes) -> tuple[Curves, Curves | None]:
        schedule = self.common.schedule
        forecast = predict(rows, schedule.grid)
        read = partial(schedule.read, rows=rows, from_entry=forecast.from_entry)
        return read(forecast.stated), None if forecast.straightened is None else read(forecast.straightened)

    def as_fitted(self, adapter: Adapter, data: pd.DataFrame | None) -> Entry:
        entry = Entry(*self._curves(adapter.as_fitted(data), self.rows), adapter.knows_its_steps)
        self.tick()
        return entry

    def refitted(self, adapter: Adapter) -> Entry:
        everyone, found, seconds = self.common.rows, [], 0.0
        for fold, rows in self.folds.items():
            train = everyone.recounted(everyone.count - self.deal.held_out(fold))
            train = train if adapter.takes_zeros else train.take(train.time > train.entry)
            if not train.event.any() and not isinstance(adapter, NoModel):
                raise DataError("one fold holds all the events.")
            started = time.perf_counter()
            predict = adapter.refit(train)
            fitted = time.perf_counter()
            found.append(self._curves(predict, rows))
            seconds += (time.perf_counter() if adapter.fits_as_it_predicts else fitted) - started
            self.tick()
        straightened = None
        if any(other is not None for _, other in found):
            straightened = Curves.concatenate([other or stated for stated, other in found])
        curves = Curves.concatenate([stated for stated, _ in found])
        return Entry(curves, straightened, adapter.knows_its_steps, True, seconds / len(found))


def with_curves(rows: Outcomes, entries: dict[str, Entry]) -> tuple[Outcomes, dict[str, Entry], Counter[str]]:
    """The paths for which every model gave curves, and a count of the frame's rows that are thus lost."""
    kept, left_out = np.ones(len(rows), bool), Counter[str]()
    for name, entry in entries.items():
        if (blank := np.isnan(entry.curves.at_entry)).any():
            lacking = kept & np.isin(rows.first, rows.first[np.isin(rows.place, rows.place[blank])])
            left_out[f"no curve from {name}"] = len(np.unique(rows.place[lacking]))
            kept &= ~lacking
    if kept.all():
        return rows, entries, left_out
    if not kept.any():
        raise no_rows(+left_out)
    return rows.take(kept), {name: entry.take(kept) for name, entry in entries.items()}, +left_out
