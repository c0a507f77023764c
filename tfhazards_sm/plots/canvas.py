"""Figures, axes and labels that all the plots share."""

from __future__ import annotations

import re
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from tfhazards_sm._typing import (
    Array,
    Panels,
)
from tfhazards_sm.errors import TFHazardsError
from tfhazards_sm.grid.axes import ArrivalAxis, ClockAxis, DurationAxis
from tfhazards_sm.plots.support import Support
from tfhazards_sm.text.spans import DAY

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.collections import QuadMesh
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart under the common colour blindnesses.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"
Limits = tuple[float, float]


def color(index: int) -> str:
    return COLORS[index % len(COLORS)]


def literal(text: object) -> str:
    """A user's text, kept from being read as mathematics, and with a space for what no font can draw."""
    return re.sub(r"[\x00-\x09\x0b-\x1f]", " ", str(text)).replace("$", r"\$")


def new_figure(size: tuple[float, float]) -> Figure:
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def panels(ax: Panels, rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """New axes, the user's, or a division of the place of the user's one."""
    count = rows * columns
    if ax is None:
        figure = new_figure(size)
        return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())
    given = list(np.ravel(np.array(ax, dtype=object)))
    if not given or not all(hasattr(each, "get_subplotspec") for each in given):
        raise TFHazardsError(f"ax must be matplotlib axes, not {type(ax).__name__}.")
    figure = given[0].figure.figure
    if len(given) == 1 < count and (place := given[0].get_subplotspec()) is not None:
        parent = given[0].figure
        given[0].remove()
        return figure, [parent.add_subplot(cell) for cell in place.subgridspec(rows, columns)]
    if len(given) != count:
        raise TFHazardsError(f"This plot needs {count} axes, and ax holds {len(given)}.")
    return figure, given


def tidy(ax: Axes, title: str = "") -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_title(title, loc="left", fontsize="medium")


def legend(ax: Axes, **options: Any) -> None:
    ax.legend(**({"frameon": False, "fontsize": "small"} | options))


def middles(axis: ArrivalAxis | DurationAxis) -> Array:
    return (axis.edges[1:] + axis.edges[:-1]) / 2


def hazard_label(axis: DurationAxis) -> str:
    return f"Hazard (per {axis.unit})" if axis.unit else "Hazard"


def plain_log_ticks(line: Axis) -> None:
    """Tick a log axis at round numbers, written out."""
    from matplotlib import ticker

    low, high = line.get_view_interval()
    steps = (1.0,) if high > 300 * low else (1.0, 2.0, 5.0)
    line.set_major_locator(
        ticker.LogLocator(subs=steps) if high > 6 * low else ticker.MaxNLocator(8, steps=[1, 2, 5, 10])
    )
    line.set_major_formatter(ticker.FormatStrFormatter("%g"))
    line.set_minor_locator(ticker.NullLocator())


def caption(ax: Axes, text: str) -> None:
    """A line under a panel, such as whom it is drawn for."""
    if text:
        ax.annotate(
            literal(textwrap.fill(text, 70)), (0.5, 0), (0, -3), ax.xaxis.label, "offset points",
            ha="center", va="top", fontsize="small", color=GREY,
        )  # fmt: skip


def label_duration(line: Axis, axis: DurationAxis) -> None:
    line.set_label_text(literal(axis.label))


def label_arrival(line: Axis, axis: ArrivalAxis, most: int = 6, view: Limits | None = None) -> None:
    """Name a matplotlib axis, and tick it, or the part in `view`, at round clock times, dates or numbers."""
    from matplotlib import ticker

    line.set_label_text(literal(axis.title))
    length = axis.stop - axis.start if view is None else view[1] - view[0]
    if isinstance(axis, ClockAxis):
        steps = (1, 10, 60, 300, 900, 1800, 3600, 7200, 10_800, 14_400, 21_600, DAY)
        line.set_major_locator(ticker.MultipleLocator(next(step for step in steps if length / step <= most)))
    elif axis.names:
        line.set_major_locator(ticker.FixedLocator(middles(axis).tolist(), nbins=most))
    elif axis.dates:
        line.set_major_locator(
            ticker.MultipleLocator(DAY * np.ceil(length / DAY / 3) if length > DAY else length / 2)
        )
    else:
        line.set_major_locator(ticker.MaxNLocator(most + 1, steps=[1, 2, 5, 10]))
    line.set_major_formatter(ticker.FuncFormatter(lambda value, _: literal(axis.format(value))))


def along(ax: Axes, axis: ArrivalAxis | DurationAxis, view: Limits | None = None) -> None:
    """Make one of the grid's axes, or the part in `view`, the horizontal axis."""
    if isinstance(axis, DurationAxis):
        label_duration(ax.xaxis, axis)
    else:
        label_arrival(ax.xaxis, axis, view=view)
    ax.set_xlim(view or (axis.edges[0], axis.edges[-1]))


def stretches(edges: Array, marked: Array) -> Array:
    """The left and right edge of each run of marked bins."""
    return edges[np.flatnonzero(np.diff(marked, prepend=False, append=False))].reshape(-1, 2)


def curve(
    ax: Axes, axis: ArrivalAxis | DurationAxis, values: Array, limits: Array | None = None, **style: Any
) -> None:
    """A line through the bins' values, or steps where the bins are few; `limits` is (bins, 2)."""

    def traced(y: Array) -> Array:
        return np.repeat(np.asarray(y), 2) if axis.size < 12 else np.asarray(y)

    x = np.repeat(axis.edges, 2)[1:-1] if axis.size < 12 else middles(axis)
    if limits is not None:
        lower, upper = np.asarray(limits).T
        ax.fill_between(x, traced(lower), traced(upper), color=style["color"], alpha=0.22, linewidth=0)
    style.setdefault("linewidth", 1.4)
    ax.plot(x, traced(values), **style)


def heatmap(ax: Axes, support: Support, values: Array, top: float, log: bool = False) -> QuadMesh:
    """A surface with the wait across, and the cells without exposure washed out and hatched."""
    grid, unexposed = support.grid, ~support.exposed
    across, up = grid.duration.edges, grid.arrival.edges
    bottom = values[support.known].min() if log else 0.0
    mesh = ax.pcolormesh(
        across,
        up,
        np.ma.masked_invalid(values),
        norm="log" if log else "linear",
        vmin=bottom,
        vmax=top,
        cmap="viridis",
        rasterized=True,
    )
    for row in np.flatnonzero(unexposed.any(axis=1)):
        runs = stretches(across, unexposed[row])
        ax.broken_barh(
            [(left, right - left) for left, right in runs],
            (up[row], up[row + 1] - up[row]),
            facecolor=(1, 1, 1, 0.6),
            edgecolor=GREY,
            hatch="/////",
            linewidth=0,
        )
    along(ax, grid.duration)
    label_arrival(ax.yaxis, grid.arrival, view=support.view)
    ax.set_ylim(support.view)
    return mesh
