"""Asterisk's queue_log, from its file or its database table, to one row for each stay in a queue."""

from __future__ import annotations

import math
import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from itertools import takewhile
from operator import attrgetter

import numpy as np
import pandas as pd

from tfhazards_sm.errors import FileFormatError, listing, warn
from tfhazards_sm.logs.layout import Line
from tfhazards_sm.logs.table import bad_lines
from tfhazards_sm.text.dates import parse_stamps

FIELDS = ["time", "callid", "queuename", "agent", "event"]
# The parameter, from 0, in which an event gives the wait or the service time.
_WAIT = {"CONNECT": 0, "ABANDON": 2, "EXITWITHTIMEOUT": 2, "EXITEMPTY": 2, "EXITWITHKEY": 3, "WITHDRAW": 2}
_SERVICE = {"COMPLETEAGENT": 1, "COMPLETECALLER": 1, "BLINDTRANSFER": 3, "ATTENDEDTRANSFER": 3, "TRANSFER": 3}
_BARE = {"ENTERQUEUE": 0, "SYSCOMPAT": 0, "QUEUESTART": 0}  # which give neither
_PLACES = {event: len(FIELDS) + place for event, place in (_BARE | _WAIT | _SERVICE).items()}
_OTHERS = {"CONFIGRELOAD", "ADDMEMBER", "REMOVEMEMBER", "PAUSE", "UNPAUSE", "RINGNOANSWER"}
SLACK = 2  # seconds by which the times of two lines may disagree
STILL_WAITING = "STILLWAITING"


_Event = tuple[
    int, str, str, str, str, float
]  # line, call id, queue, agent, event, and the seconds it states


@dataclass(slots=True)
class _Stay:
    line: int
    call_id: str
    queue: str
    arrival: float
    outcome: str = ""
    wait: float = np.nan
    service_time: float = np.nan


def is_log_file(text: str) -> bool:
    """Whether the text begins as the file does. Its first line may be cut short."""
    events = re.findall(
        r"^\d{9,11}(?:\.\d+)?\|[^|\n]*\|[^|\n]*\|[^|\n]*\|([A-Z]+)(?:\||\r?$)", text[:20_000], re.M
    )
    return len(events) >= text[:20_000].strip().count("\n") / 2 and not {*_PLACES, *_OTHERS}.isdisjoint(
        events
    )


def file_lines(text: str) -> Iterator[Line]:
    return ((number, line.split("|")) for number, line in enumerate(text.splitlines(), 1) if line.strip())


def database_lines(lines: list[Line]) -> Iterator[Line] | None:
    """The rows of an export of the table, in the file's order of fields; None for any other table."""
    names = [cell.lower() for cell in lines[0][1]] if lines else []
    if set(FIELDS) <= set(names):
        places, body = [names.index(field) for field in FIELDS], lines[1:]
        places += [
            names.index(field) for field in ("data1", "data2", "data3", "data4", "data5") if field in names
        ]
        if len(places) == 5 and "data" in names:
            places.append(names.index("data"))
    elif len(names) in (10, 11) and any(cells[-6:-5] == ["ENTERQUEUE"] for _, cells in lines[:500]):
        places, body = list(range(len(names) - 10, len(names))), lines
    else:
        return None
    return (
        (
            number,
            "|".join(cells[place] for place in places).split("|") if len(cells) > max(places) else cells[:1],
        )
        for number, cells in body
    )


def _stated(cells: list[str]) -> float:
    """The wait or the service time that an event gives, or NaN."""
    # A transfer by LINK names two channels, where the other kinds name one thing.
    place = _PLACES[cells[4]] + (cells[4:6] == ["ATTENDEDTRANSFER", "LINK"])
    return float(cells[place]) if len(cells) > place and cells[place].strip().isdecimal() else math.nan


