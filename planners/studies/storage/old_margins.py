"""What `analysis.margin` meant in a study that release 0.2 stored.

Today a margin is the whole difference between arms. Release 0.2 took it as a value of the contrast
itself, which under signed coding is half of that difference. Of contrasts that the user listed, it
gave the margin to the first alone. Marginal estimands have not changed.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.scenario.contrasts import span
from seqdesign_env.scenario.protocol import TrialProtocol


def has_old_margin(manifest: Mapping[str, Any]) -> bool:
    """Whether release 0.2 ran this study, with a margin on a conditional effect."""
    analysis = manifest["scenario"].get("analysis", {})
    conditional = analysis.get("estimand", "conditional") == "conditional"
    old = manifest["versions"]["seqdesign"].startswith("0.2")
    return bool(old and conditional and analysis.get("margin"))


def tests_other_hypotheses(manifest: Mapping[str, Any], protocol: TrialProtocol) -> bool:
    """Whether the stored study's margins differ from those that its scenario has today."""
    return has_old_margin(manifest) and not np.allclose(
        _old_nulls(protocol), protocol.analysis.nulls, atol=0
    )


def corrected(notes: list[str], protocol: TrialProtocol) -> list[str]:
    """Such a study's stored notes, with a true account of its margins in place of their own."""
    plan, settings = protocol.analysis, protocol.spec.analysis
    outcomes = protocol.spec.table.outcome_names(protocol.family)
    tests, plain = [], []
    for name, contrast, null in zip(plan.names, plan.contrasts, _old_nulls(protocol), strict=True):
        if null:
            whole = null / span(contrast, plan.regression.terms)
            tests.append(f"{name} against {protocol.family.describe_effect(whole, outcomes)}")
        else:
            plain.append(name)
    account = (
        f"These stored numbers are for a test of non-inferiority of {', and of '.join(tests)}, at "
        f"a one-sided level of {settings.alpha / settings.sides:g}."
    )
    if plain:
        account += f" No margin was applied to {', '.join(plain)}."
    if plain and settings.contrasts is not None:
        account += (
            " If such a contrast involves an arm that the null trials put at the margin, its "
            "hypothesis was false there, so disregard its stored type I error."
        )
    if not np.allclose(_old_nulls(protocol), plan.nulls, atol=0):
        account += (
            f" seqdesign 0.2 applied the margin of {settings.margin:g} to the coefficient. It is "
            "now the whole difference between arms, for each comparison with the control, so this "
            "scenario would give other numbers today."
        )
    return [account if x.startswith("The test is of non-inferiority") else x for x in notes]


def _old_nulls(protocol: TrialProtocol) -> Floats:
    """[m] the value of each contrast that release 0.2 tested."""
    plan, settings = protocol.analysis, protocol.spec.analysis
    terms = plan.regression.terms
    given = np.zeros(len(plan.names))
    if settings.contrasts is None:  # Each arm factor's own terms had it, and no interaction.
        given[:] = [len(terms.columns[terms.spellings[name]]) == 1 for name in plan.names]
    given[0] = 1.0
    return -protocol.family.good_sign * (settings.margin or 0.0) * given
