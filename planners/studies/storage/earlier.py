"""Brings a study that an earlier release stored or pickled into today's form, as it is loaded.

No other module needs to know what those releases left out, or meant differently.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from planners.reporting.validity import alpha_of
from planners.studies.storage.manifest import scenario_of, stored_notes
from planners.studies.wording import Note, note
from seqdesign_env.common.arrays import Floats
from seqdesign_env.scenario.contrasts import span
from seqdesign_env.scenario.protocol import TrialProtocol

_EVERY_TIME = {"every": 1, "growth": 0.0}


def with_settings(manifest: dict[str, Any]) -> dict[str, Any]:
    """The manifest with the settings that came later. What its checksums cover is unchanged."""
    later = {"stress": False, "extra_subjects": False}  # Since 0.3
    later_still: dict[str, Any] = {"held_out": False, "reward": None, "measures": {}}  # Since 0.4
    return later | later_still | manifest


def comparable(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Two manifests, without the settings that the stored one's release did not record."""
    both = []
    for manifest in (stored, asked):
        scenario = dict(manifest["scenario"])
        if scenario.get("refit") == _EVERY_TIME:  # Release 0.1 did not record this schedule.
            del scenario["refit"]
        if any("belief" not in x["scenario"] for x in (stored, asked)):  # Tasks have one since 0.4.
            scenario.pop("belief", None)
        reward = stored["reward"] and asked["reward"] and manifest["reward"]  # Also since 0.4
        both.append({**manifest, "scenario": scenario, "reward": reward})
    return both


def current_manifest(manifest: dict[str, Any]) -> dict[str, Any]:
    """The manifest with every entry that a study has today. Today's are returned as they are."""
    # Up to 0.2, a ratio was kept only among a built-in planner's settings.
    planners = [
        {"ratio": x["settings"].get("ratio") if x["text"] else None} | x
        for x in manifest["planners"]
    ]
    manifest = with_settings(manifest) | {"planners": planners}
    manifest.setdefault("familywise", manifest["null"])
    if "null_levels" not in manifest:  # Up to 0.2. The first contrast had any margin.
        analysis, alpha = manifest["scenario"].get("analysis", {}), alpha_of(manifest)
        manifest["null_levels"] = [alpha] * len(manifest["contrasts"])
        if analysis.get("margin"):
            manifest["null_levels"][0] /= analysis.get("sides", 2)
            manifest["familywise"] = False  # Nothing says which hypotheses held at the margins.
    return manifest if "kinds" in manifest else manifest | stored_notes(_notes(manifest))


def shared_columns(chunks: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """The chunks' trials with only the columns that all have, as a later release may add some."""
    shared = functools.reduce(pd.Index.intersection, (trials.columns for trials in chunks))
    return [trials[shared] for trials in chunks]


def current_curves(curves: pd.DataFrame) -> pd.DataFrame:
    """A stored chunk's curves with log Ψ, which release 0.1 did not keep."""
    if "log_psi" in curves:
        return curves
    logs = pd.Series(np.log(curves["psi"].to_numpy(np.float64)), curves.index)
    return curves.assign(log_psi=logs.where(logs.abs() < 699.9))  # Beyond that, Ψ was clipped.


def _notes(manifest: Mapping[str, Any]) -> list[Note]:
    """The notes of a release that kept none, as 0.1 did, or kept only their words."""
    warning = note("earlier_release", release=manifest["versions"]["seqdesign"])
    details, said = manifest.get("details", ()), []
    for k, text in enumerate(manifest.get("notes", ())):
        if not (_has_old_margin(manifest) and text.startswith("The test is of non-inferiority")):
            said.append(Note.worded(text, "stored", {}, k in details))
            continue
        try:
            said.append(old_margin(scenario_of(manifest, criterion={}).protocol))
        except ValueError:  # Its scenario is now refused, but its numbers must still open.
            said.append(warning)
    return said or [warning]


def _has_old_margin(manifest: Mapping[str, Any]) -> bool:
    """Whether release 0.2 ran this study, with a margin on a conditional effect."""
    analysis = manifest["scenario"].get("analysis", {})
    conditional = analysis.get("estimand", "conditional") == "conditional"
    old = manifest["versions"]["seqdesign"].startswith("0.2")
    return bool(old and conditional and analysis.get("margin"))


def tests_other_hypotheses(manifest: Mapping[str, Any], protocol: TrialProtocol) -> bool:
    """Whether the stored study's margins differ from those that its scenario has today."""
    return _has_old_margin(manifest) and old_margin(protocol).figures["changed"]


def old_margin(protocol: TrialProtocol) -> Note:
    """A true account of what release 0.2 tested under this protocol's `analysis.margin`.

    Today a margin is the whole difference between arms. That release took it as a value of the
    contrast itself, which under signed coding is half of that difference. Of contrasts that the
    user listed, it gave the margin to the first alone. Marginal estimands have not changed.
    """
    plan, settings, nulls = protocol.analysis, protocol.spec.analysis, _old_nulls(protocol)
    outcomes = protocol.spec.table.outcome_names(protocol.family)
    tests, exempt = [], []
    for name, contrast, null in zip(plan.names, plan.contrasts, nulls, strict=True):
        if null:
            whole = null / span(contrast, plan.regression.terms)
            tests.append(f"{name} against {protocol.family.describe_effect(whole, outcomes)}")
        else:
            exempt.append(name)
    return note(
        "earlier_margin",
        tests=", and of ".join(tests),
        level=settings.alpha / settings.sides,
        exempt=", ".join(exempt),
        listed=bool(exempt) and settings.contrasts is not None,
        changed=not np.allclose(nulls, plan.nulls, atol=0),
        margin=settings.margin,
    )


def _old_nulls(protocol: TrialProtocol) -> Floats:
    """[m] the value of each contrast that release 0.2 tested."""
    plan, settings = protocol.analysis, protocol.spec.analysis
    terms = plan.regression.terms
    given = np.zeros(len(plan.names))
    if settings.contrasts is None:  # Each arm factor's own terms had it, and no interaction.
        given[:] = [len(terms.columns[terms.spellings[name]]) == 1 for name in plan.names]
    given[0] = 1.0
    return -protocol.family.good_sign * (settings.margin or 0.0) * given
