"""How each call of a log ended, and which of them give service times."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError, TFHazardsError, warn
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.queueing.service_column import PLAUSIBLE, doubt_the_mean, without_wild_times
from tfhazards_sm.text.spans import SECONDS


def read_endings(data: GriddedData, frame: pd.DataFrame) -> dict[str, Array]:
    """Each row's wait, and how it ended. A log needs neither, so what cannot be read is unknown."""
    found: dict[str, Array] = {role: np.full(len(frame), np.nan) for role in ("wait", "status")}
    for role in found:
        try:
            if (values := data.reader.response(role, frame)) is not None:
                found[role] = values
        except TFHazardsError as error:
            warn(f"The calls' own {role} cannot be read, and is taken as unknown. {error}")
    answered, stated = 1 - found["status"], frame.get("answered")
    if isinstance(stated, pd.Series) and stated.dtype.kind == "b" and stated.any():  # a time-out is neither
        answered = stated.to_numpy(float, na_value=np.nan)
    return {"wait": found["wait"], "abandoned": found["status"], "answered": answered}


def events_are_served_calls(calls: pd.DataFrame) -> bool:
    """Some logs hold the wait in place of the service time of a call that was abandoned."""
    served = (calls["service"].notna() & (calls["service"] != calls["wait"])) * 1.0
    served = served if served.any() else calls["answered"]
    of_events, of_others = (served[calls["abandoned"] == status].mean() for status in (1, 0))
    return bool(of_events > 0.5 and not of_others > 0.5)


def of_answered_calls(calls: pd.DataFrame, is_reversed: bool) -> pd.DataFrame:
    """With service times for those alone. If the status is unknown, a service time shows an answer."""
    has_service, is_event = calls["service"].notna(), calls["abandoned"]
    answered = is_event if is_reversed else calls["answered"].mask(is_event == 1, 0.0)
    answered = answered.fillna(has_service * 1.0 if has_service.any() else 1.0) == 1
    return calls.assign(answered=answered, service=calls["service"].where(answered))


def checked_services(calls: pd.DataFrame, name: str, labels: pd.Index, unit: str) -> pd.Series:
    if not calls["service"].notna().any():
        raise DataError(f"{name} holds no service time above 0 for an answered call. Give mean_service=.")
    times = without_wild_times(calls["service"], labels[calls["place"]], unit)
    seconds, column = times.mean() * SECONDS[unit], name if name.isidentifier() else f"({name})"
    conversion = "* 60" if seconds < PLAUSIBLE[0] else "/ 1000" if unit == "s" else "/ 60"
    doubt_the_mean(
        name,
        seconds,
        f"Its numbers are read in {unit!r}, as the waits are. If they are in another unit, convert them "
        f'with an expression, such as service_time="{column} {conversion}".',
    )
    answered, lacking = calls["answered"].sum(), (calls["answered"] & calls["service"].isna()).sum()
    if lacking > 0.2 * answered:
        hint = (
            " One blank makes a sum blank: if it means 0, write as in hold.fillna(0)." if "+" in name else ""
        )
        warn(
            f"{lacking:,} of {answered:,} answered calls have no service time above 0 in {name}. They are "
            f"taken to be as long as the others.{hint}"
        )
    return times
