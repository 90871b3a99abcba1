"""Finds where a rule did not do what the trial's plan promises, beyond Monte Carlo error."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc

from planners.reporting.results import Results
from planners.studies.measure_table import by_planner, every_contrast

_BY_CHANCE = 0.0025  # How often a sound rule may be singled out by one check
_TOO_HIGH, _TOO_LOW = 1.2, 0.5  # An error rate matters beyond these multiples of its level.
_FAR_FROM_RATIO = 0.03  # The miss in an arm's share of the subjects that earns a warning


def alpha_of(manifest: Mapping[str, Any]) -> float:
    """The study's `analysis.alpha`."""
    return float(manifest["scenario"].get("analysis", {}).get("alpha", 0.05))


def exceeds(errors: pd.Series, level: float, checks: int = 1) -> bool:
    """Whether these trials erred clearly more often than `level`, in one of so many `checks`."""
    count, trials = int(errors.sum()), len(errors)
    unlikely = count > 0 and bdtrc(count - 1, trials, level) < _BY_CHANCE / checks
    return bool(unlikely and count > _TOO_HIGH * level * trials)


def falls_short(errors: pd.Series, level: float) -> bool:
    """Whether these trials erred clearly less often than `level`."""
    count, trials = int(errors.sum()), len(errors)
    return bool(bdtr(count, trials, level) < _BY_CHANCE and count < _TOO_LOW * level * trials)


def arm_counts(trials: pd.DataFrame) -> np.ndarray:
    """[trials, arms] the subjects on each arm. It has no rows if the trials lack those counts."""
    counts = trials.filter(regex=r"^arm_\d+$").dropna().to_numpy(np.float64)
    return counts if counts.size else np.empty((0, 0))


def misses_ratio(counts: np.ndarray, ratio: Sequence[float] | None, least: float) -> bool:
    """Whether an arm's mean count is clearly off its target, by over `least` of the subjects."""
    if not ratio or len(counts) < 2:
        return False
    sizes = counts.sum(axis=1)
    misses = counts - np.outer(sizes, np.divide(ratio, sum(ratio)))
    errors = misses.std(axis=0, ddof=1) / np.sqrt(len(counts))
    bar = np.maximum(3 * errors, max(least * sizes.mean(), 0.5))
    return bool(np.any(np.abs(misses.mean(axis=0)) > bar))


def off_ratio(study: Results, least: float) -> list[str]:
    """The rules that clearly miss an unequal planned ratio, by over `least` of the subjects."""
    ratio, groups = study.manifest["scenario"].get("ratio", ()), by_planner(study.trials).items()
    unequal = len(set(ratio)) > 1
    return [x for x, own in groups if unequal and misses_ratio(arm_counts(own), ratio, least)]


def warnings_of(study: Results) -> dict[str, str]:
    """For each rule that has any: its low coverage, high type I error or missed ratio, in brief.

    Every contrast is checked, and the worst figure is given.
    """
    manifest = study.manifest
    alphas = [alpha_of(manifest)] * len(manifest["contrasts"])
    found, far = {}, off_ratio(study, _FAR_FROM_RATIO)
    for name, trials in by_planner(study.trials).items():
        words = []
        if miss := _worst(trials, "covered", False, alphas):
            words.append(f"coverage {1 - miss:.2f}")
        elif miss := _worst(trials, "stressed_covered", False, alphas):
            words.append(f"stressed coverage {1 - miss:.2f}")
        if rate := _worst(trials, "null_rejected", True, manifest["null_levels"]):
            words.append(f"type I error {rate:.2g}")
        if name in far:
            words.append("misses the ratio")
        if words:
            found[name] = ", ".join(words)
    return found


def _worst(trials: pd.DataFrame, column: str, error: bool, levels: Sequence[float | None]) -> float:
    """The highest rate at which a contrast's `column` is `error`, of those above their level."""
    errors = every_contrast(trials, column) == error
    checked = zip(errors.items(), levels, strict=False)  # A study may lack the column.
    high = (x for (_, x), level in checked if level and exceeds(x, level, len(levels)))
    return max((float(x.mean()) for x in high), default=0.0)
