"""The two simulation studies of Tackney, Woods and Shpitser, with their tables and figures."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from planners.backward import BackwardInduction
from planners.core.coins import Coin
from planners.core.policy import Planner
from planners.myopic import Myopic
from planners.oracle import Oracle
from planners.reporting.drawing import band, grid, label, logarithmic
from planners.rollout import Rollout
from planners.studies.compare import compare
from planners.studies.statistics import QUANTILES
from planners.studies.study import Study
from seqdesign_env.scenario.scenario import load_scenario

MYOPIC, ORACLE = "myopic", "myopic, oracle"

# The published 10%, 40%, 50%, 60% and 90% points of Ψ(planner)/Ψ(myopic) at n = 100.
TABLE_1 = {
    "N=1, correct": (1.000475, 1.005972, 1.008978, 1.010633, 1.019424),
    "N=1, empirical": (1.000475, 1.004617, 1.005368, 1.005720, 1.019424),
    "N=2, correct": (1.000342, 1.005669, 1.009279, 1.012720, 1.020574),
    "N=2, empirical": (1.000475, 1.009806, 1.012895, 1.013174, 1.035371),
    "N=3, correct": (1.000073, 1.005232, 1.005409, 1.007396, 1.016454),
    "N=3, empirical": (1.000477, 1.002690, 1.005409, 1.009182, 1.024159),
}
TABLE_2 = {
    "M=10": (0.6544362, 0.9014291, 0.9690018, 1.0202391, 1.3059580),
    "M=100": (0.6267983, 0.9340631, 1.0157450, 1.0845578, 1.4871852),
}
FILES = {
    "Table 1, with the myopic rule deciding on the true coefficients": "table-1-oracle",
    "Table 1, on equal terms": "table-1-equal-terms",
    "Table 2": "table-2",
}
"""Each table's title, and a name for its file."""

_TRUTH: dict[str, Any] = {"color": "#D55E00", "linestyle": "--", "linewidth": 1}


class Reproduction(NamedTuple):
    """The results of the paper's two studies.

    Attributes:
        static: Backward induction against the myopic rule (its Table 1). It has one design more
            than the paper: a myopic rule that is told the true coefficients.
        dynamic: Rollout against the myopic rule (its Table 2).
    """

    static: Study
    dynamic: Study

    def tables(self) -> dict[str, pd.DataFrame]:
        """The paper's tables by title. Each design has a row of our figures and one of theirs."""
        tables = (
            _beside(self.static, ORACLE, TABLE_1),
            _beside(self.static, MYOPIC, TABLE_1),
            _beside(self.dynamic, MYOPIC, TABLE_2),
        )
        return dict(zip(FILES, tables, strict=True))

    def figures(self) -> Iterator[tuple[str, Figure]]:
        """The five figures, each with a name for its file."""
        estimates = {
            f"estimate:{term}": f"estimate of {term}" for term in self.static.manifest["terms"]
        }
        psi = {"psi": "Ψ"}
        ratio = {"ratio": "Ψ / Ψ(myopic)"}
        first = [MYOPIC, *TABLE_1]
        second = [MYOPIC, *TABLE_2]
        yield "figure-1-estimates", _panels(self.static, first, estimates)
        yield "figure-2-psi", _panels(self.static, first, psi)
        third = _panels(self.static, first[1:], ratio)
        third.suptitle("On equal terms: the myopic rule decides on its estimates, as the others do")
        yield "figure-3-relative-efficiency", third
        yield "figure-4-rollout-estimates", _panels(self.dynamic, second, estimates)
        yield "figure-5-rollout-psi", _panels(self.dynamic, second, psi | ratio)


def reproduce(replicates: int, seed: int, coin: Coin, **options: Any) -> Reproduction:
    """Run both studies. `options` are those of `compare`."""
    static = load_scenario("paper-static")
    first: dict[str, Planner] = {
        MYOPIC: Myopic(coin),
        ORACLE: Oracle(Myopic(coin), static.coefficients),
    }
    for horizon in (1, 2, 3):
        for name, future in (("correct", "assumed"), ("empirical", "empirical")):
            first[f"N={horizon}, {name}"] = BackwardInduction(horizon, future, coin=coin)
    second = {MYOPIC: Myopic(coin), **{f"M={m}": Rollout(m, coin=coin) for m in (10, 100)}}
    return Reproduction(
        compare(static, first, replicates, seed, bound=False, **options),
        compare("paper-dynamic", second, replicates, seed, bound=False, **options),
    )


def _beside(
    study: Study, baseline: str, published: Mapping[str, tuple[float, ...]]
) -> pd.DataFrame:
    """Our quantiles of each design's Ψ over the baseline's, beside the published ones."""
    ours = study.ratios(baseline)[list(QUANTILES)]
    rows = {}
    for design, values in published.items():
        rows[design, "ours"] = ours.loc[design].to_numpy().tolist()
        rows[design, "published"] = list(values)
    index = pd.MultiIndex.from_tuples(list(rows), names=["design", "source"])
    return pd.DataFrame(list(rows.values()), index, ["10%", "40%", "median", "60%", "90%"])


def _panels(study: Study, designs: list[str], measures: Mapping[str, str]) -> Figure:
    """A panel for each measure and design: the median, in its 40–60% and 10–90% bands."""
    curves = {name: rows.reset_index(drop=True) for name, rows in study.curves.groupby("planner")}
    truths = {f"estimate:{term}": x for term, x in study.scenario.coefficients.items()}
    size = 0.8 + 2.1 * len(designs), 1.2 + 2.1 * len(measures)
    figure, axes = grid(len(measures), len(designs), *size, sharex=True, sharey="row")
    for row, (column, title) in zip(axes, measures.items(), strict=True):
        for panel, design in zip(row, designs, strict=True):
            mine = curves[design].assign(ratio=curves[design]["psi"] / curves[MYOPIC]["psi"])
            band(panel, mine[column], mine["subjects"], (0.1, 0.4), color="black", linewidth=1)
            if column in truths:
                panel.axhline(truths[column], **_TRUTH)
        row[0].set_ylabel(title)
        if column == "psi":
            logarithmic(row[0])
    for panel, design in zip(axes[0], designs, strict=True):
        panel.set_title(label(design))
    for panel in axes[-1]:
        panel.set_xlabel("subjects")
    keys = [
        Line2D([], [], color="black", linewidth=1, label="median"),
        Patch(color="0.55", label="40th to 60th percentile"),
        Patch(color="0.82", label="10th to 90th percentile"),
        *[Line2D([], [], label="true value", **_TRUTH)] * bool(truths.keys() & measures.keys()),
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return figure
