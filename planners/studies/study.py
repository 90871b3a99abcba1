"""The results of a comparison."""

import html
import os
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from planners.core.stopwatch import Stopwatch
from planners.reporting import tables
from planners.reporting.results import estimable_curves
from planners.studies import diagnostics, statistics
from planners.studies.efficiency import efficiency_curves
from planners.studies.measure_table import In, averages, by_planner, false_claims, names, suffix
from planners.studies.running.curves import curve_measures
from planners.studies.running.execution import work_out_curves
from planners.studies.running.job import Chunk, Job
from planners.studies.storage import earlier, inputs
from planners.studies.storage.folder import Store, gaps, read_manifest
from planners.studies.storage.manifest import command, notes_of, scenario_of
from seqdesign_env.common import checks
from seqdesign_env.common.files import replacing
from seqdesign_env.common.text import for_spreadsheet, for_terminal
from seqdesign_env.scenario.scenario import Scenario


class _Deferred:
    """A field that is given a table, or a function that makes the table when it is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, study: "Study", value: pd.DataFrame | Callable[[], pd.DataFrame]) -> None:
        vars(study)[self._name] = value

    def __get__(self, study: "Study | None", owner: type) -> pd.DataFrame:
        if study is None:
            raise AttributeError(self._name)  # This tells the dataclass that there is no default.
        if callable(value := vars(study)[self._name]):
            value = vars(study)[self._name] = value()
        table: pd.DataFrame = value
        return table


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The results of running planners on the same simulated trials.

    `compare` and `load_study` return one. Printing it shows the main measures and the notes.

    Attributes:
        trials: A table with a row for each planner and replicate.
        curves: A table with a row for each planner, kept replicate and sample size. It has the
            criterion Ψ at the true coefficients (`psi`), the largest arm probability for that
            subject (`guess`), and the running estimate of each term (`estimate:TERM`). Unless the
            study is stored in a folder, it is worked out when it is first read.
        manifest: The scenario, planners, seed and library versions, as plain data.

    Example:
        >>> from planners import Myopic, Random, compare
        >>> study = compare("linear-5", {"random": Random(), "myopic": Myopic()}, 20)
        >>> study.planners, len(study.trials)
        (['random', 'myopic'], 40)
    """

    trials: pd.DataFrame
    curves: _Deferred = _Deferred()
    manifest: dict[str, Any]  # type: ignore[misc]  # `curves` has no default, in fact.
    _scenario: Scenario | None = None
    _seconds: dict[str, float] | None = None
    timed_batch: int = 0  # The most trials that were played together for those times

    @property
    def seconds_per_decision(self) -> dict[str, float]:
        """Each planner's CPU time for a batch, over its decisions. Stored trials have no times."""
        return dict(self._seconds or {})

    @property
    def planners(self) -> list[str]:
        """The planners' names, in the order in which they were given."""
        return [planner["name"] for planner in self.manifest["planners"]]

    @property
    def scenario(self) -> Scenario:
        """The scenario that was simulated. A stored study rebuilds it from the manifest."""
        return self._scenario or scenario_of(self.manifest)

    @property
    def command(self) -> str | None:
        """The command that repeats the study, or None if a part of it was written in Python."""
        return command(self.manifest)

    def summary(self) -> pd.DataFrame:
        """Average each measure over the replicates.

        Returns:
            A table with a row for each planner. A measure such as `loss` has four columns: itself,
            its Monte Carlo standard error `loss_se`, and its 95% interval from `loss_low` to
            `loss_high`. Extra subjects, bias, RMSE, coverage, power and type I error are those of
            the first contrast; `effects` has every contrast's. A study of a task or an environment
            also has the `cost`, which is minus the sum of its rewards. Any `measures` of your own
            are there by their names.

        Example:
            >>> from planners import Myopic, Random, compare
            >>> study = compare("linear-5", {"random": Random(), "myopic": Myopic()}, 20)
            >>> study.summary()[["extra_subjects", "guess_rate"]].round(1)
                     extra_subjects  guess_rate
            planner
            random              6.8         0.5
            myopic              0.2         1.0
        """
        rows = {}
        for name, trials in by_planner(self.trials).items():
            rows[name] = averages(self.manifest, trials)
            if self.manifest["familywise"]:
                claims = false_claims(self.manifest, trials).to_numpy()
                rows[name]["familywise_error"] = statistics.proportion(claims)
        return _frame(rows, ["planner"])

    def effects(self) -> pd.DataFrame:
        """Summarise the final analysis of every contrast.

        Returns:
            A table like that of `summary`, with a row for each planner and contrast. It has the
            extra subjects, bias, RMSE, coverage, power and share of separated trials. A study with
            `null=True` adds the type I error, which is NaN for a hypothesis that is false there.

        Example:
            >>> from planners import Random, compare
            >>> trial = {"subjects": 30, "arms": ["none", "low", "high"], "response": "normal"}
            >>> compare(trial, {"random": Random()}, 20).effects().index.tolist()
            [('random', 'treatment[low]'), ('random', 'treatment[high]')]
        """
        rows = {
            (name, contrast): averages(self.manifest, trials, In.EFFECTS, k)
            for name, trials in by_planner(self.trials).items()
            for k, contrast in enumerate(self.manifest["contrasts"])
        }
        return _frame(rows, ["planner", "contrast"])

    def ratios(self, baseline: str | None = None) -> pd.DataFrame:
        """Compare each planner with a baseline, trial by trial.

        Args:
            baseline: A planner's name. By default it is the first.

        Returns:
            A table like that of `summary`. `psi_ratio` is the geometric mean of Ψ/Ψ_baseline, so
            below 1 is better, and `q10` to `q90` are that ratio's quantiles over the replicates.
            `extra_subjects_difference`, `loss_difference` and `guess_rate_difference` are the
            planner's means less the baseline's. Each measure of your own has a `_difference` too.

        Example:
            >>> from planners import Myopic, Random, compare
            >>> study = compare("linear-5", {"random": Random(), "myopic": Myopic()}, 20)
            >>> bool(study.ratios("random").extra_subjects_difference_high["myopic"] < 0)
            True
        """
        baseline = self.planners[0] if baseline is None else baseline
        checks.one_of("baseline", baseline, self.planners)
        groups = by_planner(self.trials)
        compared = names(In.PAIRED, self.manifest["measures"])
        later = map(suffix, range(1, len(self.manifest["contrasts"])))
        compared += [name + end for end in later for name in names(In.EXTRA)]
        compared = ["log_psi", *(name for name in compared if name in self.trials)]
        rows = {}
        for name, trials in groups.items():
            gaps = {x: trials[x].to_numpy() - groups[baseline][x].to_numpy() for x in compared}
            rows[name] = statistics.paired(gaps.pop("log_psi"), gaps)
        return _frame(rows, ["planner"])

    def notes(self, brief: bool = False) -> list[str]:
        """Say what the true effect is, and anything that could mislead a reader of the numbers.

        Args:
            brief: Whether to keep only the notes that matter for choosing a rule.

        Returns:
            The notes, each a string of a few plain sentences. For a program to read, each also has
            a `kind`, such as "few_events", and its `figures` as a dict.

        Example:
            >>> from planners import Myopic, Random, compare
            >>> study = compare("linear-5", {"random": Random(), "myopic": Myopic()}, 20)
            >>> print(study.notes()[0][:42])
            The true effect of treated against control
        """
        ratios = {planner["name"]: planner["ratio"] for planner in self.manifest["planners"]}
        found = [
            *notes_of(self.manifest),
            *diagnostics.about_trials(ratios, self.trials),
            *diagnostics.about_measures(self.manifest, self.trials, self._scenario),
        ]
        return [note for note in found if not (brief and note.detail)]

    def efficiency_curves(self) -> pd.DataFrame:
        """Work out the efficiency along the trials, which takes a new bound at each size.

        Returns:
            The rows of `curves` at twelve sample sizes of the first hundred replicates, with a
            further column, `efficiency`.

        Example:
            >>> from planners import Myopic, Random, compare
            >>> study = compare("linear-5", {"random": Random(), "myopic": Myopic()}, 20)
            >>> study.efficiency_curves().subjects.nunique()
            12
        """
        job = Job(self.scenario, {}, self.manifest["seed"])
        return efficiency_curves(job, estimable_curves(self), self.trials)

    def report(self, path: str | os.PathLike[str] = "report.html") -> Path:
        """Write the study as one HTML page, which needs no other file and no network.

        Args:
            path: The file to write. If the write fails, an earlier file is left as it was.

        Returns:
            That path.

        Example:
            >>> import tempfile
            >>> from planners import Random, compare
            >>> study = compare("linear-5", {"random": Random()}, 5, curves=0)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     "Which rule?" in study.report(f"{folder}/report.html").read_text("utf-8")
            True
        """
        from planners.reporting.page import write_study  # Matplotlib is slow to import.

        return write_study(self, self._spared(Path(path)))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `trials` as a CSV file that a spreadsheet opens safely.

        A planner's or a measure's name that looks like a formula gets an apostrophe in front.

        Args:
            path: The file to write. If the write fails, an earlier file is left as it was.

        Example:
            >>> import tempfile, pandas
            >>> from planners import Myopic, Random, compare
            >>> study = compare("linear-5", {"random": Random(), "myopic": Myopic()}, 20)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     study.to_csv(f"{folder}/trials.csv")
            ...     len(pandas.read_csv(f"{folder}/trials.csv"))
            40
        """
        safe = {name: for_spreadsheet(name) for name in self.planners}
        trials = self.trials.assign(planner=self.trials["planner"].map(safe))
        trials = trials.rename(columns=lambda name: str(for_spreadsheet(name)))
        with replacing(self._spared(Path(path).expanduser())) as partial:
            trials.to_csv(partial, index=False, encoding="utf-8-sig", lineterminator="\r\n")

    def _spared(self, path: Path) -> Path:
        """The path to write, which is refused if it is the scenario's file or its cohort's."""
        loaded = self._scenario.files if self._scenario else ()
        used = [(file, "a file of the scenario") for file in loaded]
        inputs.refuse_overwriting(path, [*inputs.of_scenario(self.manifest["origin"]), *used])
        return path

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"curves": self.curves}

    def __setstate__(self, state: dict[str, Any]) -> None:
        manifest = earlier.current_manifest(state["manifest"])
        vars(self).update(state, manifest=manifest, curves=earlier.current_curves(state["curves"]))

    def _printed(self) -> pd.DataFrame:
        return tables.formatted(self.summary(), names(In.PRINTED, self.manifest["measures"]))

    def __repr__(self) -> str:
        lines = [tables.heading(self), tables.for_printing(self._printed())]
        lines += [textwrap.fill(f"- {note}", 100, subsequent_indent="  ") for note in self.notes()]
        return for_terminal("\n".join(lines))

    def _repr_html_(self) -> str:
        notes = (f"<p>{html.escape(note)}</p>" for note in self.notes())
        return self._printed().to_html() + "".join(notes)


def _frame(rows: dict[Any, Any], index: list[str]) -> pd.DataFrame:
    frame = pd.DataFrame(list(map(statistics.as_row, rows.values())), index=pd.Index(list(rows)))
    return frame.rename_axis(index)


def load_study(folder: str | os.PathLike[str], *, partial: bool = False) -> Study:
    """Read a study that `compare` stored in a folder.

    Args:
        folder: The folder that was given as `out`.
        partial: Whether to accept an unfinished or damaged study, and return the replicates that
            it has. Otherwise such a study is refused.

    Returns:
        The study, with the numbers that were stored.

    Example:
        >>> import tempfile
        >>> from planners import Random, compare, load_study
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = compare("linear-5", {"random": Random()}, 8, out=folder)
        ...     load_study(folder).trials.equals(study.trials)
        True
    """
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
    manifest: dict[str, Any],
    chunks: list[Chunk],
    scenario: Scenario | None = None,
    workers: int = 1,
    progress: bool | None = None,
) -> Study:
    """A study from its chunks, in any order. It empties the list, to release them as it goes.

    `workers` and `progress` apply to any curves that are left to be worked out when they are read.
    """
    manifest = earlier.current_manifest(manifest)
    chunks.sort(key=lambda chunk: chunk.replicates.start)
    trials = earlier.shared_columns([chunk.trials for chunk in chunks])
    curves = [earlier.current_curves(x.curves) for x in chunks if x.curves is not None]
    traces = [trace for chunk in chunks for trace in chunk.traces]
    seconds = _seconds_per_decision([chunk.times for chunk in chunks if chunk.times])
    batch = max((len(chunk.replicates) for chunk in chunks if chunk.times), default=0)
    chunks.clear()
    columns = ["planner", "replicate", "subjects", *curve_measures(manifest["terms"])]
    as_run = dict(manifest)

    def all_curves() -> pd.DataFrame:
        if scenario and traces:
            job = Job(scenario, {}, as_run["seed"])
            return _ordered(work_out_curves(job, traces, workers, progress), as_run)
        return _ordered(curves or [pd.DataFrame(columns=columns)], as_run)

    found = all_curves if traces else all_curves()
    return Study(_ordered(trials, manifest), found, manifest, scenario, seconds, batch)


def _seconds_per_decision(times: list[Mapping[str, Stopwatch]]) -> dict[str, float]:
    totals = {x: sum((own[x] for own in times), Stopwatch()) for x in times[0]} if times else {}
    return {name: x.seconds / x.decisions for name, x in totals.items() if x.decisions}


def _ordered(frames: list[pd.DataFrame], manifest: dict[str, Any]) -> pd.DataFrame:
    """The frames as one, sorted by planner and replicate, and cut to the manifest's replicates."""
    frame = pd.concat(frames, ignore_index=True)
    frames.clear()
    wanted = (frame["replicate"] < manifest["replicates"]).to_numpy()
    names = [planner["name"] for planner in manifest["planners"]]
    if len(names) == 1 and wanted.all():
        return frame
    order = [np.flatnonzero(wanted & (frame["planner"] == name).to_numpy()) for name in names]
    return frame.take(np.concatenate(order)).reset_index(drop=True)
