"""Every measure of a study, defined once: where it comes from, its average, and where it is shown.

`running/measures.py` fills the columns of `Study.trials` that these are averages of.
"""

import enum
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from planners.studies.statistics import UNKNOWN, Estimate, mean, proportion, root_mean_square
from seqdesign_env.common.arrays import Array


class In(enum.Flag):
    """The tables, and the sets of columns, in which a measure can be."""

    DESIGN = enum.auto()
    GUESSES = enum.auto()
    SIZES = enum.auto()
    BALANCE = enum.auto()
    EXTRA = enum.auto()
    ESTIMATES = enum.auto()
    TESTS = enum.auto()
    SEPARATION = enum.auto()
    OWN = enum.auto()  # The user's own measures
    PRINTED = enum.auto()  # What a printed `Study` shows
    PAIRED = enum.auto()  # Those whose differences are in `Study.ratios`
    BENCHMARK = enum.auto()
    EFFECTS = EXTRA | ESTIMATES | TESTS | SEPARATION  # Those with a figure for each contrast


class Measure(NamedTuple):
    """A figure for each planner, which is an average over its trials."""

    name: str
    shown: In
    average: Callable[[Array], Estimate] = mean
    column: str = ""  # Of `Study.trials`, if that is not the name
    less: str = ""  # A column to take from that one
    label: str = ""  # The heading in a table, if that is not the name with spaces
    axis: str = ""  # The title in a plot, if that is not the heading
    optional: bool = False  # Whether it is left out, and not NaN, if the trials lack its column
    share: bool = False  # Whether it lies between 0 and 1


_ANY, _MAIN = ~In(0), In.PRINTED | In.PAIRED
MEASURES = (
    Measure("cost", In.DESIGN | In.PRINTED | In.BENCHMARK, optional=True),
    Measure("psi", In.DESIGN | In.PRINTED, label="Ψ"),
    Measure("efficiency", In.DESIGN | In.PRINTED | In.BENCHMARK, share=True),
    Measure("loss", _MAIN, axis="loss (subjects wasted)"),
    Measure("site_guess_rate", In.GUESSES | _MAIN, optional=True, share=True),
    Measure("guess_rate", In.GUESSES | _MAIN | In.BENCHMARK, share=True),
    Measure("certain_share", In.DESIGN | In.PRINTED, label="certain", share=True),
    Measure("subjects", In.SIZES),
    Measure("screened", In.SIZES, optional=True),
    Measure("events", In.SIZES, optional=True),
    Measure("duration", In.SIZES, optional=True),
    Measure("failures", In.SIZES),
    Measure("imbalance_overall", In.BALANCE, label="overall imbalance"),
    Measure("imbalance_marginal", In.BALANCE, label="marginal imbalance"),
    Measure("imbalance_stratum", In.BALANCE, label="stratum imbalance"),
    Measure("extra_subjects", In.EXTRA | _MAIN, optional=True),
    Measure(
        "stressed_extra_subjects",
        In.EXTRA | _MAIN,
        label="under stress",
        axis="extra subjects under the stress",
        optional=True,
    ),
    Measure("bias", In.ESTIMATES, mean, "estimate", "true_effect"),
    Measure("rmse", In.ESTIMATES, root_mean_square, "estimate", "true_effect", label="RMSE"),
    Measure("coverage", In.ESTIMATES, proportion, "covered"),
    Measure("power", In.TESTS, proportion, "rejected"),
    Measure(
        "type_i_error", In.TESTS, proportion, "null_rejected", label="type I error", optional=True
    ),
    Measure("separation", In.SEPARATION, proportion, "separated"),
    Measure("stressed_coverage", In.ESTIMATES, proportion, "stressed_covered", optional=True),
)
_BY_NAME = {measure.name: measure for measure in MEASURES}
_OTHER_COLUMNS = """
    planner replicate stop log_psi avoidable_failures standard_error few_events null_few_events
    private_draws arm arms selected people simulated_extra_subjects stressed_true_effect
    stressed_estimate stressed_simulated_extra_subjects familywise_error psi_ratio warning
    trial trials score chance_of_beating seconds_per_decision µs_per_decision reason
"""  # Of the records and the tables. A user's measure may not take these names either.


