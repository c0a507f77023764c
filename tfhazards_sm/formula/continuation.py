"""Signs that rows with no id continue each other. What parts of the data show adds up."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.formula.rows import Rows

FEWEST = 5  # rows that continue others
_HARM_OF_ROUNDING = (
    "With rounded=, the exit at each split is spread as if it were an ending, which biases the hazard and "
    "the effects."
)


def _meetings(entry: Array, wait: Array) -> Array:
    """Whether each row but the first begins where the one before it ends."""
    return (entry[1:] == wait[:-1]) & (entry[1:] > entry[:-1])


def _marks_the_late(column: pd.Series, late: Array) -> bool:
    """Whether it has one value in the rows that enter late and another in the rest, as a switch has."""
    values = [column[late].unique(), column[~late].unique()]
    return len(values[0]) == len(values[1]) == 1 and column.nunique() == 2


def _looks_like_an_id(column: pd.Series, entry: Array, wait: Array) -> bool:
    try:
        subject = pd.factorize(column)[0]
    except TypeError:  # it holds lists
        return False
    if not len(column) / 1000 <= subject.max() <= len(column) - FEWEST:
        return False
    order = np.lexsort([entry, subject])
    same = (np.diff(subject[order]) == 0) & (subject[order][1:] >= 0)
    return bool(same.sum() >= FEWEST and _meetings(entry[order], wait[order])[same].mean() >= 0.8)


@dataclass(frozen=True)
class Continuations:
    """The late `entries` by time, and the `exits` by time and status; how many rows meet the `next` in the
    frame, and how many miss it by a unit, which shows what `chance` does; any `columns` that look like ids;
    and whether a covariate is a `switch` that marks the late rows."""

    entries: Counter[float]
    exits: Counter[tuple[float, int]]
    next: int
    chance: int
    columns: tuple[Hashable, ...]
    switch: bool

    @classmethod
    def of(cls, rows: Rows, data: pd.DataFrame, covariates: list[pd.Series]) -> Continuations | None:
        if rows.entry is None or rows.subject is not None:
            return None
        return cls.among(rows.entry, rows.wait, rows.status, rows.weight, data[rows.kept], covariates)

    @classmethod
    def among(
        cls,
        entry: Array,
        wait: Array,
        status: Array,
        counts: Array | None,
        data: pd.DataFrame,
        covariates: list[pd.Series],
    ) -> Continuations:
        weight = pd.Series(np.ones(len(wait)) if counts is None else counts)
        candidates = [*data.items(), (None, data.index.to_flat_index().to_series())] if entry.any() else []
        return cls(
            Counter(weight[entry > 0].groupby(entry[entry > 0]).sum().to_dict()),
            Counter(weight.groupby([wait, status]).sum().to_dict()),
            int(_meetings(entry, wait).sum()),
            max(int(_meetings(entry, wait + step).sum()) for step in (-1.0, 1.0)),
            tuple(name for name, column in candidates if _looks_like_an_id(column, entry, wait)),
            any(_marks_the_late(column, entry > 0) for column in covariates),
        )

    def __add__(self, other: Continuations) -> Continuations:
        return Continuations(
            self.entries + other.entries,
            self.exits + other.exits,
            self.next + other.next,
            self.chance + other.chance,
            self.columns or other.columns,
            self.switch or other.switch,
        )

    def _entries_match_the_censored(self, event_code: int) -> bool:
        """Each late entry meets a censored exit; and that is most of the censoring, or a switch is seen."""
        censored = [self.exits[time, event_code - 1] for time in self.entries]
        each_met = all(late <= count for late, count in zip(self.entries.values(), censored, strict=True))
        return each_met and self.entries.total() >= max(
            0.0 if self.switch else 0.6 * sum(censored), 2 * FEWEST
        )

    def warnings(self, event_code: int, harm: str = _HARM_OF_ROUNDING) -> Iterator[str]:
        in_order = self.next - 2 * self.chance >= max(FEWEST, 4 * np.sqrt(self.next))
        if self.columns or in_order or self._entries_match_the_censored(event_code):
            names = ["data.index" if name is None else f'"{name}"' for name in self.columns]
            example = f", perhaps id={names[0]}" if names else ""
            yield (
                f"Some rows seem to continue others, as when a subject's time is split. {harm} "
                f"Say which rows are one subject with id={example}."
            )
