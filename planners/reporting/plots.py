"""Plots of a study. Each function returns a Matplotlib figure.

Curves show the median over the kept replicates, in a band from the 10th to the 90th percentile.
`planners` picks the names to draw; the default is the first eight.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from planners.reporting.drawing import band, grid, label, legend, logarithmic, style
from planners.reporting.results import Results, estimable_curves
from seqdesign_env.common import checks

__all__ = ["efficiency", "estimates", "frontier", "power", "psi"]

_WIDTH = 6.4


def psi(study: Results, planners: Sequence[str] | None = None) -> Figure:
    """Ψ at the true coefficients, by sample size."""
    curves = estimable_curves(study)
    return _by_size(study, planners, curves, {"psi": "Ψ at the true coefficients"}, log=True)


def efficiency(study: Results, planners: Sequence[str] | None = None) -> Figure:
    """Efficiency against the bound, at twelve sample sizes of the first hundred replicates."""
    return _by_size(study, planners, study.efficiency_curves(), {"efficiency": "efficiency"})


def estimates(
    study: Results, planners: Sequence[str] | None = None, terms: Sequence[str] | None = None
) -> Figure:
    """The estimates by sample size: of `terms`, or else of the model's last four."""
    known = study.manifest["terms"]
    for term in terms or ():
        checks.one_of("term", term, known)
    columns = {f"estimate:{term}": label(term, 22) for term in terms or reversed(known[-4:])}
    return _by_size(study, planners, estimable_curves(study), columns)


def power(study: Results, planners: Sequence[str] | None = None) -> Figure:
    """Power, and type I error if the study measured it, with 95% intervals."""
    summary = study.summary().loc[_chosen(study, planners)]
    titles = {"power": "power", "type_i_error": "type I error"}
    measures = [name for name in titles if name in summary]
    figure, axes = grid(1, len(measures), _WIDTH, 1 + 0.45 * len(summary), sharey=True)
    for panel, name in zip(axes[0], measures, strict=True):
        for k, (_, row) in enumerate(summary.iterrows()):
            panel.errorbar(row[name], k, xerr=_interval(row, name), **style(k) | {"linestyle": ""})
        panel.set_xlabel(titles[name])
        panel.locator_params(axis="x", nbins=4)
    axes[0, 0].set_yticks(range(len(summary)), [label(name, 24) for name in summary.index])
    axes[0, 0].set_ylim(len(summary) - 0.5, -0.5)
    return figure


def frontier(study: Results) -> Figure:
    """Loss against guess rate with 95% intervals, and the guess rate along the trial.

    Planners named "rule (setting)" are joined by rule. The lower panel takes, from each rule, the
    setting whose guess rate is nearest to that of "Atkinson (1)", or else to the median.
    """
    summary = study.summary().dropna(subset="guess_rate")
    if summary.empty:
        raise ValueError("no planner in this study has a guess rate")
    measure = "loss" if summary["loss"].notna().any() else "psi"
    rates = summary["guess_rate"]
    aim = rates.get("Atkinson (1)", rates.median())
    figure, axes = grid(2, 1, 7.2, 8, height_ratios=[3, 2])
    top, bottom = axes[:, 0]
    rules = summary.groupby([name.split(" (")[0] for name in summary.index], sort=False)
    for k, (rule, points) in enumerate(rules):
        points = points.sort_values("guess_rate")
        errors = {"xerr": _interval(points, "guess_rate"), "yerr": _interval(points, measure)}
        look = style(k) | {"linewidth": 2.2 if k == 0 else 1.2, "zorder": 3 if k == 0 else 2}
        name = label(str(rule if len(points) > 1 else points.index[0]), 28)
        top.errorbar(
            points["guess_rate"], points[measure], **errors, **look, markersize=4.5, label=name
        )
        nearest = (points["guess_rate"] - aim).abs().idxmin()
        _guesses(bottom, study.curves[study.curves["planner"] == nearest], look)
    top.set(xlabel="guess rate", ylabel="loss (subjects wasted)" if measure == "loss" else "Ψ")
    top.set_title(f"{label(study.manifest['name'])}: lower and further left is better", loc="left")
    if summary[measure].min() > 0:
        logarithmic(top)
    bottom.set(xlabel="subject", ylabel="guess rate")
    near = f", each rule near {aim:.2f} overall" if len(rules) < len(summary) else ""
    bottom.set_title(f"Along the trial{near}", loc="left")
    legend(figure, top, 3)
    return figure


def _guesses(panel: Axes, curves: pd.DataFrame, look: dict[str, object]) -> None:
    """The mean over runs of subjects, which evens out the sawtooth of blocks."""
    decided = curves.dropna(subset="guess")
    if len(decided):
        run = 2 * max(1, round(decided["subjects"].nunique() / 50))
        means = decided.groupby((decided["subjects"] - 1) // run)[["subjects", "guess"]].mean()
        panel.plot(means["subjects"], means["guess"], **look, markersize=3)  # type: ignore[arg-type]


def _interval(rows: pd.DataFrame | pd.Series, name: str) -> np.ndarray:
    arms = [rows[name] - rows[f"{name}_low"], rows[f"{name}_high"] - rows[name]]
    lengths: np.ndarray = np.maximum(np.nan_to_num(np.reshape(arms, (2, -1))), 0)
    return lengths


def _chosen(study: Results, planners: Sequence[str] | None) -> list[str]:
    for name in planners or ():
        checks.one_of("planner", name, study.planners)
    return list(planners or study.planners[:8])


def _by_size(
    study: Results,
    planners: Sequence[str] | None,
    curves: pd.DataFrame,
    columns: dict[str, str],
    log: bool = False,
) -> Figure:
    names = _chosen(study, planners)
    figure, axes = grid(
        len(columns), 1, _WIDTH, 1.9 + 1.6 * len(columns) + 0.15 * len(names), sharex=True
    )
    for panel, (column, title) in zip(axes[:, 0], columns.items(), strict=True):
        for k, name in enumerate(names):
            mine = curves[curves["planner"] == name]
            band(panel, mine[column], mine["subjects"], label=label(name), **style(k))
        panel.set_ylabel(title)
        if log:
            logarithmic(panel)
    axes[-1, 0].set_xlabel("subjects")
    legend(figure, axes[0, 0])
    return figure
