"""One self-contained HTML page about a study or a benchmark."""

import base64
import contextlib
import io
import json
from collections.abc import Iterator
from pathlib import Path

import jinja2
import matplotlib
import pandas as pd
import tomlkit
from matplotlib.figure import Figure

from planners.reporting import choice, plots, tables
from planners.reporting.results import Results
from planners.studies.measure_table import In, names

_MOST_DRAWN = 8


def render(study: Results) -> str:
    """The page's HTML. Its pictures are embedded, so it needs no other file."""
    manifest, answer = study.manifest, choice.which_rule(study)
    order = list(answer.index)
    ranked = study.summary().loc[order]
    effects = study.effects().loc[order]
    scenario = {key: value for key, value in manifest["scenario"].items() if key != "cohort"}
    return _template().render(
        title=f"{manifest['name']}: allocation rules compared",
        versions=manifest["versions"],
        manifest=manifest,
        heading=tables.heading(study),
        notes=study.notes(),
        answer=answer,
        advice=choice.advice(study, answer),
        design=tables.formatted(ranked, names(In.DESIGN)),
        estimates=tables.by_contrast(effects, In.ESTIMATES),
        tests=tables.formatted(effects, names(In.TESTS | In.SEPARATION)),
        familywise=tables.familywise(ranked, manifest),
        precision=answer.columns[0],
        sizes=tables.formatted(ranked, names(In.SIZES)),
        balance=tables.formatted(ranked, names(In.BALANCE)),
        own=tables.formatted(ranked, manifest["measures"]),
        own_paired=tables.paired(study, order[0], In.OWN),
        figures={name: _image(figure) for name, figure in _figures(study, order[:_MOST_DRAWN])},
        drawn=min(len(order), _MOST_DRAWN),
        kept=study.curves["replicate"].nunique(),
        command=study.command,
        scenario=tomlkit.dumps(scenario),
        planners={
            item["name"]: item["text"] or json.dumps(item["settings"])
            for item in manifest["planners"]
        },
    )


def render_benchmark(
    heading: str,
    texts: dict[str, pd.DataFrame],
    notes: list[str],
    figure: Figure,
    versions: dict[str, str],
) -> str:
    """The HTML of a benchmark's page, with these tables by title."""
    return _template().render(
        title="A benchmark of allocation rules",
        heading=heading,
        benchmark=texts,
        notes=notes,
        figures={"benchmark": _image(figure)},
        versions=versions,
    )


def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))


def _figures(study: Results, shown: list[str]) -> Iterator[tuple[str, Figure]]:
    """The pictures that this study has data for, each with its name in the template."""
    if study.trials["guess_rate"].notna().any():
        yield "frontier", plots.frontier(study)
    if len(shown) > 1:
        yield "paired", plots.paired(study, shown)
    if len(study.curves):
        by_size = None
        if choice.criterion(study)[0] == "loss":
            with contextlib.suppress(ValueError):  # The stored Ψ does not fit today's bound.
                by_size = "loss", plots.loss(study, shown)
        yield by_size or ("psi_ratio", plots.psi_ratio(study, shown))
    yield "power", plots.power(study, shown)


def _image(figure: Figure) -> str:
    """The figure as an SVG data URL. Inside an `img` element, an SVG can run no script."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "seqdesign", "svg.fonttype": "none"}):
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
