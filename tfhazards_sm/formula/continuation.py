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


def _meetings(entry: Array, wait: Array) -> Array:
    """Whether each row but the first begins where the one before it ends."""
    return (entry[1:] == wait[:-1]) & (entry[1:] > entry[:-1])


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
    frame, and how many the `previous`, which shows what chance does; and any `columns` that look like ids."""

    entries: Counter[float]
    exits: Counter[tuple[float, int]]
    next: int
    previous: int
    columns: tuple[Hashable, ...]

    @classmethod
    def of(cls, rows: Rows, data: pd.DataFrame) -> Continuations | None:
        entry, wait = rows.entry, rows.wait
        if entry is None or rows.subject is not None:
            return None
        weight = pd.Series(np.ones(len(wait)) if rows.weight is None else rows.weight)
        candidates = [
            *data.items(),
            *([(data.index.name, data.index.to_series())] if data.index.name else []),
        ]
        return cls(
            Counter(weight[entry > 0].groupby(entry[entry > 0]).sum().to_dict()),
            Counter(weight.groupby([wait, rows.status]).sum().to_dict()),
            int(_meetings(entry, wait).sum()),
            int(_meetings(entry[::-1], wait[::-1]).sum()),
            tuple(
                name for name, c in candidates if entry.any() and _looks_like_an_id(c[rows.kept], entry, wait)
            ),
        )

    def __add__(self, other: Continuations) -> Continuations:
        return Continuations(
            self.entries + other.entries,
            self.exits + other.exits,
            self.next + other.next,
            self.previous + other.previous,
            self.columns or other.columns,
        )

    def _entries_match_the_censored(self, event_code: int) -> bool:
        """Each late entry meets a censored exit, and such meetings are most of the censoring then."""
        censored = [self.exits[time, event_code - 1] for time in self.entries]
        each_met = all(late <= count for late, count in zip(self.entries.values(), censored, strict=True))
        return each_met and self.entries.total() >= max(0.6 * sum(censored), 2 * FEWEST)

    def warnings(self, event_code: int) -> Iterator[str]:
        in_order = self.next - self.previous >= max(FEWEST, 4 * np.sqrt(self.next + self.previous))
        if self.columns or in_order or self._entries_match_the_censored(event_code):
            example = f', perhaps id="{self.columns[0]}"' if self.columns else ""
            yield (
                "Some rows seem to continue others, as when a subject's time is split. With rounded=, the "
                "exit at each split is spread as if it were an ending, which biases the hazard and the "
                f"effects. Say which rows are one subject with id={example}."
            )
