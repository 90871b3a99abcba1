"""The results of a benchmark."""

import functools
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from planners.reporting import tables
from planners.studies import across_seeds, diagnostics, statistics
from planners.studies.measure_table import In, is_false, measures, names
from planners.studies.study import Study
from planners.studies.wording import Note, note
from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.text import for_terminal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENDS = ("_se", "_low", "_high")


@dataclass
class Entry:
    """What a benchmark records about one trial, beside its study. JSON can hold it."""

    label: str
    settings: dict[str, Any]  # Those that a grid gave it
    rules: dict[str, list[str]]  # Each planner's names in the study, one for each training seed
    gaps: dict[str, str]  # The reason why each other planner did not play
    baseline: str  # The planner that scores 1, which may be a task's reference
    seconds: dict[str, float] = field(default_factory=dict)  # For a decision, by name in the study
    batch: int = 0  # The most trials that were played together for those times


@dataclass(frozen=True, eq=False, repr=False)
class Benchmark:
    """The results of `benchmark`. Printing it shows the table and the summary.

    Attributes:
        planners: The planners' names, in the order in which they were given.
        entries: Each trial's settings, baseline, gaps and times.
        studies: Each trial's `Study`, by its label, with a row for every rule and replicate.
    """

    planners: list[str]
    entries: list[Entry]
    studies: dict[str, Study]

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        """A row for each trial and planner, with each measure's `_se`, `_low` and `_high`."""
        frame = pd.DataFrame([self._row(entry, x) for entry in self.entries for x in self.planners])
        first = ["trial", *self.settings, "planner"]
        rest = sorted(frame.columns.drop([*first, "reason"]), key=lambda x: x.endswith(_ENDS))
        return frame[[*first, *rest, "reason"]]

    @property
    def settings(self) -> list[str]:
        """The keys that a grid varied. Each is a column of `table`."""
        return list(dict.fromkeys(key for entry in self.entries for key in entry.settings))

    @property
    def _manifest(self) -> dict[str, Any]:
        """The first study's. They all have the same replicates, seed, measures and versions."""
        return next(iter(self.studies.values())).manifest

    def summary(self) -> pd.DataFrame:
        """Sum up each planner over the `trials` on which it has a score.

        Returns:
            A row for each planner. `score` and `seconds_per_decision` are geometric means.
            `chance_of_beating` is how often a replicate costs less than it does under the baseline,
            with a tie as a half. The 95% intervals allow for the replicates and the training seeds.
        """
        rows = {}
        for name in self.planners:
            own = self.table[(self.table["planner"] == name) & self.table["score"].notna()]
            entries = [x for x in self.entries if x.label in own["trial"].to_numpy()]
            found = dict.fromkeys(["score", "chance_of_beating"], statistics.UNKNOWN)
            if entries:
                found = across_seeds.overall([self.costs(entry, name) for entry in entries])
            with np.errstate(divide="ignore"):  # A coarse clock may give 0.
                seconds = np.exp(own["seconds_per_decision"].transform(np.log).mean())
            rows[name] = statistics.as_row(
                {"trials": len(own), **found, "seconds_per_decision": seconds}
            )
        return pd.DataFrame.from_dict(rows, "index").rename_axis("planner")

    def plot(self, measure: str = "score") -> "Figure":
        """Draw a measure against the time for a decision, and against each setting of a grid.

        Args:
            measure: A column of `table` that has an interval, such as "efficiency".

        Returns:
            A Matplotlib figure, which `savefig` writes to a file.
        """
        from planners.reporting.benchmarks import draw  # Matplotlib is slow to import.

        return draw(self.table, self.settings, measure)

    def report(self, path: str | os.PathLike[str] = "report.html") -> Path:
        """Write the benchmark as one HTML page, which needs no other file and no network.

        Args:
            path: The file to write. If the write fails, an earlier file is left as it was.

        Returns:
            That path.
        """
        from planners.reporting.page import write

        return write(
            Path(path),
            {"benchmark": self.plot()},
            title="A benchmark of allocation rules",
            heading=self.heading(),
            benchmark=self.as_text(),
            notes=self.notes(),
            versions=self._manifest["versions"],
        )

    def heading(self) -> str:
        """The line above the tables."""
        count, seed = self._manifest["replicates"], self._manifest["seed"]
        return f"{count:,} replicates of each trial, seed {seed}. ± is half of a 95% interval."

    def as_text(self) -> dict[str, pd.DataFrame]:
        """The table and the summary by title, with each figure rounded to suit its interval."""
        own = self._manifest["measures"]
        shown = ["score", "chance_of_beating", *names(In.BENCHMARK | In.TESTS, own)]
        table, summary = self.table.set_index(["trial", "planner"]), self.summary()
        found = {}
        for title, frame in {"Each trial": table, "Across the trials": summary}.items():
            times = (frame["seconds_per_decision"] * 1e6).map(lambda x: f"{float(f'{x:.2g}'):g}")
            found[title] = tables.formatted(frame, shown)
            found[title]["µs per decision"] = times.replace("nan", "–")
        found["Across the trials"].insert(0, "trials", summary["trials"])
        return found

    def notes(self) -> list[str]:
        """What the scores are against and the times are of, and the reason for each gap."""
        baselines = " or ".join(dict.fromkeys(entry.baseline for entry in self.entries))
        gaps = self.table.dropna(subset="reason")
        sizes = sorted({entry.batch for entry in self.entries if entry.batch})
        seeds = {name: len(x) for entry in self.entries for name, x in entry.rules.items()}
        uneven = gaps.groupby("trial").size().lt(len(self.planners)).any()
        return [
            note("score", baseline=baselines),
            note("time", batches=" or ".join(map(str, sizes))),
            *(note("seeds", planner=x, seeds=count) for x, count in seeds.items() if count > 1),
            *[note("uneven_trials")] * int(uneven),
            *(
                note("gap", planner=x.planner, trial=x.trial, why=x.reason)
                for x in gaps.itertuples()
            ),
            *(
                Note.worded(f"{label}: {said}", said.kind, said.figures | {"trial": label}, False)
                for label, study in self.studies.items()
                for said in diagnostics.unknown_measures(study.manifest, study.trials)
            ),
        ]

    def __repr__(self) -> str:
        texts = map(tables.for_printing, self.as_text().values())
        return for_terminal("\n\n".join([self.heading(), *texts, "\n".join(self.notes())]))

    def values(self, entry: Entry, planner: str, column: str) -> Floats:
        """[seeds, replicates] one column of a planner's trials."""
        study = self.studies[entry.label]
        every = study.trials[column].to_numpy(np.float64).reshape(len(study.planners), -1)
        return every[[study.planners.index(name) for name in entry.rules[planner]]]

    def _pair(
        self, entry: Entry, name: str, column: str, least: float = 0
    ) -> tuple[Floats, Floats]:
        """A planner's values and the baseline's, less `least`. The baseline has one array twice."""
        own = self.values(entry, name, column) - least
        same = name == entry.baseline
        return own, own if same else self.values(entry, entry.baseline, column) - least

    def costs(self, entry: Entry, name: str) -> tuple[Floats, Floats]:
        """The costs that a score compares. They count from a perfect design's, if that is known."""
        form = self.studies[entry.label].manifest["reward"]["form"]
        return self._pair(entry, name, "cost", -1 if form == "efficiency" else 0)

    def _row(self, entry: Entry, name: str) -> dict[str, Any]:
        found, reason = self._measures(entry, name)
        labels = {"trial": entry.label, **entry.settings, "planner": name}
        return labels | statistics.as_row(found) | {"reason": reason}

    def _measures(self, entry: Entry, name: str) -> tuple[dict[str, Any], str | None]:
        """A planner's figures on one trial, and the reason if its score is not among them."""
        found: dict[str, Any] = dict.fromkeys(["cost", "score"], statistics.UNKNOWN)
        if name in entry.gaps:
            return found, entry.gaps[name]
        manifest = self.studies[entry.label].manifest
        for measure in measures(In.BENCHMARK, manifest["measures"]):
            values = self.values(entry, name, measure.name)
            rate = In.OWN in measure.shown and np.isin(values, (0, 1)).all()
            average = (across_seeds.proportion if rate else across_seeds.mean)(values)
            found[measure.name] = across_seeds.as_share(average) if measure.share else average
        found["seconds_per_decision"] = np.mean(
            [entry.seconds.get(rule, np.nan) for rule in entry.rules[name]]
        )
        if manifest["null"]:
            found["power"] = across_seeds.proportion(self.values(entry, name, "rejected"))
            if not is_false(manifest, 0):  # To reject a false hypothesis is no error.
                errors = self.values(entry, name, "null_rejected")
                found["type_i_error"] = across_seeds.proportion(errors)
        if entry.baseline in entry.gaps:
            return found, f"the baseline, {entry.baseline}, did not play"
        found["score"] = across_seeds.score(*self.costs(entry, name))
        for column in "efficiency", *manifest["measures"]:
            found[f"{column}_difference"] = across_seeds.mean(*self._pair(entry, name, column))
        if np.isnan(found["score"].value):
            return found, "its cost or the baseline's is unknown, or not above 0"
        return found, None
