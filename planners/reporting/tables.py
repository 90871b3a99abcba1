"""A study's tables as text, for the terminal, a notebook and the report alike."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

LABELS = {
    "psi": "Ψ",
    "psi_ratio": "Ψ ratio",
    "certain_share": "certain",
    "rmse": "RMSE",
    "type_i_error": "type I error",
    "imbalance_overall": "overall imbalance",
    "imbalance_marginal": "marginal imbalance",
    "imbalance_stratum": "stratum imbalance",
}
EXTRA = ("extra_subjects", "stressed_extra_subjects")
MEANS = ("psi", "efficiency", "loss", "guess_rate", "certain_share")
DESIGN = ("psi", "efficiency", "certain_share")
COUNTS = ("subjects", "failures", "imbalance_overall", "imbalance_marginal", "imbalance_stratum")
INFERENCE = ("bias", "rmse", "coverage", "power", "type_i_error")
PAIRED = ("psi_ratio", "loss_difference", "guess_rate_difference")


def heading(manifest: Mapping[str, Any]) -> str:
    return (
        f"{manifest['name']}: {manifest['replicates']:,} replicates, seed {manifest['seed']}. "
        "± is half of a 95% Monte Carlo interval."
    )


def formatted(frame: pd.DataFrame, measures: Iterable[str]) -> pd.DataFrame:
    """Each measure that was taken, as "value ± half its interval"."""
    columns = {
        LABELS.get(name, name.replace("_", " ")): list(
            map(with_error, frame[name], (frame[f"{name}_high"] - frame[f"{name}_low"]) / 2)
        )
        for name in measures
        if name in frame and frame[name].notna().any()
    }
    return pd.DataFrame(columns, index=frame.index)


def with_error(value: float, half: float) -> str:
    """Rounded at the error's first digit, or at its second if the first is 1 or 2."""
    if math.isnan(value):
        return "–"
    if not half > 1e-9 * abs(value):
        return f"{value:.4g}"
    digits = -math.floor(math.log10(half / 3))
    if -3 < digits < 8:
        return f"{value:.{max(digits, 0)}f} ± {half:.{max(digits, 0)}f}"
    return f"{value:.4g} ± {half:.2g}"
