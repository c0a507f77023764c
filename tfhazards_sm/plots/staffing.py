"""A staffing plan, and what it promised beside what a replay gave."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from tfhazards_sm._typing import Panels
from tfhazards_sm.grid.axes import ArrivalAxis
from tfhazards_sm.grid.labels import axis_of_labels
from tfhazards_sm.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MEASURES = {"p_abandon": "Abandoned (%)", "service_level": "Answered in time (%)"}


def _steps(
    ax: Axes, axis: ArrivalAxis, values: pd.Series, label: str, place: int, width: float, line: str = "-"
) -> None:
    ax.stairs(
        values,
        axis.edges,
        baseline=None,
        color=canvas.color(place),
        linewidth=width,
        linestyle=line,
        label=label,
    )


def _agents(ax: Axes, axis: ArrivalAxis, plan: pd.DataFrame, highest: float) -> None:
    ax.stairs(plan["load"], axis.edges, fill=True, color="#e4e4e4", label="Mean load")
    _steps(ax, axis, plan["agents"], "Agents", 0, 2.5)
    for column, label, place, line in (
        ("scheduled", "Scheduled", 2, ":"),
        ("agents_erlang_a", "Erlang A", 4, "-"),
        ("agents_erlang_c", "Erlang C", 6, "--"),
    ):
        if column in plan:
            _steps(ax, axis, plan[column], label, place, 1.2, line)
    ax.set_ylim(0, 1.25 * highest)
    ax.locator_params("y", integer=True)


def _promise(ax: Axes, axis: ArrivalAxis, plan: pd.DataFrame, replayed: pd.DataFrame, name: str) -> None:
    _steps(ax, axis, 100 * plan[name], "Promised", 0, 2.0)
    _steps(ax, axis, 100 * replayed[name], "Replayed", 1, 1.2)
    if f"busy_{name}" in plan:
        _steps(ax, axis, 100 * plan[f"busy_{name}"], "Promised on a busy day", 5, 1.0, ":")
    ax.set_ylim((0, 1.25 * ax.get_ylim()[1]) if name == "p_abandon" else (0, 102))


def _day_label(day: object) -> str:
    return f"{day:%a %Y-%m-%d}" if isinstance(day, pd.Timestamp) else canvas.literal(day)


def _many_days(
    plan: pd.DataFrame, replayed: pd.DataFrame | None, measures: list[str], given: Panels
) -> Figure:
    """Dates by intervals, in colors."""
    days, times = plan.index.unique(0), plan.index.unique(1)
    axis = axis_of_labels(times)
    figure, axes = canvas.panels(given, 1 + len(measures), 1, (8.0, 1.0 + 3.0 * (1 + len(measures))))
    shown = {"Agents": plan["agents"]}
    if replayed is not None:
        shown |= {f"{_MEASURES[name]}, replayed": 100 * replayed[name] for name in measures}
    ticks = range(0, len(days), 1 + len(days) // 10)
    for panel, (label, values) in zip(axes, shown.items(), strict=True):
        cells = panel.pcolormesh(
            axis.edges, range(len(days) + 1), values.unstack().reindex(days, columns=times)
        )
        figure.colorbar(cells, ax=panel, label=label)
        canvas.along(panel, axis)
        panel.set_yticks([tick + 0.5 for tick in ticks], [_day_label(days[tick]) for tick in ticks])
        panel.invert_yaxis()
    return figure


def staffing_plan(plan: pd.DataFrame, replayed: pd.DataFrame | None, given: Panels) -> Figure:
    """Up to seven days have a row of panels each. A plan for any day has its panels one under another."""
    measures = [] if replayed is None else [name for name in _MEASURES if name in plan]
    days, count = list(plan.index.unique(0)) if plan.index.nlevels > 1 else [], 1 + len(measures)
    if len(days) > 7:
        return _many_days(plan, replayed, measures, given)
    if days:
        figure, axes = canvas.panels(given, len(days), count, (max(8.0, 4.6 * count), 1.9 * len(days)))
    else:
        figure, axes = canvas.panels(given, count, 1, (8.0, 1.4 + 2.4 * count))
    highest = max(plan.filter(regex="^agents|scheduled|^load").max().max(), 1)
    for place, day in enumerate(days or [slice(None)]):
        own, panels = plan.loc[day], axes[place * count : (place + 1) * count]
        axis = axis_of_labels(own.index)
        title = _day_label(day) if days else ""
        _agents(panels[0], axis, own, highest)
        for panel, name in zip(panels[1:], measures, strict=True):
            assert replayed is not None
            _promise(panel, axis, own, replayed.loc[day], name)
        for panel, name in zip(panels, ["agents", *measures], strict=True):
            canvas.along(panel, axis)
            panel.set_ylabel(_MEASURES.get(name, "Agents"))
            canvas.tidy(panel, title if name == "agents" else "")
            if place < len(days) - 1:
                panel.set_xlabel("")
            if not place:
                corner = "lower center" if name == "service_level" else "upper center"
                canvas.legend(
                    panel, ncols=5, loc=corner, columnspacing=1.0, fontsize="x-small" if days else "small"
                )
    return figure
