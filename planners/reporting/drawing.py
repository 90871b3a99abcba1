"""The look that all plots share."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from seqdesign_env.common.text import PALETTE, for_plot

_MARKERS = "osD^vP*Xh<"
_LINES = ("-", "--", "-.", ":")


def grid(
    rows: int, columns: int, width: float, height: float, **sharing: Any
) -> tuple[Figure, Any]:
    """A figure that needs no display, and its [rows, columns] axes."""
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    _dress(figure)
    return figure, axes


def tiles(count: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    """A figure with two rows of panels. Of two or three, the last has the lower row to itself."""
    figure = Figure(figsize=(width, height), layout="constrained")
    layout, heights = {2: ("a;b", [2, 1]), 3: ("ab;cc", [2, 1]), 4: ("ab;cd", [1, 1])}[count]
    panels = list(figure.subplot_mosaic(layout, height_ratios=heights).values())
    _dress(figure)
    return figure, panels


def _dress(figure: Figure) -> None:
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="0.92")
        panel.set_axisbelow(True)


def style(index: int) -> dict[str, Any]:
    """The look of the series with this index. Line and marker differ as well as colour."""
    return {
        "color": PALETTE[index % len(PALETTE)],
        "linestyle": _LINES[index % len(_LINES)],
        "marker": _MARKERS[index % len(_MARKERS)],
    }


def label(name: str, width: int = 34) -> str:
    """A user's name as plain, wrapped text."""
    return "\n".join(for_plot(line) for line in textwrap.wrap(name, width, max_lines=3)) or " "


def legend(figure: Figure, panel: Axes, columns: int = 2) -> None:
    """Name the panel's series below the whole figure."""
    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside lower center", ncols=columns, frameon=False
    )


def logarithmic(panel: Axes) -> None:
    """Give the panel a log scale, labelled with plain numbers. Call it after drawing."""
    panel.set_yscale("log")
    low, high = panel.get_ylim()
    if high < 1e3 * low:
        panel.yaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if high > 5 * low else range(1, 10))
        )
    panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    panel.yaxis.set_minor_formatter(NullFormatter())


def fit_scale(panel: Axes, values: pd.Series, lows: pd.Series) -> None:
    """Spread out the small `values` if a few are far larger. Call it after drawing.

    The scale is logarithmic if they and their intervals' `lows` are all positive. Otherwise it is
    so only beyond ±1.
    """
    if not (lows <= 0).any() and 0 < 5 * values.min() < values.max() < 1e5 * values.min():
        logarithmic(panel)
    elif values.abs().max() > 20 * max(values.abs().min(), 1):
        panel.set_yscale("symlog", linthresh=1)
        panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def band(
    panel: Axes, values: pd.Series, sizes: pd.Series, levels: Sequence[float] = (0.1,), **line: Any
) -> None:
    """Draw the median by sample size, with a band from each of the quantile `levels` to 1 − it."""
    shown = np.unique(sizes)
    chosen = sizes.isin(
        shown[np.linspace(0, len(shown) - 1, 200).astype(int)] if len(shown) else []
    )
    groups = values[chosen].astype(float).groupby(sizes[chosen])
    median = groups.median()
    for level in levels:
        edges = groups.quantile(level), groups.quantile(1 - level)
        opacity = 0.15 + level / 3 * (len(levels) > 1)
        panel.fill_between(median.index, *edges, color=line["color"], alpha=opacity, linewidth=0)
    line["marker"] = ""
    panel.plot(median.index, median, **line)
