"""What a model keeps of the user's frame, beside its spells."""

from __future__ import annotations

import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.expressions.syntax import read_expression
from tfhazards_sm.fit.records import SourceRows
from tfhazards_sm.formula.options import ClockOptions, Options
from tfhazards_sm.formula.parse import Formula
from tfhazards_sm.formula.rounding import middles
from tfhazards_sm.formula.rows import Rows, calls_of, factor_codes, roles
from tfhazards_sm.formula.subjects import first_rows
from tfhazards_sm.grid.axes import DurationAxis


def _kept_columns(formula: Formula, options: Options, rows: Rows, used: Array) -> pd.DataFrame:
    """Copies of those that are needed to give one of them another value. A time of day alone is not."""
    names = [name for code in factor_codes(formula) for name in read_expression(code).values]
    if formula.arrival is not None:
        own = [
            name for name in read_expression(roles(formula)["arrival"]).values if name in rows.scope.columns
        ]
        names += own * (len(own) > 1 or not isinstance(options.arrival, ClockOptions))
    columns = {name: column.array[used] for name, column in rows.scope.columns.items() if name in names}
    return pd.DataFrame(columns, rows.scope.index[used] if columns else pd.RangeIndex(used.sum()), copy=False)


def source_rows(
    formula: Formula, options: Options, index: pd.Index, rows: Rows, used: Array, axis: DurationAxis
) -> SourceRows:
    entries, waits, in_frame = None, None, used
    if options.duration.rounded:
        found = middles(rows.entry, rows.wait, rows.following, options.duration, axis.longest, axis.split_lag)
        entries, waits = (None if times is None else times[used] for times in found)
    if len(used) < len(index):
        in_frame = rows.kept.copy()
        in_frame[rows.kept] = used
    blanks = {name: float(counts.sum()) for name, counts in rows.blanks.items()}
    sampling, first = None if rows.sampling is None else rows.sampling[used], None
    if rows.subject is not None and rows.entry is not None:
        call = calls_of(rows.arrival, options)
        first = first_rows(rows.subject[used], rows.entry[used], None if call is None else call[used])
    return SourceRows(
        index, in_frame, blanks, _kept_columns(formula, options, rows, used), first, entries, waits, sampling
    )
