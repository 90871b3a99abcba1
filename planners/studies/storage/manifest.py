"""A study's record of itself, in a form that JSON can hold."""

import dataclasses
import functools
import importlib.metadata
import json
import shlex
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from planners.core.catalogue import planner_text
from planners.core.coins import ratio_of
from planners.studies import notes
from planners.studies.running.job import Job
from planners.studies.storage.fingerprints import agree, describe, digest
from seqdesign_env.common.text import Detail
from seqdesign_env.scenario.scenario import Scenario

FORMAT = 1
_EVERY_TIME = {"every": 1, "growth": 0.0}  # Release 0.1 did not record this schedule.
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
    said = notes.about_scenario(job.scenario) + notes.about_rules(protocol, job.planners)
    said += notes.about_stress(protocol, job.planners, job.stress)
    said += notes.caveats(protocol, job.planners)
    return {
        "format": FORMAT,
        "name": job.scenario.name,
        "origin": job.scenario.origin,
        "scenario": json.loads(json.dumps(job.scenario.to_dict(), default=describe)),
        "planners": planners,
        "replicates": replicates,
        "seed": job.seed,
        "bound": job.bound,
        "null": job.null is not None,
        "stress": job.stress,
        "extra_subjects": job.extra,
        "held_out": job.held_out,
        "reward": job.reward and dataclasses.asdict(job.reward),
        "curves": job.curves,
        "arms": list(protocol.arms),
        "terms": list(protocol.terms),
        "contrasts": list(protocol.analysis.names),
        "degree": protocol.problem.degree,
        "notes": list(map(str, said)),
        "details": [k for k, note in enumerate(said) if isinstance(note, Detail)],
        "null_levels": _null_levels(job.null) if job.null else [],
        "versions": dict(versions()),
    }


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
    stress = ["stress"] if manifest["stress"] else []  # Older studies keep their fingerprints.
    return digest(json.dumps([manifest[key] for key in IDENTITY] + stress).encode())


def differences(one: Mapping[str, Any], other: Mapping[str, Any]) -> list[str]:
    """The entries that make two manifests those of different studies."""
    same = {
        "scenario": _same_scenario(one["scenario"], other["scenario"]),
        "planners": len(one["planners"]) == len(other["planners"])
        and all(map(_same_planner, one["planners"], other["planners"])),
        "reward": None in (one["reward"], other["reward"]) or one["reward"] == other["reward"],
    }
    keys = (*IDENTITY, "stress", "held_out", "reward")
    return [key for key in keys if not same.get(key, one[key] == other[key])]


def _same_scenario(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    def parts(scenario: Mapping[str, Any]) -> tuple[Any, Any]:
        """The criterion function; and the other settings, with the order of covariates and arms."""
        criterion = dict(scenario.get("criterion", {}))
        scenario = {key: x for key, x in scenario.items() if (key, x) != ("refit", _EVERY_TIME)}
        scenario.pop("planner", None)  # It names a real trial's rule, which no study reads.
        orders = [list(scenario.get(key, ())) for key in ("covariates", "arms")]
        return criterion.pop("function", None), ({**scenario, "criterion": criterion}, orders)

    if "belief" not in one or "belief" not in other:  # The tasks have had one only since 0.4.
        one, other = ({key: x[key] for key in x if key != "belief"} for x in (one, other))
    (function, rest), (other_function, other_rest) = parts(one), parts(other)
    return rest == other_rest and agree(function, other_function)


def _same_planner(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    named_alike = (one["name"], one["text"]) == (other["name"], other["text"])
    return named_alike and agree(one["settings"], other["settings"])


def command(manifest: Mapping[str, Any]) -> str | None:
    """The command that repeats the study, unless a part of it was written in Python."""
    if manifest.get("held_out") or "function" in manifest["scenario"].get("criterion", {}):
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
    return shlex.join(words + [f"--{key}" for key in ("null", "stress") if manifest.get(key)])


@functools.cache
def versions() -> dict[str, str]:
    """The releases of Python, of this package and of the libraries that its numbers rest on."""
    names = ("seqdesign", "gymnasium", "numba", "numpy", "pandas", "scipy")
    return {"python": sys.version.split()[0]} | {
        name: importlib.metadata.version(name) for name in names
    }