def measures(where: In = _ANY, own: Iterable[str] = ()) -> list[Measure]:
    """The measures that are in any of these tables. `own` names the user's, which come last."""
    theirs = [Measure(name, In.OWN | _MAIN | In.BENCHMARK, _mean_or_share) for name in own]
    return [measure for measure in (*MEASURES, *theirs) if measure.shown & where]


def names(where: In, own: Iterable[str] = ()) -> list[str]:
    """The names of those measures."""
    return [measure.name for measure in measures(where, own)]


def heading_of(name: str) -> str:
    """The heading of a table's column, which may be a measure or any other figure."""
    label = _BY_NAME[name].label if name in _BY_NAME else {"psi_ratio": "Ψ ratio"}.get(name)
    return label or name.replace("_", " ")


def axis_of(name: str) -> str:
    """The title of an axis along which a built-in measure is drawn."""
    return _BY_NAME[name].axis or heading_of(name)


def _mean_or_share(values: Array) -> Estimate:
    return proportion(values) if np.isin(values, (0, 1)).all() else mean(values)


def check_own_names(own: Iterable[str], reserved: Iterable[str] = ()) -> None:
    """Refuse a name for a user's measure that would share a column or a heading with another."""
    taken = [*_OTHER_COLUMNS.split(), *reserved]
    taken += [x for m in MEASURES for x in (m.name, m.column, m.less, m.label) if x]
    for name in own:
        patterns = {x: rf"{re.escape(x.replace(' ', '_'))}(_\d+)?" for x in taken}
        patterns |= {x: re.escape(x.replace(" ", "_")) for x in own if x != name}
        for other, start in patterns.items():
            if re.fullmatch(rf"{start}(_difference)?(_se|_low|_high)?", name.replace(" ", "_")):
                raise ValueError(
                    f"measure {name!r} clashes with the columns of {other!r}; give it another name"
                )


def suffix(contrast_index: int) -> str:
    """The columns of the first contrast have plain names; the second's end in _2, and so on."""
    return f"_{contrast_index + 1}" if contrast_index else ""


def by_planner(trials: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each planner's rows, in the planners' order. A lone planner's are not copied."""
    masks = {name: trials["planner"] == name for name in trials["planner"].unique()}
    return {name: trials if mine.all() else trials[mine] for name, mine in masks.items()}


def every_contrast(trials: pd.DataFrame, column: str) -> pd.DataFrame:
    """The trials' column of this name, if they have it, and those for the later contrasts."""
    return trials.filter(regex=rf"^{re.escape(column)}(_\d+)?$")


def averages(
    manifest: Mapping[str, Any], trials: pd.DataFrame, where: In = _ANY, contrast: int = 0
) -> dict[str, Estimate]:
    """The measures of one planner's trials, for the contrast with this index."""
    found = {}
    for measure in measures(where, manifest["measures"]):
        column = (measure.column or measure.name) + suffix(contrast)
        if column == f"null_rejected{suffix(contrast)}" and is_false(manifest, contrast):
            found[measure.name] = UNKNOWN  # To reject a false hypothesis is no error.
        elif column in trials:
            values = trials[column].to_numpy()
            if measure.less:
                values = values - trials[measure.less + suffix(contrast)].to_numpy()
            found[measure.name] = measure.average(values)
        elif not measure.optional:
            found[measure.name] = UNKNOWN
    return found


def is_false(manifest: Mapping[str, Any], contrast: int) -> bool:
    """Whether the study has null trials in which this contrast's hypothesis is false."""
    return bool(manifest["null"]) and manifest["null_levels"][contrast] is None


def false_claims(manifest: Mapping[str, Any], trials: pd.DataFrame) -> pd.Series:
    """Whether each null trial rejected any true hypothesis, if the manifest has `familywise`."""
    true = [k for k, level in enumerate(manifest["null_levels"]) if level]
    return trials[[f"null_rejected{suffix(k)}" for k in true]].any(axis=1)
