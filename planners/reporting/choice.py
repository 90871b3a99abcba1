"""The table that answers "which rule?".

Precision and a low guess rate pull against each other, so there is seldom one best rule. The table
sets aside only the rules that another beats on both, and leaves the trade-off to the reader.
"""

import pandas as pd

from planners.reporting import tables
from planners.reporting.results import Results
from planners.reporting.validity import off_ratio, warnings_of
from planners.studies.measure_table import In, names

_TIE = 1e-9
_MORE_SUBJECTS = r"^(stressed_)?extra_subjects(_\d+)?_difference_low$"
BEATEN, WARNING = "beaten on both by", "warning"


def criterion(study: Results) -> tuple[str, str, float]:
    """How the study scores a design under the design's own model: by loss, or with no bound by Ψ.

    Returns that measure's name in the summary, its name in the ratios, and the value that the
    latter has for two rules that are equally good.
    """
    if study.trials["loss"].notna().all():
        return "loss", "loss_difference", 0.0
    return "psi", "psi_ratio", 1.0


def guessing(study: Results) -> str:
    """The guess rate that ranks the rules: that at one site, if the scenario has a recruiter."""
    return next(name for name in names(In.GUESSES) if name in study.trials)


def beaten(study: Results) -> dict[str, str]:
    """For each rule that others beat on both precision and guess rate, the most precise of them.

    To beat a rule, another must be better on both beyond Monte Carlo error, or better on one and
    equal on the other. It must not need clearly more subjects under the stress, or for another
    contrast. A rule with a warning never beats one without. Nor does one that strays from an
    unequal planned ratio beat one that keeps it, since even a slight drift to 1:1 buys precision.
    """
    measure, par = "extra_subjects_difference", 0.0
    if "extra_subjects" not in study.trials:
        _, measure, par = criterion(study)
    faulty = list(warnings_of(study)), off_ratio(study, 0.0)
    found = {}
    for name in study.planners:
        others = study.ratios(name).drop([x for kind in faulty if name not in kind for x in kind])
        highs = others[[f"{measure}_high", f"{guessing(study)}_difference_high"]] - [par, 0.0]
        worse = (others.filter(regex=_MORE_SUBJECTS) > _TIE).any(axis=1)
        better = others[(highs <= _TIE).all(axis=1) & (highs < -_TIE).any(axis=1) & ~worse]
        if len(better):
            found[name] = str(better[measure].idxmin())
    return found


def which_rule(study: Results) -> pd.DataFrame:
    """The table, as text, from the hardest rule to guess. Beaten and faulty rules come last."""
    summary, losers, faults = study.summary(), beaten(study), warnings_of(study)
    rank = 2 * summary.index.isin(losers) + summary.index.isin(faults)
    order = summary.assign(rank=rank).sort_values(["rank", guessing(study)]).index
    measures = [*names(In.EXTRA), criterion(study)[0], *names(In.GUESSES), "power"]
    table = tables.formatted(summary.loc[order], measures)
    for column, remarks in ((BEATEN, losers), (WARNING, faults)):
        if remarks:
            table[column] = [remarks.get(name, "") for name in order]
    return table


def advice(study: Results, table: pd.DataFrame) -> list[str]:
    """How to read that table: what its columns mean, and then how to choose."""
    negative = "extra subjects" in table and table["extra subjects"].str.startswith("-").any()
    meanings = {
        "extra subjects": "Extra subjects is how many more the planned analysis needs than it "
        "would with perfect balance" + ("; unequal shares can do better." if negative else "."),
        "under stress": "Under stress is the same if the truth has terms that the analysis lacks.",
        "loss": "Loss is the number of subjects wasted if the design's model is right.",
        "Ψ": "Ψ is the variance if the design's model is right.",
        "guess rate": "The guess rate is how often a recruiter calls the next arm.",
    }
    if recruiter := study.manifest["scenario"].get("recruiter"):
        meanings["site guess rate"] = (
            "The site guess rate, which ranks the rules, is how often a recruiter is right who "
            f"guesses the arm that is behind among subjects of the same {recruiter['sees']}."
        )
        meanings["guess rate"] = "The guess rate is for a recruiter who sees every subject."
    words = [meanings[column] for column in table.columns if column in meanings]
    words.append("Lower is better for each.")
    if len(contrasts := study.manifest["contrasts"]) > 1:
        both = "Extra subjects and power are" if "extra subjects" in table else "Power is"
        words.append(f"{both} for the first contrast, {contrasts[0]}.")
    choosing = []
    standing = table.index[table[BEATEN] == ""] if BEATEN in table else table.index
    guess = guessing(study).replace("_", " ")
    if len(table) > 1 and guess in table:
        both = f"{table.columns[0]} and {guess}"
        if len(standing) == 1 and study.trials[guessing(study)].notna().all():
            choosing.append(f"{standing[0]} is the only rule that is not beaten on both {both}.")
        else:
            choosing.append(
                f"Weigh {both} among the rules that are not beaten on both. A low guess rate "
                "matters most if the recruiter can see past allocations."
            )
    if WARNING in table:
        choosing.append("A rule with a warning has that fault beyond Monte Carlo error.")
    return [" ".join(sentences) for sentences in (words, choosing) if sentences]
