"""Signs that the rows read are not those that were meant. What parts of the data show adds up."""

from __future__ import annotations

import ast
import difflib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import TFHazardsError, listing
from tfhazards_sm.expressions.scope import Scope
from tfhazards_sm.expressions.syntax import read_expression
from tfhazards_sm.formula.continuation import Continuations
from tfhazards_sm.formula.rows import Rows
from tfhazards_sm.formula.status import UNKNOWN_STATUS

MOST_SEEN = 200
_KINDS = ("events", "censored rows")
Test = tuple[str, tuple[Hashable, ...]]  # a part of the status, and the values that it is compared with


def _seen(status: str, scope: Scope) -> Iterator[tuple[Test, frozenset[Hashable]]]:
    """For each test in the status: those of its values that occur, and a few of the others that do."""
    for tested, wanted in read_expression(status).comparisons(scope.columns):
        try:
            column, given = scope.column(ast.unparse(tested)), scope.evaluate(ast.unparse(wanted))
        except TFHazardsError:  # such as a part that has no value for each row
            continue
        values = tuple(given) if pd.api.types.is_list_like(given) else (given,)
        if (
            all(isinstance(value, str | int | float) and value == value for value in values)
            and column.dtype.kind not in "bmM"
        ):
            distinct = pd.Series(column.dropna().unique())
            found = [value for value in values if distinct.isin([value]).any()]
            yield (ast.unparse(tested), values), frozenset([*found, *distinct[:MOST_SEEN].tolist()])


@dataclass(frozen=True)
class Doubts:
    """`kept` counts the complete calls by status code, and `blanks` those that each column cost."""

    kept: Array
    blanks: dict[str, Array]
    seen: dict[Test, frozenset[Hashable]]
    continuations: Continuations | None

    @classmethod
    def of(cls, status: str, whole: Scope, rows: Rows, continuations: Continuations | None) -> Doubts:
        """`whole` has all the rows: a subset may well lack a value that the status names."""
        is_code = (rows.status == code for code in range(UNKNOWN_STATUS))
        kept = [np.count_nonzero(which) if rows.weight is None else rows.weight @ which for which in is_code]
        return cls(np.array([*kept, 0.0]), rows.blanks, dict(_seen(status, whole)), continuations)

    def __add__(self, other: Doubts) -> Doubts:
        blanks = {name: self.blanks.get(name, 0) + count for name, count in other.blanks.items()}
        seen = {test: self.seen.get(test, values) | values for test, values in other.seen.items()}
        continuations = (
            self.continuations and other.continuations and self.continuations + other.continuations
        )
        return Doubts(self.kept + other.kept, self.blanks | blanks, self.seen | seen, continuations)

    def warnings(self, event_code: int) -> Iterator[str]:
        yield from self._absent_values()
        yield from self._lopsided_blanks(event_code)
        yield from self.continuations.warnings(event_code) if self.continuations else ()

    def _absent_values(self) -> Iterator[str]:
        for (code, values), seen in self.seen.items():
            others = {
                str(value).strip().lower(): value for value in sorted(seen, key=str) if value not in values
            }
            for value in (value for value in values if value not in seen and seen):
                # A list may well name outcomes that this log happens to lack, unless one is a near miss.
                alone = not seen.intersection(values)
                near = difflib.get_close_matches(str(value).strip().lower(), others, 1, 0.0 if alone else 0.8)
                if value == "":
                    yield f"The status compares {code} with '', but a blank is missing: write {code}.isna()."
                elif near and (alone or isinstance(value, str)):
                    yield (
                        f"The status compares {code} with {value!r}, which never occurs. The nearest value "
                        f"that does is {others[near[0]]!r}, among {listing(sorted(seen, key=str))}."
                    )
                    break

    def _lopsided_blanks(self, event_code: int) -> Iterator[str]:
        """Rows left out that fall mostly on one outcome, and so bias the hazard."""
        for name, blank in self.blanks.items():
            lost = np.array([blank[event_code], blank[:UNKNOWN_STATUS].sum() - blank[event_code]])
            kept = np.array([self.kept[event_code], self.kept.sum() - self.kept[event_code]])
            advice = f"If a blank means something, say so, as in {name}.isna() or {name}.fillna(...)."
            if blank[UNKNOWN_STATUS] >= max(3, 0.02 * kept.sum()) and kept.any() and not kept.all():
                yield (
                    f"{name} is blank in {blank[UNKNOWN_STATUS]:,.0f} rows, which are left out, and all the "
                    f"rest are {'events' if kept[0] else 'censored'}. {advice}"
                )
            elif (total := lost + kept).all():
                share, worse = lost / total, int(np.argmax(lost / total))
                chance = special.betainc(
                    max(lost[worse], 1e-9), lost[1 - worse] + 1, total[worse] / total.sum()
                )
                beyond_chance = chance < 1e-3 or (not kept[worse] and lost[worse] >= 2)
                if share[worse] >= max(4 * share[1 - worse], 0.02) and beyond_chance:
                    parts = [f"{lost[i]:,.0f} of the {total[i]:,.0f} {kind}" for i, kind in enumerate(_KINDS)]
                    yield (
                        f"{name} is blank for {parts[worse]}, but for {parts[1 - worse]}. Those rows are "
                        f"left out, which biases the hazard. {advice}"
                    )
