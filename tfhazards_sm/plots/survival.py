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
_LONGEST_NAME = 30  # for that table
_HEADING = "Number at risk"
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


def _wrapped(text: str, width: int) -> str:
    return canvas.literal(textwrap.fill(text, width))


def _style(place: int, name: str) -> dict[str, Any]:
    dashes = _DASHES[place // len(canvas.COLORS) % len(_DASHES)]
    return {"color": canvas.color(place), "linestyle": dashes, "label": " " + _wrapped(name, 50)}


def _banded(panel: Axes, curve: Array, style: dict[str, Any]) -> None:
    times, estimate, *limits = curve[np.argsort(curve[:, 0])].T
    if limits:
        panel.fill_between(times, *limits, color=style["color"], alpha=0.18, linewidth=0)
    panel.plot(times, estimate, linewidth=1.8, **style)


def _barred(panel: Axes, places: Array, values: Array, style: dict[str, Any]) -> None:
    panel.plot([places, places], values[:, 2:].T, color=style["color"])
    panel.plot(places, values[:, 1], "o", color=style["color"], label=style["label"])


def _over_time(panel: Axes, values: Array, wording: Wording) -> None:
    count, times = len(values), values[0, :, 0]
    gap = 0.2 * np.diff(np.unique(times)).min() / count
    for place, (name, own) in enumerate(zip(wording.settings, values, strict=True)):
        if len(times) >= FEWEST_FOR_CURVES:
            _banded(panel, own, _style(place, name))
        else:
            _barred(panel, times + gap * (place - (count - 1) / 2), own, _style(place, name))
    if count > 1:
        canvas.legend(panel, ncols=1 + count // 10)
    if wording.null is not None:
        panel.axhline(wording.null, color=canvas.GREY, linestyle=":", linewidth=1)
    canvas.label_duration(panel.xaxis, wording.axis)
    panel.set_ylabel(canvas.literal(wording.quantity))


def _at_one_time(panel: Axes, values: Array, wording: Wording) -> None:
    """A forest plot, with a row for each setting."""
    places, axis = np.arange(len(values)), wording.axis
    panel.plot(values[:, 2:].T, [places, places], color=canvas.color(0))
    panel.plot(values[:, 1], places, "o", color=canvas.color(0))
    if wording.null is not None:
        panel.axvline(wording.null, color=canvas.GREY, linestyle=":", linewidth=1)
    panel.set_yticks(places, [_wrapped(name, 36) for name in wording.settings])
    panel.set_ylim(len(values) - 0.5, -0.5)
    panel.set_xlabel(canvas.literal(f"{wording.quantity}, at {axis.title} = {values[0, 0]:g}{axis.suffix}"))


def standardized(values: Array, wording: Wording, alpha: float, ax: Panels) -> Figure:
    """`values` is (settings, times, 4): the time, the estimate and its limits."""
    count, is_one_time = len(values), not np.ptp(values[0, :, 0])
    size = (7.5, min(1.6 + 0.45 * count, 20.0)) if is_one_time else (6.5, 4.2)
    figure, (panel,) = canvas.panels(ax, 1, 1, size)
    if is_one_time:
        _at_one_time(panel, values[:, 0], wording)
    else:
        _over_time(panel, values, wording)
    alone = f" for {wording.settings[0]}" * (count == 1 and not is_one_time and bool(wording.settings[0]))
    lines = f"{wording.title}, with {100 * (1 - alpha):g}% intervals", alone + wording.against
    title = "\n".join(textwrap.fill(line.lstrip(", "), 66 if is_one_time else 75) for line in lines if line)
    canvas.tidy(panel, canvas.literal(title))
    return figure


def round_times(first: float, last: float) -> Array:
    """At which to tick an axis, and to count those at risk."""
    from matplotlib import ticker

    ticks = np.asarray(ticker.MaxNLocator(8, steps=[1, 2, 2.5, 5, 10]).tick_values(first, last))
    room = 0.06 * (last - first)
    return np.r_[first, ticks[(ticks > first + room) & (ticks <= last + 1e-9 * room)]]


def _at_risk(panel: Axes, groups: list[Group], ticks: Array, numbered: bool) -> None:
    """A table under the axis. A count is hidden if the user's limits leave out its time."""

    def write(text: str, time: float | None, line: int, **style: Any) -> None:
        across = "axes fraction" if time is None else "data"
        shift = room * (time is None), -38 - _LINE * line
        panel.annotate(
            text, (time or 0, 0), shift, (across, "axes fraction"), "offset points",
            annotation_clip=time is not None, va="top", fontsize="small", **style,
        )  # fmt: skip

    room = -8 - 3 * max(len(f"{group.at_risk[0]:,.0f}") for group in groups)
    write(_HEADING, None, 0, ha="right", fontweight="bold")
    for place, group in enumerate(groups):
        line = place + (len(groups) > 1)
        if len(groups) > 1:
            name = f"Group {place + 1}" if numbered else canvas.literal(group.name)
            write(name, None, line, ha="right", color=canvas.color(place))
        for time, count in zip(ticks, group.at_risk, strict=True):
            write(f"{count:,.0f}", time, line, ha="center")


def _make_room(panel: Axes) -> None:
    """For the table, in a figure that does not lay itself out: it gets the place that the labels had."""
    from matplotlib.transforms import Bbox

    if (cell := panel.get_subplotspec()) is None:
        return
    panel.get_tightbbox()  # which puts the labels in their places
    to_figure, place = panel.figure.transSubfigure.inverted(), panel.get_position()
    table = Bbox.union([text.get_window_extent() for text in panel.texts]).transformed(to_figure)
    labels = [line.label.get_window_extent().transformed(to_figure) for line in (panel.yaxis, panel.xaxis)]
    left = np.clip(labels[0].x0 - table.x0, 1e-3, place.width / 2)
    below = np.clip(labels[1].y1 - table.y0, 1e-3, place.height / 2)
    # A part of its cell, and not a fixed position, which a later tight_layout() would undo.
    cells = cell.subgridspec(
        2,
        2,
        wspace=0,
        hspace=0,
        width_ratios=[left, place.width - left],
        height_ratios=[place.height - below, below],
    )
    panel.set_subplotspec(cells[0, 1])


def survival(groups: list[Group], ticks: Array, axis: DurationAxis, words: str, ax: Panels) -> Figure:
    figure, (panel,) = canvas.panels(ax, 1, 1, (7.5, 4.6 + 0.18 * len(groups)))
    numbered = max(len(group.name) for group in groups) > _LONGEST_NAME
    for place, group in enumerate(groups):
        _banded(panel, group.fitted, _style(place, f"{place + 1}: " * numbered + group.name))
        panel.step(*group.observed.T, where="post", color=canvas.color(place), linewidth=0.8, zorder=1.5)
    if len(groups) > 1:
        canvas.legend(panel)
    last = max(group.fitted[-1, 0] for group in groups)
    panel.set(ylabel="Survival", ylim=(0, 1.02), xticks=ticks, xlim=(axis.start, last))
    panel.xaxis.set_major_formatter("{x:.10g}")
    canvas.label_duration(panel.xaxis, axis)
    canvas.tidy(panel, f"Fitted survival{words}, over Kaplan-Meier's steps")
    has_room = figure.get_layout_engine() is not None or any(
        text.get_text() == _HEADING for text in panel.texts
    )
    _at_risk(panel, groups, ticks, numbered)
    if not has_room:
        _make_room(panel)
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
