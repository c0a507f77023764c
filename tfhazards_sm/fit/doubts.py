"""Warnings that a finished table cannot be what was meant."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import warn
from tfhazards_sm.formula.options import DurationOptions, Options
from tfhazards_sm.formula.rows import Rows, calls_of
from tfhazards_sm.formula.subjects import overlapping_rows
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.grid.survey import Survey
from tfhazards_sm.grid.table import EventTable


def doubt_the_unit(options: DurationOptions, table: EventTable, spells: Spells) -> None:
    """Warn when varied waits all fall in one bin that they do not fill, unless one bin was asked for."""
    axis, first = table.grid.duration, int(table.grid.duration.zero_bin)
    assert table.endings is not None
    waiting = table.endings[first:].sum()
    if (
        waiting < 20
        or table.endings[first] - table.censored_at_stop * (axis.size == first + 1) < 0.99 * waiting
    ):
        return
    shares = np.unique(spells.fraction[spells.cell % axis.size == first])
    asked = options.stop is not None and axis.size == first + 1
    if len(shares) >= 3 and not asked and np.quantile(shares, 0.99) < 0.9:
        taken = f"in {axis.unit!r}" if axis.unit else "in the unit of the width"
        warn(
            f"Every wait, or all but 1%, falls in the first duration bin; the axis is {axis.describe()}. The "
            f'waits are taken to be {taken}. If they are not, give unit= in dur(), as in unit="min" or '
            'unit="d". If they are, use narrower bins.'
        )


def doubt_the_rounding(options: DurationOptions, table: EventTable, step: int | None) -> None:
    """Warn when every wait is a multiple of a whole `step`, and taking them as exact would do harm."""
    first, events = int(options.zero_bin), table.counts[:, int(options.zero_bin) :].sum()
    if options.rounded or not step or events < 50 or np.count_nonzero(table.counts.sum(axis=0)) < 3:
        return
    # A wait rounded up adds half a step to the exposure of each event.
    bias = events * step / 2 / (table.time[:, first:].sum() * options.width)
    if options.width < step:
        harm = "The bins are narrower than that, so the hazard will spike at each of those values."
    elif bias > max(0.025, 0.5 / np.sqrt(events)) and not isinstance(table.grid.arrival, ClockAxis):
        harm = f"If they were rounded, taking them as exact biases the hazard by about {bias:.0%}."
    else:
        return
    whole, say = (
        ("whole numbers", "Say") if step == 1 else (f"multiples of {step}", f"Divide them by {step}, and say")
    )
    warn(
        f"The durations are all {whole}. {harm} {say} how they were rounded, with "
        'rounded="up", "down" or "nearest" in dur().'
    )


def doubt_the_last_unit(options: DurationOptions, found: Survey, stop: float, event_code: int) -> None:
    """Warn when events show that follow-up went on into the last unit, but nothing shows how far."""
    censored, events = found.at_longest[event_code - 1 : event_code + 1]
    if options.rounded == "down" and stop > found.longest and 5 <= events <= 2 * censored:
        warn(
            f"The longest wait, {found.longest:g}, has {events:,.0f} events and {censored:,.0f} censored "
            "rows. It was rounded down, so how long those rows were at risk in that unit is unknown, and "
            f"the hazard there will be too high. Leave it out with stop={found.longest:g} in dur()."
        )


def _have_several_lives(stretches: dict[str, Array], is_event: Array) -> bool:
    """Whether a subject has two events. Among rows that enter late, doubled ones are no sign of that."""
    if np.bincount(stretches["subject"], is_event).max() <= 1:
        return False
    if not stretches["entry"].any():
        return True
    first = ~pd.DataFrame(stretches).duplicated().to_numpy()
    once = {name: column[first] for name, column in stretches.items()}
    return len(overlapping_rows(**once)) > 0


def doubt_the_subjects(rows: Rows, options: Options, event_code: int) -> None:
    """Warn of a subject at risk twice at once, unless it seems to have several lives."""
    if rows.subject is None:
        return
    zeros, call = np.zeros(len(rows.wait)), calls_of(rows.arrival, options)
    stretches = {
        "subject": rows.subject,
        "entry": zeros if rows.entry is None else rows.entry,
        "wait": rows.wait,
        "call": zeros if call is None else call,
    }
    twice = overlapping_rows(**stretches)
    if len(twice) and not _have_several_lives(stretches, rows.status == event_code):
        cause = (
            "they need their entries, as in Surv(start, stop, event)"
            if rows.entry is None
            else "some may be doubled"
        )
        warn(
            f"{len(twice):,} rows overlap an earlier row of their id, such as row "
            f"{rows.scope.index[twice.min()]}, so that time at risk counts twice. If they are stretches of "
            f"one life, {cause}. If they are separate lives, such as two eyes, write cluster() in "
            "place of id=."
        )
