"""Plots of a study. Each function returns a Matplotlib figure, which `savefig` writes to a file."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from planners.reporting import choice, drawing
from planners.reporting.drawing import grid, label, legend, style
from planners.reporting.results import Results, estimable_curves
from planners.studies.measure_table import In, axis_of, names
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats, exp_finite

__all__ = ["efficiency", "estimates", "frontier", "loss", "paired", "power", "psi", "psi_ratio"]

_WIDTH = 6.4


def psi(study: Results, planners: Sequence[str] | None = None) -> Figure:
    """Plot the criterion Ψ, at the true coefficients, as the trial grows.

    Args:
        study: The results of `compare` or `load_study`.
        planners: The names of the planners to draw. By default, the first eight.

    Returns:
        A figure of each planner's median, in a band from the 10th to the 90th percentile.

    Example:
        >>> from planners import Myopic, Random, compare, plots
        >>> study = compare("linear-5", {"random": Random(), "myopic": Myopic()}, 5)
        >>> plots.psi(study).axes[0].get_ylabel()
        'Ψ at the true coefficients'
    """
    return _by_size(study, planners, estimable_curves(study), {"psi": "Ψ at the true coefficients"})


def efficiency(study: Results, planners: Sequence[str] | None = None) -> Figure:
    """Plot the efficiency at twelve sample sizes of the first hundred replicates.

    Args:
        study: The results of `compare` or `load_study`.
        planners: The names of the planners to draw. By default, the first eight.

    Returns:
        A figure of each planner's median, in a band from the 10th to the 90th percentile.

    Example:
        >>> from planners import Myopic, Random, compare, plots
        >>> study = compare("linear-5", {"random": Random(), "myopic": Myopic()}, 5)
        >>> plots.efficiency(study).axes[0].get_ylabel()
        'efficiency'
    """
    return _by_size(study, planners, study.efficiency_curves(), {"efficiency": "efficiency"})


def loss(study: Results, planners: Sequence[str] | None = None) -> Figure:
    """Plot the subjects wasted so far, at twelve sample sizes of the first hundred replicates.

    Args:
        study: The results of `compare` or `load_study`.
        planners: The names of the planners to draw. By default, the first eight.

    Returns:
        A figure of each planner's mean, with its 95% interval.

    Example:
        >>> from planners import Myopic, Random, compare, plots
        >>> study = compare("linear-5", {"random": Random(), "myopic": Myopic()}, 5)
        >>> plots.loss(study).axes[0].get_ylabel()
        'loss (subjects wasted)'
    """
    curves = study.efficiency_curves()
    curves = curves.assign(value=curves["subjects"] * (1 - curves["efficiency"]))
    return _means_by_size(study, planners, curves, axis_of("loss"), lambda mean: mean)


def psi_ratio(
    study: Results, planners: Sequence[str] | None = None, baseline: str | None = None
) -> Figure:
    """Plot each planner's Ψ divided by a baseline's on the same trials, as the trial grows.

    Args:
        study: The results of `compare` or `load_study`.
        planners: The names of the planners to draw. By default, the first eight.
        baseline: The planner to compare with. By default, the first.

    Returns:
        A figure of each planner's geometric mean, with its 95% interval.

    Example:
        >>> from planners import Myopic, Random, compare, plots
        >>> study = compare("linear-5", {"random": Random(), "myopic": Myopic()}, 5)
        >>> plots.psi_ratio(study).axes[0].get_ylabel()
        'Ψ over that of random'
    """
    baseline = _chosen(study, [baseline] if baseline else None)[0]
    curves = estimable_curves(study)
    keys = ["replicate", "subjects"]
    base = curves.loc[curves["planner"] == baseline, [*keys, "log_psi"]]
    pairs = curves.merge(base, on=keys, suffixes=("", "_base"))
    pairs = pairs.assign(value=pairs["log_psi"] - pairs["log_psi_base"])
    title = f"Ψ over that of {label(baseline, 20)}"
    return _means_by_size(study, planners, pairs, title, exp_finite)


def paired(
    study: Results, planners: Sequence[str] | None = None, baseline: str | None = None
) -> Figure:
    """Plot how each planner differs from a baseline on the same trials.

    Args:
        study: The results of `compare` or `load_study`.
        planners: The names of the planners to draw. By default, the first eight.
        baseline: The planner to compare with. By default, the first.

    Returns:
        A figure with a panel each for loss, extra subjects and guess rate, and 95% intervals.

    Example:
        >>> from planners import Myopic, Random, compare, plots
        >>> study = compare("linear-5", {"random": Random(), "myopic": Myopic()}, 5)
        >>> [panel.get_xlabel() for panel in plots.paired(study).axes]
        ['more loss', 'more extra subjects', 'higher guess rate']
    """
    baseline = _chosen(study, [baseline] if baseline else None)[0]
    rows = study.ratios(baseline).loc[_chosen(study, planners)]
    _, measure, par = choice.criterion(study)
    titles = {
        measure: "Ψ ratio" if par else "more loss",
        "extra_subjects_difference": "more extra subjects",
        "guess_rate_difference": "higher guess rate",
    }
    titles = {x: title for x, title in titles.items() if x in rows and rows[x].notna().any()}
    figure = _intervals(study, rows, titles)
    for panel, name in zip(figure.axes, titles, strict=True):
        panel.axvline(par if name == measure else 0.0, color="0.3", linewidth=1)
    figure.suptitle(f"Against {label(baseline, 40)}: left of the line is better", fontsize=11)
    return figure


def estimates(
    study: Results, planners: Sequence[str] | None = None, terms: Sequence[str] | None = None
) -> Figure:
    """Plot the running estimates of the coefficients as the trial grows.

    Args:
        study: The results of `compare` or `load_study`.
        planners: The names of the planners to draw. By default, the first eight.
        terms: The model's terms to draw. By default, its last four.

    Returns:
        A figure of each planner's median, in a band from the 10th to the 90th percentile.

    Example:
        >>> from planners import Myopic, Random, compare, plots
        >>> study = compare("linear-5", {"random": Random(), "myopic": Myopic()}, 5)
        >>> plots.estimates(study, terms=["treatment"]).axes[0].get_ylabel()
        'treatment'
    """
    known = study.manifest["terms"]
    for term in terms or ():
        checks.one_of("term", term, known)
    columns = {f"estimate:{term}": label(term, 22) for term in terms or reversed(known[-4:])}
    return _by_size(study, planners, estimable_curves(study), columns)


def power(study: Results, planners: Sequence[str] | None = None) -> Figure:
    """Plot the first contrast's power, and its type I error if the study measured that.

    Args:
        study: The results of `compare` or `load_study`.
        planners: The names of the planners to draw. By default, the first eight.

    Returns:
        A figure with a panel for each, and 95% intervals.

    Example:
        >>> from planners import Myopic, Random, compare, plots
        >>> study = compare("linear-5", {"random": Random(), "myopic": Myopic()}, 5)
        >>> plots.power(study).axes[0].get_xlabel()
        'power'
    """
    summary = study.summary().loc[_chosen(study, planners)]
    return _intervals(study, summary, {x: axis_of(x) for x in names(In.TESTS) if x in summary})


def _intervals(study: Results, rows: pd.DataFrame, titles: dict[str, str]) -> Figure:
    """A panel for each measure, with a point and its interval for each planner."""
    figure, axes = grid(1, len(titles), _WIDTH, 1.2 + 0.4 * len(rows), sharey=True)
    for panel, (name, title) in zip(axes[0], titles.items(), strict=True):
        for k, (planner, row) in enumerate(rows.iterrows()):
            look = style(study.planners.index(str(planner))) | {"linestyle": ""}
            panel.errorbar(row[name], k, xerr=_interval(row, name), **look, capsize=4, markersize=5)
        panel.set_xlabel(title)
        panel.locator_params(axis="x", nbins=4)
    axes[0, 0].set_yticks(range(len(rows)), [label(name, 24) for name in rows.index])
    axes[0, 0].set_ylim(len(rows) - 0.5, -0.5)
    return figure


def frontier(study: Results) -> Figure:
    """Plot extra subjects and loss against guess rate, and the guess rate along the trial.

    A hollow point is a rule that another beats on both precision and guess rate. If planners are
    named "rule (setting)", a line joins each rule's settings. The last panel then shows, of each
    rule, the setting whose guess rate is nearest to that of "Atkinson (1)", or else to the median.

    Args:
        study: The results of `compare` or `load_study`.

    Returns:
        A figure with 95% intervals. A study with the stress has a further panel for that.

    Example:
        >>> from planners import Myopic, Random, compare, plots
        >>> study = compare("linear-5", {"random": Random(), "myopic": Myopic()}, 5)
        >>> [panel.get_ylabel() for panel in plots.frontier(study).axes]
        ['extra subjects', 'loss (subjects wasted)', 'guess rate']
    """
    guess = choice.guessing(study)
    summary = study.summary().dropna(subset=guess)
    if summary.empty:
        raise ValueError("no planner in this study has a guess rate")
    measures = [x for x in (*names(In.EXTRA), choice.criterion(study)[0]) if x in summary]
    rates = summary[guess]
    aim = rates.get("Atkinson (1)", rates.median())
    rules = summary.groupby([name.split(" (")[0] for name in summary.index], sort=False)
    swept = len(rules) < len(summary)
    size = (11, 10) if swept else (_WIDTH + 0.8, 6.6)
    figure, (*panels, along) = drawing.tiles(len(measures) + 1, *size)
    losers = {} if swept else choice.beaten(study)
    for k, (rule, points) in enumerate(rules):
        points = points.sort_values(guess)
        first = swept and k == 0
        look = style(k if swept else study.planners.index(points.index[0]))
        look |= {"linewidth": 2.2 if first else 1.2, "zorder": 2 + first}
        look |= {"markerfacecolor": "white"} if points.index[0] in losers else {}
        name = label(str(rule if len(points) > 1 else points.index[0]), 36)
        for panel, measure in zip(panels, measures, strict=True):
            x, y = points[guess], points[measure]
            bars = _interval(points, measure), _interval(points, guess)
            panel.errorbar(x, y, *bars, **look, markersize=4.5 if swept else 8, label=name)
        nearest = (points[guess] - aim).abs().idxmin()
        _guesses(along, study.curves[study.curves["planner"] == nearest], look)
    for panel, measure in zip(panels, measures, strict=True):
        panel.set(xlabel=guess.replace("_", " "), ylabel=axis_of(measure))
        drawing.fit_scale(panel, summary[measure], summary[f"{measure}_low"])
    figure.suptitle(f"{label(study.manifest['name'])}: lower and further left is better")
    near = f", each rule near {aim:.2f} overall" if swept else ""
    along.set(xlabel=f"subject{near}", ylabel="guess rate")
    legend(figure, panels[0], 3 if swept else 2)
    return figure


def _guesses(panel: Axes, curves: pd.DataFrame, look: dict[str, object]) -> None:
    """Draw the guess rate by subject, averaged over neighbours to smooth the sawtooth of blocks."""
    decided = curves.dropna(subset="guess")
    if len(decided):
        run = 2 * max(1, round(decided["subjects"].nunique() / 50))
        means = decided.groupby((decided["subjects"] - 1) // run)[["subjects", "guess"]].mean()
        panel.plot(means["subjects"], means["guess"], **look, markersize=3)  # type: ignore[arg-type]


def _interval(rows: pd.DataFrame | pd.Series, name: str) -> np.ndarray:
    """[2, rows] how far a measure's interval reaches below and above it, for `errorbar`."""
    reaches = [rows[name] - rows[f"{name}_low"], rows[f"{name}_high"] - rows[name]]
    lengths: np.ndarray = np.maximum(np.nan_to_num(np.reshape(reaches, (2, -1))), 0)
    return lengths


