"""A study's record of itself, in a form that JSON can hold."""

import dataclasses
import functools
import importlib.metadata
import json
import shlex
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from planners.core.catalogue import planner_text
from planners.core.coins import ratio_of
from planners.studies import notes
from planners.studies.running.job import Job
from planners.studies.storage.fingerprints import agree, describe, digest, hash_of
from planners.studies.wording import Note
from seqdesign_env.model.families.custom import CustomFamily
from seqdesign_env.scenario.scenario import Scenario, load_scenario

FORMAT = 1
IDENTITY = ("scenario", "planners", "seed", "bound", "null", "curves")
"""The entries that decide a replicate's results."""


def build_manifest(job: Job, replicates: int) -> dict[str, Any]:
    """The record of a study of this many replicates: its settings, notes and library versions."""
    protocol = job.scenario.protocol
    planners = [
        {
            "name": name,
            "text": planner_text(planner),
            "settings": describe(planner),
            "ratio": ratio_of(planner, protocol),
        }
        for name, planner in job.planners.items()
    ]
    said = notes.about_scenario(job.scenario)
    said += notes.about_rules(protocol, job.planners)
    said += notes.about_stress(protocol, job.planners, job.stress)
    said += notes.caveats(protocol, job.planners)
    return {
        "format": FORMAT,
        "name": job.scenario.name,
        "origin": job.scenario.origin,
        "scenario": json.loads(json.dumps(job.scenario.to_dict(), default=_of_code)),
        "planners": planners,
        "replicates": replicates,
        "seed": job.seed,
        "bound": job.bound,
        "null": job.null is not None,
        "stress": job.stress,
        "extra_subjects": job.extra,
        "familywise": job.null is not None,
        "held_out": job.held_out,
        "reward": job.reward and dataclasses.asdict(job.reward),
        "measures": {name: hash_of(function) for name, function in job.measures.items()},
        "curves": job.curves,
        "arms": list(protocol.arms),
        "terms": list(protocol.terms),
        "contrasts": list(protocol.analysis.names),
        "degree": protocol.problem.degree,
        **stored_notes(said),
        "null_levels": _null_levels(job.null) if job.null else [],
        "versions": dict(versions()),
    }


def _of_code(item: Any) -> Any:
    """What a manifest holds in place of a family or a criterion that is written in Python."""
    if isinstance(item, CustomFamily):
        return {"name": item.name, "hash": hash_of(item.functions)}
    return describe(item)


def _in_python(scenario: Mapping[str, Any]) -> str | None:
    """The part of a stored scenario that was a user's code, if any was."""
    if not isinstance(scenario.get("response", {}).get("family", ""), str):
        return "response family"
    return "criterion" if "function" in scenario.get("criterion", {}) else None


def stored_notes(said: list[Note]) -> dict[str, Any]:
    """The entries of a manifest that hold these notes."""
    return {
        "notes": list(map(str, said)),
        "details": [k for k, note in enumerate(said) if note.detail],
        "kinds": [[note.kind, describe(note.figures)] for note in said],
    }


def notes_of(manifest: Mapping[str, Any]) -> list[Note]:
    """The notes that a manifest holds, in the words that they had when the study was run."""
    return [
        Note.worded(manifest["notes"][k], kind, dict(figures), k in manifest["details"])
        for k, (kind, figures) in enumerate(manifest["kinds"])
    ]


def scenario_of(manifest: Mapping[str, Any], **sections: Any) -> Scenario:
    """The study's scenario. `sections` replace its own, such as a criterion that is a function."""
    scenario = {**manifest["scenario"], **sections}
    if part := _in_python(scenario):
        raise ValueError(
            f"this study's {part} was written in Python, and a stored study holds no code. To have "
            "its scenario again, call compare with the same arguments and folder"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # They were given when it was run.
        return load_scenario(scenario)


def _null_levels(null: Scenario) -> list[float | None]:
    """The level of each contrast's test, or None if its hypothesis is false in this scenario."""
    protocol = null.protocol
    settings, nulls = protocol.spec.analysis, protocol.analysis.nulls
    levels = np.where(nulls != 0, settings.alpha / settings.sides, settings.alpha)
    gaps = null.true_effects(null.truth.coefficients[None])[0] - nulls
    # A one-sided hypothesis is also true when the effect is worse than the value that it names.
    directions = protocol.analysis.directions
    gaps = np.where(directions != 0, directions * gaps, np.abs(gaps))
    # Where the stops change who enrols, a truth can be put only very near the margin.
    false = nulls.any() & (gaps > 1e-2 * np.abs(nulls).max())
    return [None if x else float(level) for x, level in zip(false, levels, strict=True)]


def fingerprint(manifest: Mapping[str, Any]) -> str:
    """A hash of the entries that decide the results. Each chunk's checksum includes it."""
    added = ["stress"] if manifest["stress"] else []  # Only if used, so older fingerprints stay.
    added += sorted(manifest["measures"].items())
    return digest(json.dumps([manifest[key] for key in IDENTITY] + added).encode())


def differences(one: Mapping[str, Any], other: Mapping[str, Any]) -> list[str]:
    """What makes a stored study's manifest, and the one asked for, those of different studies."""
    same = {
        "scenario": _same_scenario(one["scenario"], other["scenario"]),
        "planners": len(one["planners"]) == len(other["planners"])
        and all(map(_same_planner, one["planners"], other["planners"])),
    }
    keys = (*IDENTITY, "stress", "held_out", "reward")
    different = [key for key in keys if not same.get(key, one[key] == other[key])]
    old, new = one["measures"], other["measures"]
    for name in old | new:
        if old.get(name) != new.get(name):
            how = "is new" if name not in old else "has changed" if name in new else "is not given"
            different.append(f"the measure {name!r}, which {how}")
    return different


def _same_scenario(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    def parts(scenario: Mapping[str, Any]) -> tuple[Any, Any]:
        """The criterion function; and the other settings, with the order of covariates and arms."""
        criterion = dict(scenario.get("criterion", {}))
        scenario = {key: x for key, x in scenario.items() if key != "planner"}  # No study reads it.
        orders = [list(scenario.get(key, ())) for key in ("covariates", "arms")]
        return criterion.pop("function", None), ({**scenario, "criterion": criterion}, orders)

    (function, rest), (other_function, other_rest) = parts(one), parts(other)
    return rest == other_rest and agree(function, other_function)


def _same_planner(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    named_alike = (one["name"], one["text"]) == (other["name"], other["text"])
    return named_alike and agree(one["settings"], other["settings"])


def command(manifest: Mapping[str, Any]) -> str | None:
    """The command that repeats the study, unless a part of it was written in Python."""
    if manifest["held_out"] or manifest["measures"] or _in_python(manifest["scenario"]):
        return None
    words = ["seqdesign", "compare", manifest["origin"] or "scenario.toml"]
    for planner in manifest["planners"]:
        name, text = planner["name"], planner["text"]
        if text is None:
            return None
        labelled = name != text and not set(name) & set(":=")
        words += ["--planner", f"{name}={text}" if labelled else text]
    words += ["--replicates", str(manifest["replicates"]), "--seed", str(manifest["seed"])]
    if not manifest["bound"]:
        words.append("--no-bound")
    return shlex.join(words + [f"--{key}" for key in ("null", "stress") if manifest[key]])


@functools.cache
def versions() -> dict[str, str]:
    """The releases of Python, of this package and of the libraries that its numbers rest on."""
    names = ("seqdesign", "gymnasium", "numba", "numpy", "pandas", "scipy")
    return {"python": sys.version.split()[0]} | {
        name: importlib.metadata.version(name) for name in names
    }
