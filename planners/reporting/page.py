"""One self-contained HTML page about a study or a benchmark."""

import base64
import contextlib
import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import tomlkit
from matplotlib.figure import Figure

from planners.reporting import choice, plots, tables
from planners.reporting.results import Results
from planners.studies.measure_table import In, names
from seqdesign_env.common.files import replacing

_MOST_DRAWN = 8


def write_study(study: Results, path: Path) -> Path:
    """Write a study's page."""
    manifest, answer = study.manifest, choice.which_rule(study)
    order = list(answer.index)
    ranked = study.summary().loc[order]
    effects = study.effects().loc[order]
    scenario = {key: value for key, value in manifest["scenario"].items() if key != "cohort"}
    return write(
        path,
        dict(_figures(study, order[:_MOST_DRAWN])),
        title=f"{manifest['name']}: allocation rules compared",
        versions=manifest["versions"],
        manifest=manifest,
        heading=tables.heading(study),
        notes=study.notes(),
        answer=answer,
        advice=choice.advice(study, answer),
        design=tables.formatted(ranked, names(In.DESIGN)),
        estimates=tables.by_contrast(effects, names(In.ESTIMATES)),
        tests=tables.formatted(effects, names(In.TESTS | In.SEPARATION)),
        familywise=tables.familywise(ranked, manifest),
        sizes=tables.formatted(ranked, names(In.SIZES)),
        balance=tables.formatted(ranked, names(In.BALANCE)),
        own=tables.formatted(ranked, manifest["measures"]),
        own_paired=tables.paired(study, order[0], In.OWN),
        drawn=min(len(order), _MOST_DRAWN),
        kept=study.curves["replicate"].nunique(),
        command=study.command,
        scenario=tomlkit.dumps(scenario),
        planners={
            item["name"]: item["text"] or json.dumps(item["settings"])
            for item in manifest["planners"]
        },
    )


def write(path: Path, figures: dict[str, Figure], **content: Any) -> Path:
    """Fill `page.html`, and write it. The pictures are embedded, so it needs no other file."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    page = template.render(content, figures={name: _image(x) for name, x in figures.items()})
    with replacing(path) as partial:
        partial.write_text(page, encoding="utf-8")
    return path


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
