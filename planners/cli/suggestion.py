"""The command that `seqdesign init` suggests running next."""

import shlex
from pathlib import Path

import numpy as np

from planners.blocks import PermutedBlocks
from planners.core.catalogue import planner_text
from seqdesign_env.scenario.scenario import Scenario

_MOST_FACTORS = 3
_STRATUM_SIZE = 20  # Blocks balance little in strata that are much smaller, on average.


def first_comparison(scenario: Scenario, path: Path) -> str:
    """A shell command that compares the balanced coin with the usual rules on a scenario's file."""
    strata = _strata(scenario)
    blocks = planner_text(PermutedBlocks(strata=strata or False))
    # With no covariates there is nothing to minimise over, and what remains of it is Efron's coin.
    texts = "balanced", str(blocks), "minimisation" if strata else "efron", "random"
    rules = [word for text in texts for word in ("-p", text)]
    return shlex.join(["seqdesign", "compare", str(path), "--stress", "--brief", *rules])


def _strata(scenario: Scenario) -> list[str]:
    """The few covariates by which a trialist would stratify: those that move the response most."""
    protocol = scenario.protocol
    subjects = protocol.typical_subjects(1025)
    control = np.zeros(len(subjects), np.int64)
    rows = scenario.true_terms.rows_taken(subjects, control)

    def influence(k: int) -> float:
        """The variance of the part of the linear predictor that covariate k gives."""
        fixed = subjects.copy()
        fixed[:, k] = subjects[0, k]
        change = rows - scenario.true_terms.rows_taken(fixed, control)
        return float(np.var(change @ scenario.truth.coefficients))

    chosen, count = [], 1
    for k in sorted(range(len(protocol.covariates)), key=influence, reverse=True):
        levels = len(protocol.covariates[k].levels) or 2  # A number is cut at its median.
        if count * levels <= max(4, protocol.subjects / _STRATUM_SIZE):
            chosen.append(protocol.covariates[k].name)
            count *= levels
    return chosen[:_MOST_FACTORS] or [covariate.name for covariate in protocol.covariates[:1]]