def _times(text: list[str], name: str, dayfirst: bool | None) -> tuple[pd.Series, bool]:
    """Seconds since 1970, NaN where unread; and whether they are in UTC rather than on a local clock."""
    column = pd.Series(text, dtype=object)
    if re.fullmatch(r"\d+(\.\d+)?", text[len(text) // 2]):
        return pd.to_numeric(column, errors="coerce"), True
    stamps = parse_stamps(column, dayfirst)
    if stamps.ambiguous:
        raise FileFormatError(
            f"{name}: day and month cannot be told apart, as in {text[0]!r}. Give dayfirst=."
        )
    return (stamps.local - pd.Timestamp(0)).dt.total_seconds(), bool(stamps.zones.isin(["Z", "UTC"]).all())


class _Queues:
    """The stays, as the events unfold. `unbegun` counts the endings whose beginning is not in the log.

    A transfer can change a call's id, so a line with an unknown id goes by the times that it states.
    Asterisk ignores the case of a queue's name, and its lines differ in it.
    """

    def __init__(self) -> None:
        self.stays, self.unbegun, self.restart = list[_Stay](), 0, -math.inf
        self._by_id, self._by_agent = dict[tuple[str, str], _Stay](), dict[tuple[str, str], _Stay]()

    def take(self, time: float, event: _Event) -> None:
        line, call, queue, agent, name, stated = event
        key, member = (call, queue.casefold()), (agent, queue.casefold())
        if name == "QUEUESTART":
            self.restart = time
        elif name == "ENTERQUEUE":
            self.stays.append(_Stay(line, call, queue, time))
            self._by_id[key] = self.stays[-1]
        elif name in _SERVICE:
            self._serve(self._by_id.get(key), self._by_agent.get(member), time - stated, stated)
        elif stay := self._ended_by(key, name, time - stated):
            stay.outcome, stay.wait = name, stated if stated >= 0 else time - stay.arrival
            self._by_id[key] = stay
            if name == "CONNECT":
                self._by_agent[member] = stay

    @staticmethod
    def _serve(own: _Stay | None, agents: _Stay | None, answered: float, service_time: float) -> None:
        fits = agents is not None and abs(agents.arrival + agents.wait - answered) <= SLACK
        for stay in (own, agents if fits else None):
            if stay is not None and stay.outcome == "CONNECT" and math.isnan(stay.service_time):
                stay.service_time = service_time
                return

    def _ended_by(self, key: tuple[str, str], name: str, arrival: float) -> _Stay | None:
        """The stay that an ending is for, unless it has had its own. `arrival` is NaN if it does not say."""
        stay = self._by_id.get(key)
        if stay is not None and not stay.outcome:
            return stay
        if stay is not None and not abs(stay.arrival - arrival) > SLACK:
            # Some versions write an ending twice, and ring once more after EXITEMPTY.
            return stay if stay.outcome == "EXITEMPTY" and name in ("CONNECT", "ABANDON") else None
        if not self.stays or not arrival >= self.stays[0].arrival:
            self.unbegun += 1
            return None
        first = bisect_left(self.stays, arrival - SLACK, key=attrgetter("arrival"))
        near = takewhile(
            lambda each: each.arrival <= arrival + SLACK,
            map(self.stays.__getitem__, range(first, len(self.stays))),
        )
        waiting = [each for each in near if not each.outcome and each.queue.casefold() == key[1]]
        self.unbegun += len(waiting) != 1
        return waiting[0] if len(waiting) == 1 else None


def read_stays(lines: Iterable[Line], name: str, dayfirst: bool | None, on_bad_lines: str) -> pd.DataFrame:
    """Indexed by the line on which each stay begins."""
    used, stamps, bad, latest_other = list[_Event](), list[str](), list[int](), list[str]()
    for line, cells in lines:
        if len(cells) < 5:
            bad.append(line)
        elif cells[4] in _PLACES:
            used.append((line, cells[1], cells[2], cells[3], cells[4], _stated(cells)))
            stamps.append(cells[0])
        else:
            latest_other[1:] = cells[:1]  # and the first, for a table that has the newest first
    if not any(event[4] == "ENTERQUEUE" for event in used):
        raise FileFormatError(
            f"{name} is a queue_log with no ENTERQUEUE line. For its lines, give header=False."
        )
    seconds, utc = _times(stamps + latest_other, name, dayfirst)
    times, last = seconds.to_numpy(float)[: len(used)], float(seconds.max())
    if bad := sorted(bad + [used[place][0] for place in np.flatnonzero(np.isnan(times))]):
        others = f" Nor are lines {listing(bad[1:])}." * (len(bad) > 1)
        problem = f"{name}, line {bad[0]} is not time|call id|queue|member|event.{others}"
        bad_lines(problem, len(bad), on_bad_lines)
    order, steps = np.flatnonzero(~np.isnan(times)), np.diff(times)
    if (steps < 0).sum() > (steps > 0).sum():  # newest first
        order = order[::-1]
    if utc or (steps < 0).sum() > 1:  # a local clock goes back once a year
        order = order[np.argsort(times[order], kind="stable")]
    queues = _Queues()
    for time, place in zip(times[order].tolist(), order.tolist(), strict=True):
        queues.take(time, used[place])
    stays, unbegun = queues.stays, queues.unbegun

    # A stay left open long before the end lost its ending, as in a restart: it was not waiting all that time.
    longest = max(2 * max((stay.wait for stay in stays if stay.outcome), default=0), 600)
    for stay in stays:
        if not stay.outcome and last - stay.arrival <= longest and stay.arrival >= queues.restart:
            stay.outcome, stay.wait = STILL_WAITING, last - stay.arrival
    ended = [stay for stay in stays if stay.outcome]
    kept = pd.DataFrame({field.name: list(map(attrgetter(field.name), ended)) for field in fields(_Stay)})
    counts = Counter(
        {"began before the log": unbegun, "no ending": len(stays) - len(kept), "ragged": len(bad)}
    )
    notes = {
        "that began before the log, and are left out": unbegun,
        "whose ending is not in the log, and which are left out": counts["no ending"],
        "still waiting at the end of the log, which are censored there": (
            kept["outcome"] == STILL_WAITING
        ).sum(),
    }
    if any(notes.values()):
        warn(
            f"{name}: stays in a queue " + "; ".join(f"{what}: {n:,}" for what, n in notes.items() if n) + "."
        )
    arrival = pd.to_datetime(np.round(kept["arrival"].to_numpy(float) * 1e6).astype("M8[us]"), utc=utc)
    frame = kept.assign(
        arrival=arrival, abandoned=kept["outcome"] == "ABANDON", answered=kept["outcome"] == "CONNECT"
    )
    frame = frame.set_index("line")[
        ["arrival", "wait", "abandoned", "answered", "outcome", "queue", "call_id", "service_time"]
    ]
    frame.attrs["excluded"] = dict(+counts)
    return frame
