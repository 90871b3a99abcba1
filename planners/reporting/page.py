"""One self-contained HTML page about a study."""

import base64
import contextlib
import io
import json
from collections.abc import Iterator
from pathlib import Path

import jinja2
import matplotlib
import tomlkit
from matplotlib.figure import Figure

from planners.reporting import plots, tables
from planners.reporting.results import Results

_MOST_DRAWN = 8


def render(study: Results) -> str:
    """The page's text."""
    manifest = study.manifest
    summary = study.summary()
    bounded = bool(summary["loss"].notna().all())
    order = list(
        (summary["loss"] if bounded else study.ratios()["psi_ratio"])
        .sort_values(kind="stable")
        .index
    )
    ranked = summary.loc[order]
    effects = study.effects().loc[order]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    scenario = {key: value for key, value in manifest["scenario"].items() if key != "cohort"}
    return template.render(
        manifest=manifest,
        heading=tables.heading(manifest),
        notes=study.notes(),
        ranked_by="loss, the number of subjects wasted" if bounded else "the geometric mean of Ψ",
        ranking=tables.formatted(ranked, tables.MEANS),
        verdicts=list(_verdicts(study, order, bounded)),
        inference=tables.formatted(effects, (*tables.INFERENCE, "separation")),
        counts=tables.formatted(ranked, tables.COUNTS),
        figures={
            name: _image(figure) for name, figure in _figures(study, order[:_MOST_DRAWN], bounded)
        },
        drawn=min(len(order), _MOST_DRAWN),
        kept=study.curves["replicate"].nunique(),
        command=study.command,
        scenario=tomlkit.dumps(scenario),
        planners={
            item["name"]: item["text"] or json.dumps(item["settings"])
            for item in manifest["planners"]
        },
    )


def _verdicts(
    study: Results, order: list[str], bounded: bool
) -> Iterator[tuple[str, str, str, bool]]:
    """Each planner against the best and the one above it: names, gap, and if it is clear."""
    for k, name in enumerate(order[1:], 1):
        for other in dict.fromkeys([order[0], order[k - 1]]):
            paired = study.ratios(other).to_dict("index")[name]
            measure = "loss_difference" if bounded else "psi_ratio"
            gap, low, high = (paired[measure + end] for end in ("", "_low", "_high"))
            amount = tables.with_error(gap, (high - low) / 2)
            words = f"{amount} more subjects wasted" if bounded else f"Ψ ratio {amount}"
            yield name, other, words, low > (0 if bounded else 1)


def _figures(study: Results, names: list[str], bounded: bool) -> Iterator[tuple[str, Figure]]:
    names = [name for name in study.planners if name in names]  # Colours then agree across plots.
    if len(study.curves):
        yield "psi", plots.psi(study, names)
        if bounded:
            with contextlib.suppress(ValueError):  # The bound of an earlier release is not at hand.
                yield "efficiency", plots.efficiency(study, names)
        yield "estimates", plots.estimates(study, names)
    if study.trials["guess_rate"].notna().any():
        yield "frontier", plots.frontier(study)
    yield "power", plots.power(study, names)


def _image(figure: Figure) -> str:
    """SVG in an image, where it can run nothing. Its text stays text, in the reader's fonts."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "seqdesign", "svg.fonttype": "none"}):
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
