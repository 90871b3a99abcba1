"""The results of a comparison."""

import html
import os
import textwrap
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from planners.reporting import tables
from planners.reporting.results import estimable_curves
from planners.studies import notes, statistics
from planners.studies.efficiency import efficiency_curves
from planners.studies.running.job import Chunk, curve_measures
from planners.studies.running.measures import suffix
from planners.studies.storage.folder import Store, gaps, read_manifest
from planners.studies.storage.manifest import command
from seqdesign_env.common import checks
from seqdesign_env.common.text import for_spreadsheet, for_terminal
from seqdesign_env.scenario.scenario import Scenario, load_scenario
from seqdesign_env.tables.decoding import TableWarning


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `compare` returns.

    Attributes:
        trials: A row for each planner and replicate.
        curves: A row for each planner, kept replicate and sample size: Ψ at the truth, the largest
            probability of that subject's coin (`guess`), and each `estimate:TERM`.
        manifest: The scenario, planners, seed and library versions, as plain data.
    """

    trials: pd.DataFrame
    curves: pd.DataFrame
    manifest: dict[str, Any]
    _scenario: Scenario | None = None

    @property
    def planners(self) -> list[str]:
        """The planners' names."""
        return [planner["name"] for planner in self.manifest["planners"]]

    @property
    def scenario(self) -> Scenario:
        """The scenario. A stored study rebuilds it from the manifest."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TableWarning)
            return self._scenario or load_scenario(self.manifest["scenario"])

    @property
    def command(self) -> str | None:
        """The command that repeats the study, unless a part of it was written in Python."""
        return command(self.manifest)

    def summary(self) -> pd.DataFrame:
        """Each measure's mean by planner, then its `_se` and 95% `_low` and `_high`."""
        rows = {
            name: statistics.design_measures(trials) | statistics.inference_measures(trials)
            for name, trials in self._by_planner()
        }
        return _frame(rows, ["planner"])

    def effects(self) -> pd.DataFrame:
        """Bias, RMSE, coverage and power for every contrast; `summary` has the first one's."""
        rows = {
            (name, contrast): statistics.inference_measures(trials, suffix(k))
            for name, trials in self._by_planner()
            for k, contrast in enumerate(self.manifest["contrasts"])
        }
        return _frame(rows, ["planner", "contrast"])

    def ratios(self, baseline: str | None = None) -> pd.DataFrame:
        """Each planner against the baseline (by default the first), paired by replicate.

        `psi_ratio` is the geometric mean of Ψ/Ψ_baseline, so below 1 is better. `q10` to `q90`
        are the ratio's quantiles over the replicates.
        """
        baseline = self.planners[0] if baseline is None else baseline
        checks.one_of("baseline", baseline, self.planners)
        groups = dict(self._by_planner())
        rows = {
            name: statistics.paired_measures(trials, groups[baseline])
            for name, trials in groups.items()
        }
        return _frame(rows, ["planner"])

    def notes(self, brief: bool = False) -> list[str]:
        """The true effect in plain terms, and anything that could mislead a reader."""
        first = self.manifest.get("notes") or [
            f"This study was run by seqdesign {self.manifest['versions']['seqdesign']}. The "
            "upgrade notes say which results have been corrected since."
        ]
        return [
            *(note for note in first if not (brief and note in self.manifest.get("details", ()))),
            *notes.about_trials(self.manifest["planners"], self.trials, brief),
            *notes.about_guesses(self.trials),
        ]

    def efficiency_curves(self) -> pd.DataFrame:
        """`curves` with the efficiency, at twelve sample sizes of the first hundred replicates."""
        curves = efficiency_curves(self.scenario, self.manifest["seed"], estimable_curves(self))
        ends = curves.merge(self.trials, on=["planner", "replicate", "subjects"])
        if (ends["efficiency_x"] - ends["efficiency_y"]).abs().max() > 1e-3:
            raise ValueError("this study's Ψ has been corrected since it was stored; run it again")
        return curves

    def report(self, path: str | os.PathLike[str] = "report.html") -> Path:
        """Write one self-contained HTML page, and return its path."""
        from planners.reporting.page import render  # Matplotlib is slow to import.

        Path(path).write_text(render(self), encoding="utf-8")
        return Path(path)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `trials` for a spreadsheet. A name that looks like a formula gets an apostrophe."""
        safe = {name: for_spreadsheet(name) for name in self.planners}
        trials = self.trials.assign(planner=self.trials["planner"].map(safe))
        trials.to_csv(Path(path), index=False, encoding="utf-8-sig", lineterminator="\r\n")

    def __repr__(self) -> str:
        table = tables.formatted(self.summary(), tables.MEANS)
        table = table.map(for_terminal).rename(index=for_terminal, columns=for_terminal)
        lines = [tables.heading(self.manifest), table.to_string()]
        lines += [textwrap.fill(f"- {note}", 100, subsequent_indent="  ") for note in self.notes()]
        return for_terminal("\n".join(lines))

    def _repr_html_(self) -> str:
        table = tables.formatted(self.summary(), tables.MEANS).to_html(escape=True)
        return table + "".join(f"<p>{html.escape(note)}</p>" for note in self.notes())

    def _by_planner(self) -> Iterator[tuple[str, pd.DataFrame]]:
        for name in self.planners:
            mine = self.trials["planner"] == name
            yield name, self.trials if mine.all() else self.trials[mine]


def _frame(rows: dict[Any, Any], index: list[str]) -> pd.DataFrame:
    frame = pd.DataFrame(list(map(statistics.as_row, rows.values())), index=pd.Index(list(rows)))
    return frame.rename_axis(index)


def load_study(folder: str | os.PathLike[str], *, partial: bool = False) -> Study:
    """Read a stored study. An unfinished or damaged one is refused, unless `partial` is set."""
    manifest = read_manifest(Path(folder))
    chunks, damaged = Store(Path(folder), manifest).read()
    missing = sum(map(len, gaps(chunks, manifest["replicates"])))
    if missing and not (partial and chunks):
        cause = f" ({damaged[0]} is damaged)" if damaged else ""
        raise ValueError(
            f"{folder} lacks {missing:,} of its {manifest['replicates']:,} replicates{cause}; to "
            f"complete it, run this with the same folder: {command(manifest) or 'compare(...)'}"
        )
    return assemble(manifest, chunks)


def assemble(
    manifest: dict[str, Any], chunks: list[Chunk], scenario: Scenario | None = None
) -> Study:
    """A study from its chunks, in any order. It empties the list, to release them as it goes."""
    chunks.sort(key=lambda chunk: chunk.replicates.start)
    trials = [chunk.trials for chunk in chunks]
    curves = [chunk.curves for chunk in chunks if chunk.curves is not None]
    chunks.clear()
    if not curves:
        columns = ["planner", "replicate", "subjects", *curve_measures(manifest["terms"])]
        curves = [pd.DataFrame(columns=columns)]
    return Study(_ordered(trials, manifest), _ordered(curves, manifest), manifest, scenario)


def _ordered(frames: list[pd.DataFrame], manifest: dict[str, Any]) -> pd.DataFrame:
    """By planner and then by replicate, up to the number asked for."""
    frame = pd.concat(frames, ignore_index=True)
    frames.clear()
    wanted = (frame["replicate"] < manifest["replicates"]).to_numpy()
    names = [planner["name"] for planner in manifest["planners"]]
    if len(names) == 1 and wanted.all():
        return frame
    order = [np.flatnonzero(wanted & (frame["planner"] == name).to_numpy()) for name in names]
    return frame.take(np.concatenate(order)).reset_index(drop=True)
