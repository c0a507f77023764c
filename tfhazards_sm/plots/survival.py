"""Curves of survival, incidence and their like, with their bands."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from tfhazards_sm._typing import Array, Panels
from tfhazards_sm.grid.axes import ClockAxis, DurationAxis
from tfhazards_sm.plots import canvas
from tfhazards_sm.plots.support import Support

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FEWEST_FOR_CURVES = 6  # times
_LINE = 13  # points between the lines of the table of those at risk
_DASHES = ("-", "--", "-.", ":")


@dataclass(frozen=True)
class Wording:
    """For standardized means. A contrast has a `null` value, at which the settings are alike.

    `against` names the setting that it is with.
    """

    title: str
    quantity: str
    settings: list[str]
    axis: DurationAxis
    null: float | None = None
    against: str = ""


@dataclass(frozen=True)
class Group:
    """Its `fitted` curve, as rows of a time, an estimate and any limits; Kaplan-Meier's, as rows of a time
    and the survival from then on; and the numbers `at_risk`."""

    name: str
    fitted: Array
    observed: Array
    at_risk: Array


def _style(place: int, name: str) -> dict[str, Any]:
    dashes = _DASHES[place // len(canvas.COLORS) % len(_DASHES)]
    return {"color": canvas.color(place), "linestyle": dashes, "label": " " + canvas.literal(name)}


def _banded(panel: Axes, curve: Array, style: dict[str, Any]) -> None:
    times, estimate, *limits = curve[np.argsort(curve[:, 0])].T
    if limits:
        panel.fill_between(times, *limits, color=style["color"], alpha=0.18, linewidth=0)
    panel.plot(times, estimate, linewidth=1.8, **style)


def _barred(panel: Axes, places: Array, values: Array, style: dict[str, Any]) -> None:
    panel.plot([places, places], values[:, 2:].T, color=style["color"])
    panel.plot(places, values[:, 1], "o", color=style["color"], label=style["label"])


def standardized(values: Array, wording: Wording, alpha: float, ax: Panels) -> Figure:
    """`values` is (settings, times, 4): the time, the estimate and its limits."""
    figure, (panel,) = canvas.panels(ax, 1, 1, (6.5, 4.2))
    count, times = len(values), values[0, :, 0]
    canvas.label_duration(panel.xaxis, wording.axis)
    gap = 0.2 * np.diff(np.unique(times)).min(initial=np.ptp(times)) / count
    for place, (name, own) in enumerate(zip(wording.settings, values, strict=True)):
        if len(times) >= FEWEST_FOR_CURVES:
            _banded(panel, own, _style(place, name))
        elif gap:
            _barred(panel, times + gap * (place - (count - 1) / 2), own, _style(place, name))
        else:
            _barred(panel, np.full(len(own), place), own, _style(0, name))
    if not gap:
        panel.set_xticks(range(count), map(canvas.literal, wording.settings), rotation=90 * (count > 4))
        panel.set_xlim(-0.5, count - 0.5)
        panel.set_xlabel(canvas.literal(f"{wording.axis.title} = {times[0]:g}{wording.axis.suffix}"))
    elif count > 1:
        canvas.legend(panel, ncols=1 + count // 10)
    if wording.null is not None:
        panel.axhline(wording.null, color=canvas.GREY, linestyle=":", linewidth=1)
    panel.set_ylabel(canvas.literal(wording.quantity))
    alone = f" for {wording.settings[0]}" * (count == 1 and bool(wording.settings[0]))
    lines = f"{wording.title}, with {100 * (1 - alpha):g}% intervals", alone + wording.against
    title = "\n".join(textwrap.fill(line.lstrip(", "), 75) for line in lines if line)
    canvas.tidy(panel, canvas.literal(title))
    return figure


def round_times(first: float, last: float) -> Array:
    """At which to tick an axis, and to count those at risk."""
    from matplotlib import ticker

    ticks = np.asarray(ticker.MaxNLocator(8, steps=[1, 2, 2.5, 5, 10]).tick_values(first, last))
    room = 0.06 * (last - first)
    return np.r_[first, ticks[(ticks > first + room) & (ticks <= last + 1e-9 * room)]]


def _at_risk(panel: Axes, groups: list[Group], ticks: Array) -> None:
    """A table under the axis."""

    def write(text: str, time: float, line: int, shift: float = 0.0, **style: Any) -> None:
        place = (time, 0), (shift, -38 - _LINE * line), ("data", "axes fraction"), "offset points"
        panel.annotate(text, *place, va="top", fontsize="small", annotation_clip=False, **style)

    room = -8 - 3 * max(len(f"{group.at_risk[0]:,.0f}") for group in groups)
    write("Number at risk", ticks[0], 0, room, ha="right", fontweight="bold")
    for place, group in enumerate(groups):
        line = place + (len(groups) > 1)
        if len(groups) > 1:
            name = canvas.literal(textwrap.shorten(group.name, 40, placeholder="..."))
            write(name, ticks[0], line, room, ha="right", color=canvas.color(place))
        for time, count in zip(ticks, group.at_risk, strict=True):
            write(f"{count:,.0f}", time, line, ha="center")


def survival(groups: list[Group], ticks: Array, axis: DurationAxis, words: str, ax: Panels) -> Figure:
    figure, (panel,) = canvas.panels(ax, 1, 1, (7.5, 4.6 + 0.18 * len(groups)))
    for place, group in enumerate(groups):
        _banded(panel, group.fitted, _style(place, group.name))
        panel.step(*group.observed.T, where="post", color=canvas.color(place), linewidth=0.8, zorder=1.5)
    if len(groups) > 1:
        canvas.legend(panel)
    last = max(group.fitted[-1, 0] for group in groups)
    panel.set(ylabel="Survival", ylim=(0, 1.02), xticks=ticks, xlim=(ticks[0], last))
    canvas.label_duration(panel.xaxis, axis)
    canvas.tidy(panel, f"Fitted survival{words}, over Kaplan-Meier's steps")
    _at_risk(panel, groups, ticks)
    return figure


def incidence(
    support: Support,
    by_wait: dict[str, Array],
    by_arrival: dict[str, Array],
    row: int,
    notes: tuple[str, str],
    ax: Panels,
) -> Figure:
    """Each cause's curve as rows of a time, an estimate and any limits; and at the stop, by arrival bin.

    The `notes` are words for the band, and for whom the curves are.
    """
    grid, (band, whom) = support.grid, notes
    count = 2 if by_arrival or np.size(np.array(ax, object)) == 2 else 1
    figure, axes = canvas.panels(ax, 1, count, (9.5, 3.8) if count == 2 else (6.5, 4.2))
    for place, (cause, curve) in enumerate(by_wait.items()):
        _banded(axes[0], curve, _style(place, cause))
        if count == 2:
            final = by_arrival.get(cause, curve[-1:])
            limits = final[:, 2:] if final.shape[1] > 2 else None
            canvas.curve(axes[1], grid.arrival, final[:, 1], limits, color=canvas.color(place))
    start = grid.arrival.format(grid.arrival.edges[row])
    when = (
        f", arriving at {start}" if isinstance(grid.arrival, ClockAxis) else f", {grid.arrival.title} {start}"
    )
    titles = (
        f"Cumulative incidence{when * bool(by_arrival)}{band}",
        f"By {grid.duration.stop:g}{grid.duration.suffix}",
    )
    canvas.legend(axes[0])
    canvas.along(axes[0], grid.duration)
    axes[0].set_xlim(left=grid.duration.start)
    canvas.caption(axes[0], whom)
    if count == 2:
        canvas.along(axes[1], grid.arrival, support.view)
        canvas.caption(axes[1], support.left_out)
    top = min(1.05 * max(panel.dataLim.ymax for panel in axes), 1.0)
    for panel, title in zip(axes, titles, strict=False):
        panel.set(ylabel="Probability", ylim=(0, top))
        canvas.tidy(panel, canvas.literal(title))
    return figure
