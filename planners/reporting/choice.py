"""Which rule? Precision and predictability pull apart, so only rules beaten on both drop out."""

import pandas as pd

from planners.reporting import tables
from planners.reporting.results import Results

_TIE = 1e-9
BEATEN = "beaten on both by"


def precision(study: Results) -> tuple[str, str, float]:
    """The measure of precision in the summary and in the ratios, and the latter's value at par."""
    if study.trials["loss"].notna().all():
        return "loss", "loss_difference", 0.0
    return "psi", "psi_ratio", 1.0


def beaten(study: Results) -> dict[str, str]:
    """For each rule that another beats on precision and on guess rate, the most precise such.

    On the same trials, the other is better beyond Monte Carlo error, or on one of the two the same.
    """
    _, measure, par = precision(study)
    found = {}
    for name in study.planners:
        others = study.ratios(name)
        highs = others[[f"{measure}_high", "guess_rate_difference_high"]] - [par, 0.0]
        better = others[(highs <= _TIE).all(axis=1) & (highs < -_TIE).any(axis=1)]
        if len(better):
            found[name] = str(better[measure].idxmin())
    return found


def which_rule(study: Results) -> pd.DataFrame:
    """As text. The rules that stand come first, from the least predictable to the most."""
    summary, losers = study.summary(), beaten(study)
    order = summary.assign(out=summary.index.isin(losers)).sort_values(["out", "guess_rate"]).index
    table = tables.formatted(summary.loc[order], [precision(study)[0], "guess_rate", "power"])
    return table.assign(**{BEATEN: [losers.get(name, "") for name in order]}) if losers else table


def advice(study: Results, table: pd.DataFrame) -> str:
    """How to read that table."""
    cost = "Loss is the number of subjects wasted" if "loss" in table else "Ψ is the variance"
    words = f"{cost}, and the guess rate how often a recruiter calls the next arm. Lower is better"
    if len(study.manifest["contrasts"]) > 1:
        words = f"Power is for {study.manifest['contrasts'][0]}. {words}"
    standing = table.index[table[BEATEN] == ""] if BEATEN in table else table.index
    if len(table) == 1 or "guess rate" not in table:
        return f"{words}."
    if len(standing) == 1 and study.trials["guess_rate"].notna().all():
        return f"{words}, and {standing[0]} beats every other rule on both."
    return f"{words}. Among the rules that are not beaten, go as far down as your blinding allows."
