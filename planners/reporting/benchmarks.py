"""The picture of a benchmark's table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from planners.reporting.drawing import fit_scale, grid, label, legend, style
from seqdesign_env.common import checks

_ACROSS = 3  # The most panels in a row
_MOST = 12  # More trials than this share one panel.


def draw(table: pd.DataFrame, settings: Sequence[str], measure: str) -> Figure:
    """Panels of a measure with its intervals: against each trial's times, and each setting.

    Along a setting, a line joins the trials that have the same other settings.
    """
    checks.one_of("measure", measure, [x for x in table if f"{x}_low" in table])
    trials, names = dict(list(table.groupby("trial", sort=False))), list(table["planner"].unique())
    if len(trials) > _MOST:
        trials = {"all trials": table}
    varied = [key for key in settings if table[key].dropna().astype(str).nunique() > 1]
    count = len(trials) + len(varied)
    columns = min(count, 2 if count == 4 else _ACROSS)
    rows = -(-count // columns)
    figure, axes = grid(rows, columns, max(3.2 * columns, 5), 0.6 + 2.6 * rows)
    panels, times = list(axes.flat), table.query("seconds_per_decision > 0").seconds_per_decision
    for key, panel in zip(varied, panels, strict=False):
        own = table.dropna(subset=key)
        numeric = pd.api.types.is_numeric_dtype(own[key]) and own[key].dtype != bool
        own = own.sort_values(key) if numeric else own.assign(**{key: own[key].map(_tick)})
        others = [own[x].map(str) for x in settings if x != key]
        for _, line in own.groupby([own["planner"], *others], sort=False):
            _series(panel, line, key, measure, style(names.index(line["planner"].iloc[0])))
        panel.set_xlabel(label(key))
        fit_scale(panel, own[measure], own[f"{measure}_low"])
    for (trial, own), panel in zip(trials.items(), panels[len(varied) :], strict=False):
        for k, name in enumerate(names):
            look = style(k) | {"linestyle": "", "label": label(name)}
            _series(panel, own[own["planner"] == name], "seconds_per_decision", measure, look)
        panel.set_title(label(str(trial)), fontsize="medium")
        panel.set_xlabel("CPU seconds per decision")
        if len(times):
            panel.set(xscale="log", xlim=(times.min() / 5, times.max() * 5))
            panel.tick_params("x", which="minor", labelbottom=False)
    for panel in panels[count:]:
        panel.remove()
    figure.supylabel(label(measure.replace("_", " "), 60), fontsize="medium")
    legend(figure, panels[count - 1], min(len(names), columns + 2))
    return figure


def _tick(value: object) -> str:
    return label(str(value), 14)


def _series(
    panel: Axes, rows: pd.DataFrame, along: str, measure: str, look: dict[str, Any]
) -> None:
    errors = np.abs(rows[[f"{measure}_low", f"{measure}_high"]].to_numpy().T - rows[measure].values)
    panel.errorbar(rows[along], rows[measure], errors, **look)
