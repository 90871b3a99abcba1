"""A study's tables as text, for the terminal, a notebook and the report alike."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from planners.reporting.results import Results
from planners.studies.measure_table import In, heading_of, names
from seqdesign_env.common.text import for_terminal

_LOPSIDED = 1.5  # An interval is written out if it reaches this many times as far on one side.


def heading(study: Results) -> str:
    """The line above a study's tables. An unfinished study counts the replicates that it has."""
    manifest, replicates = study.manifest, len(study.trials) // len(study.planners)
    return (
        f"{manifest['name']}: {replicates:,} replicates, seed {manifest['seed']}. "
        "± is half of a 95% Monte Carlo interval."
    )


def formatted(frame: pd.DataFrame, measures: Iterable[str]) -> pd.DataFrame:
    """A column of text for each of these measures that `frame` has, with its 95% interval."""
    columns = {
        heading_of(name): list(
            map(with_interval, frame[name], frame[f"{name}_low"], frame[f"{name}_high"])
        )
        for name in measures
        if name in frame and frame[name].notna().any()
    }
    return pd.DataFrame(columns, index=frame.index)


def for_printing(table: pd.DataFrame) -> str:
    """A table of text as aligned lines, which are safe in a terminal."""
    safe = table.map(for_terminal).rename(index=for_terminal, columns=for_terminal)
    return safe.to_string()


def by_contrast(effects: pd.DataFrame, measures: Iterable[str]) -> pd.DataFrame:
    """These measures of `Study.effects` as text, after the extra subjects of several contrasts."""
    several = len(effects.index.unique("contrast")) > 1
    return formatted(effects, [*["extra_subjects"] * several, *measures])


def paired(study: Results, baseline: str, where: In = In.PAIRED) -> pd.DataFrame:
    """The other planners' differences from a baseline, as text, with the precision first."""
    own = study.manifest["measures"]
    columns = [f"{x}_difference" for x in names(where, own) if x not in names(In.EXTRA)]
    first = ["extra_subjects_difference", "psi_ratio"] if where == In.PAIRED else []
    return formatted(study.ratios(baseline).drop(baseline), first + columns)


def familywise(summary: pd.DataFrame, manifest: Mapping[str, Any]) -> pd.DataFrame:
    """The familywise error as text. It is empty for one contrast, where it is the type I error."""
    return formatted(summary, ["familywise_error"] if len(manifest["contrasts"]) > 1 else [])


def with_interval(value: float, low: float, high: float) -> str:
    """Such as "0.52 ± 0.03". A lopsided interval is written out, as in "1.00 (0.84 to 1)"."""
    below, above = value - low, high - value
    half = (below + above) / 2
    if not (max(below, above) > _LOPSIDED * min(below, above) and half > 1e-9 * abs(value)):
        return with_error(value, half)
    digits = _decimals(half if math.isfinite(half) else min(below, above) or 1.0)
    form = f".{max(digits, 0)}f" if -3 < digits < 8 else ".3g"
    ends = (f"{x:.0f}" if round(x, 12) in (0, 1) else f"{x:{form}}" for x in (low, high))
    return f"{value:{form}} ({' to '.join(ends)})"


def with_error(value: float, half: float) -> str:
    """`value` ± `half`, with both rounded to suit the size of `half`."""
    if math.isnan(value):
        return "–"
    if not half > 1e-9 * abs(value):
        return f"{value:.4g}"
    digits = _decimals(half)
    if -3 < digits < 8:
        return f"{value:z.{max(digits, 0)}f} ± {half:.{max(digits, 0)}f}"
    return f"{value:.4g} ± {half:.2g}"


def _decimals(error: float) -> int:
    """The decimal places that show an error's first digit, or its second if the first is 1 or 2."""
    return -math.floor(math.log10(error / 3))