def _chosen(study: Results, planners: Sequence[str] | None) -> list[str]:
    for name in planners or ():
        checks.one_of("planner", name, study.planners)
    return list(planners or study.planners[:8])


def _means_by_size(
    study: Results,
    planners: Sequence[str] | None,
    curves: pd.DataFrame,
    title: str,
    scale: Callable[[Floats], Floats],
) -> Figure:
    """A figure of each planner's mean `value` by sample size, after `scale` is applied to it."""
    chosen = _chosen(study, planners)
    figure, axes = grid(1, 1, _WIDTH, 3.6 + 0.15 * len(chosen))
    panel, least = axes[0, 0], np.inf
    for name in chosen:
        groups = curves[curves["planner"] == name].groupby("subjects")["value"]
        rows = groups.agg(["mean", "sem"]).iloc[:: 1 + groups.ngroups // 200]
        mean, half = rows["mean"].to_numpy(np.float64), 1.96 * rows["sem"].to_numpy(np.float64)
        look = style(study.planners.index(name)) | ({"marker": ""} if len(rows) > 20 else {})
        ends = scale(mean - half).clip(min=scale(mean) / 4), scale(mean + half)
        panel.fill_between(rows.index, *ends, color=look["color"], alpha=0.2, lw=0)
        panel.plot(rows.index, scale(mean), **look, markersize=4, label=label(name))
        least = min(least, scale(mean).min(initial=np.inf))
    panel.set(xlabel="subjects", ylabel=title)
    if 1e-6 < least < np.inf:
        drawing.logarithmic(panel)
    legend(figure, panel)
    return figure


def _by_size(
    study: Results, planners: Sequence[str] | None, curves: pd.DataFrame, columns: dict[str, str]
) -> Figure:
    """A panel of medians and bands by sample size, for each of the `columns` with its title."""
    chosen = _chosen(study, planners)
    height = 1.9 + 1.6 * len(columns) + 0.15 * len(chosen)
    figure, axes = grid(len(columns), 1, _WIDTH, height, sharex=True)
    for panel, (column, title) in zip(axes[:, 0], columns.items(), strict=True):
        for name in chosen:
            mine, look = curves[curves["planner"] == name], style(study.planners.index(name))
            drawing.band(panel, mine[column], mine["subjects"], label=label(name), **look)
        panel.set_ylabel(title)
        if column == "psi":
            drawing.logarithmic(panel)
    axes[-1, 0].set_xlabel("subjects")
    legend(figure, axes[0, 0])
    return figure
