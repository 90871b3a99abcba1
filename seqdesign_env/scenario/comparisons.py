"""Each planned contrast as a trialist reads it: a whole difference between named arms."""

from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.model.terms import Terms
from seqdesign_env.scenario.contrasts import arm_weights, span
from seqdesign_env.scenario.protocol import TrialProtocol


class Comparison(NamedTuple):
    """What one contrast compares."""

    words: str  # Such as "treated against control"
    scale: float  # The contrast's value over the whole difference: ½ under signed coding


def comparisons(protocol: TrialProtocol) -> list[Comparison]:
    """One for each contrast of the analysis."""
    plan = protocol.analysis
    pairs = zip(plan.names, plan.contrasts, strict=True)
    return [_comparison(protocol, plan.regression.terms, *pair) for pair in pairs]


def _comparison(protocol: TrialProtocol, terms: Terms, name: str, contrast: Floats) -> Comparison:
    weights = arm_weights(contrast, terms)
    if not weights.any():
        return Comparison(name, 1.0)
    columns = [terms.columns[k] for k in np.flatnonzero(contrast * terms.of_treatment)]
    simplest = min(columns, key=lambda parts: (any(not x.codes for x in parts), len(parts)))
    # The interaction of two factors is a difference of two differences, and so on.
    scale = span(contrast, terms) / 2 ** (sum(bool(x.codes) for x in simplest) - 1)
    if np.count_nonzero(weights) != 2:
        return Comparison(name, scale)
    words = f"{protocol.arms[weights.argmax()]} against {protocol.arms[weights.argmin()]}"
    if modifiers := [x.name for x in simplest if not x.codes]:
        words += f", change per unit of {':'.join(modifiers)}"
    if protocol.spec.analysis.contrasts and contrast[terms.of_covariates].any():
        words += f" ({name})"
    return Comparison(words, scale)
