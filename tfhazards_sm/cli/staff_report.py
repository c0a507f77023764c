"""What the staff command prints: the log, the plan, and whether the replay bore it out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError, warn
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.logs.timetable import Timetable
from tfhazards_sm.queueing.days import daily_counts, date_of, while_open
from tfhazards_sm.queueing.demand import Workload
from tfhazards_sm.queueing.service import Service
from tfhazards_sm.queueing.simulation import Replay
from tfhazards_sm.queueing.targets import Targets
from tfhazards_sm.text.spans import SECONDS

SHOWN = ["p_abandon", "service_level", "mean_wait"]
USUAL_TIME = 20.0  # seconds, for the log's service level if no target has one


def _days(count: float) -> str:
    return f"{count:,.0f} day{'s' * bool(count != 1)}"


def _percent(share: float) -> str:
    return f"{100 * share:.4g}%"


@dataclass(frozen=True, eq=False)
class Report:
    """`calls` are those of the log that were used, on the `axis`. Times are in the `unit` of the wait."""

    calls: pd.DataFrame
    left_out: dict[str, int]
    axis: ClockAxis
    tz: str | None
    unit: str
    workload: Workload
    targets: Targets
    plan: pd.DataFrame
    replayed: Replay
    files: list[Timetable]

    def _seconds(self, time: float) -> float:
        return time * SECONDS[self.unit]

    def _measures(self, label: str, found: pd.Series, within: float, note: str = "") -> tuple[str, str]:
        if len(lacking := found.filter(SHOWN).loc[lambda values: ~np.isfinite(values)]):
            raise DataError(
                f"{label}: {lacking.index[0]} came out as {lacking.iloc[0]}, so no plan was written."
            )
        parts = [f"{found['p_abandon']:.1%} abandon"]
        if "service_level" in found:
            parts.append(f"{found['service_level']:.1%} answered within {self._seconds(within):g} s")
        if "mean_wait" in found:
            parts.append(f"mean wait {self._seconds(found['mean_wait']):.1f} s")
        return label, ", ".join(parts) + note

    def _service(self) -> str:
        service = self.workload.service
        if not isinstance(service, Service):
            assert service is not None
            return f"{self._seconds(service[0]):,.0f} s a call, as given"
        known = self.calls.dropna(subset="service")
        text = f"{self._seconds(known['service'].mean()):,.0f} s a call, from {len(known):,} answered calls"
        work = service.of_days(service.days) * service.served
        for name, over in (("interval", 0), ("day", 1)):
            served = service.served.sum(axis=over)
            means = work.sum(axis=over)[served > 0] / served[served > 0]
            low, high = (f"{self._seconds(end):,.0f}" for end in (means.min(), means.max()))
            text += f"; {low}-{high} s by {name}" * (low != high)
        return text

    def _of_the_log(self) -> list[tuple[str, str]]:
        counts = while_open(daily_counts(self.calls, self.axis), self.axis, self.workload.by)[0].counts
        days, calls = np.isfinite(counts[:, np.nansum(counts, axis=0).argmax()]).sum(), len(self.calls)
        known = self.calls.dropna(subset=["wait", "abandoned"])
        within = USUAL_TIME / SECONDS[self.unit] if self.targets.share is None else self.targets.within
        in_time = known["answered"] & (known["wait"] <= within)
        seen = pd.Series([known["abandoned"].mean(), in_time.mean(), known["wait"].mean()], SHOWN)
        return [
            ("Calls", f"{calls:,} on {_days(days)}, {calls / days:,.0f} a day"),
            ("Hours", self.axis.describe() + (f" ({self.tz})" if self.tz else "")),
            *(("Left out", f"{count:,} ({why})") for why, count in self.left_out.items() if count),
            ("Service", self._service()),
            self._measures("In the log", seen, within),
        ]

    def _to_come(self) -> list[tuple[str, str]]:
        workload, lines = self.workload, []
        for file in self.files:
            source = f"the column {file.column!r} of {file.name}" if file.column else file.name
            lines.append(("Read", f"{file.what} from {source}"))
        if not workload.counted:
            calls, days = float(np.sum(workload.rates * workload.lengths)), len(workload.rates)
            when = _days(days)
            if workload.by == "date" and workload.days is not None:
                when += f" from {date_of(workload.days[0])}"
            lines.append(
                ("Forecast", f"{calls:,.0f} calls on {when}, {calls / days:,.0f} a day, taken as exact")
            )
        if workload.growth != 1:
            lines.append(("Growth", f"{workload.growth:g} times the calls, in the plan and in the replay"))
        return lines

    def _shares_of_days(self) -> Array:
        """Of the days on which an interval was seen, the share that each row of the plan stands for."""
        seen = self.workload.days_seen.reshape(-1, self.axis.size)
        return (seen / np.maximum(seen.sum(axis=0), 1)).ravel()

    def _of_the_plan(self) -> list[tuple[str, str]]:
        plan, within = self.plan, self.targets.within
        hours = self._shares_of_days() * np.resize(np.diff(self.axis.edges), len(plan)) / 3600
        shares = plan["arrival_rate"] * hours / (plan["arrival_rate"] @ hours)
        paid = f" on the phones, {plan['scheduled'] @ hours:,.1f} scheduled" if "scheduled" in plan else ""
        promised, shown = plan.mul(shares, axis=0).sum(), [name for name in SHOWN if name in plan]
        busy = promised.filter(like="busy_").rename(lambda name: name.removeprefix("busy_"))
        source = "" if self.workload.counted else ", on calls drawn from the forecast"
        lines = [
            ("Agent-hours", f"{plan['agents'] @ hours:,.1f} a day{paid}"),
            self._measures("Promised", promised, within),
            self._measures("Replayed", self.replayed.total[shown], within, source),
        ]
        if self.workload.counted and self.workload.by != "date":
            lines.append(self._measures("Busy day", busy, within, ", at loads that one day in ten reaches"))
        return lines

    def _verdicts(self) -> dict[str, tuple[bool, str]]:
        """Each target in words, whether the replay met it, and what it gave."""
        total, most, within = self.replayed.total, self.targets.most, self._seconds(self.targets.within)
        words = {
            "service_level": f"{_percent(self.targets.share or 0)} answered within {within:g} s",
            "p_abandon": f"at most {_percent(most.get('p_abandon', 0))} abandon",
            "mean_wait": f"a mean wait of at most {self._seconds(most.get('mean_wait', 0)):g} s",
            "occupancy": f"occupancy of at most {_percent(most.get('occupancy', 0))}",
        }
        return {
            words[name]: (
                met,
                f"{self._seconds(total[name]):.4g} s" if name == "mean_wait" else _percent(total[name]),
            )
            for name, met in self.targets.each_met_by(total.to_dict()).items()
        }

    def doubt_the_targets(self) -> None:
        missed = [
            f"{target} (it gives {found})" for target, (met, found) in self._verdicts().items() if not met
        ]
        if missed:
            warn(
                f"The replay misses the target of {', and of '.join(missed)}. The columns replayed_ of "
                "plan.csv show in which intervals."
            )

    def __str__(self) -> str:
        verdicts = [
            ("Target", f"{target}: {'met' if met else 'MISSED'} in the replay, with {found}")
            for target, (met, found) in self._verdicts().items()
        ]
        parts = (self._of_the_log(), self._to_come() + self._of_the_plan() + verdicts)
        return "\n\n".join("\n".join(f"{label + ':':<13}{text}" for label, text in lines) for lines in parts)
