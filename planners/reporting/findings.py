"""A finished trial's results as text, with each effect in the user's terms."""

import math
from typing import Any

import numpy as np
import pandas as pd

from seqdesign_env.scenario.comparisons import comparisons
from seqdesign_env.scenario.protocol import TrialProtocol


def arms_table(arms: pd.DataFrame) -> pd.DataFrame:
    """Each arm's size and mean."""
    return arms.map(_number).rename(columns=lambda name: name.replace("_", " "))


def effects_table(protocol: TrialProtocol, effects: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Each effect with its interval and p-value, and the table's title."""
    kind, is_ratio = protocol.analysis.estimand.title(protocol.family)
    ends = zip(effects["low"], effects["high"], strict=True)
    columns = {
        kind: [_number(x, is_ratio) for x in effects["estimate"]],
        f"{_level(protocol)} interval": [_range(low, high, is_ratio) for low, high in ends],
        "p": [f"{p:.3g}" for p in effects["p"]],
    }
    if "p_holm" in effects:
        columns["Holm's p"] = [f"{p:.3g}" for p in effects["p_holm"]]
    if "significant" in effects:
        columns["significant"] = ["yes" if x else "no" for x in effects["significant"]]
    outcomes = protocol.spec.table.outcome_names(protocol.family)
    table = pd.DataFrame(columns, pd.Index(effects["comparison"], name="comparison"))
    return table, f"Effects on {outcomes[-1]}" if outcomes else "Effects"


def retest_line(protocol: TrialProtocol, test: Any, rule: str, replicates: int) -> str:
    """A re-randomisation test in one sentence, and its interval in another."""
    against = f"a margin of {test.null:g}" if test.null else "no effect"
    line = (
        f"p = {test.p_value:.4g} ({'one' if test.sides == 1 else 'two'}-sided, Monte Carlo error "
        f"{test.p_value_se:.2g}) from {replicates:,} re-randomisations by {rule}. It tests "
        f"{against} for {comparisons(protocol)[0].words}, where z = {test.z:+.3f}."
    )
    if not math.isnan(test.low):
        line += f" Its {_level(protocol)} interval is {_range(test.low, test.high, False)}."
    return line


def null_words(protocol: TrialProtocol, value: float) -> str:
    """An effect on the model's scale as, for example, "the hazard ratio is 1.3"."""
    kind, is_ratio = protocol.analysis.estimand.title(protocol.family)
    return f"the {kind} is {_number(value, is_ratio)}"


def _level(protocol: TrialProtocol) -> str:
    return f"{100 * (1 - protocol.spec.analysis.alpha):g}%"


def _range(low: float, high: float, is_ratio: bool) -> str:
    return f"{_number(low, is_ratio)} to {_number(high, is_ratio)}"


@np.errstate(over="ignore")
def _number(value: float, is_ratio: bool = False) -> str:
    """Four significant digits, but every digit before the point."""
    shown = float(np.exp(value)) if is_ratio else value
    return (
        "–" if math.isnan(shown) else f"{shown:.0f}" if 1e3 <= abs(shown) < 1e15 else f"{shown:.4g}"
    )
