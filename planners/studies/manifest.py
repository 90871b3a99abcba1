"""A study's record of itself, in a form that JSON can hold."""

import dataclasses
import functools
import hashlib
import importlib.metadata
import inspect
import json
import shlex
import sys
import types
from collections.abc import Mapping
from typing import Any

import numpy as np

from planners.core.catalogue import planner_text
from planners.studies.job import Job

FORMAT = 1
IDENTITY = ("scenario", "planners", "seed", "bound", "null", "curves")
"""The entries that decide a replicate's results."""


def build_manifest(job: Job, replicates: int) -> dict[str, Any]:
    protocol = job.scenario.protocol
    planners = [
        {"name": name, "text": planner_text(planner), "settings": _describe(planner)}
        for name, planner in job.planners.items()
    ]
    return {
        "format": FORMAT,
        "name": job.scenario.name,
        "origin": job.scenario.origin,
        "scenario": json.loads(json.dumps(job.scenario.to_dict(), default=_describe)),
        "planners": planners,
        "replicates": replicates,
        "seed": job.seed,
        "bound": job.bound,
        "null": job.null is not None,
        "curves": job.curves,
        "arms": list(protocol.arms),
        "terms": list(protocol.terms),
        "contrasts": [_contrast_name(weights, protocol.terms) for weights in protocol.contrasts],
        "degree": protocol.problem.degree,
        "versions": dict(_versions()),
    }


def fingerprint(manifest: Mapping[str, Any]) -> str:
    """Equal for two manifests exactly when they are of the same study."""
    return _digest(json.dumps([manifest[key] for key in IDENTITY]).encode())


def differences(one: Mapping[str, Any], other: Mapping[str, Any]) -> list[str]:
    """The entries that make two manifests those of different studies."""

    def comparable(manifest: Mapping[str, Any], key: str) -> Any:
        if key != "scenario":
            return manifest[key]
        scenario = manifest[key]  # The order of its keys matters for these alone.
        return scenario, list(scenario.get("covariates", ())), list(scenario.get("arms", ()))

    return [key for key in IDENTITY if comparable(one, key) != comparable(other, key)]


def command(manifest: Mapping[str, Any]) -> str | None:
    """The command that repeats the study, unless a part of it was written in Python."""
    if "function" in manifest["scenario"].get("criterion", {}):
        return None
    words = ["seqdesign", "compare", manifest["origin"] or "scenario.toml"]
    for planner in manifest["planners"]:
        name = planner["name"]
        text = planner["text"]
        if text is None:
            return None
        labelled = name != text and not set(name) & set(":=")
        words += ["--planner", f"{name}={text}" if labelled else text]
    words += ["--replicates", str(manifest["replicates"]), "--seed", str(manifest["seed"])]
    if not manifest["bound"]:
        words.append("--no-bound")
    if manifest["null"]:
        words.append("--null")
    return shlex.join(words)


@functools.cache
def _versions() -> dict[str, str]:
    names = ("seqdesign", "gymnasium", "numba", "numpy", "pandas", "scipy")
    return {"python": sys.version.split()[0]} | {
        name: importlib.metadata.version(name) for name in names
    }


def _contrast_name(weights: Any, terms: tuple[str, ...]) -> str:
    parts = [
        f"{'+' if x > 0 else '−'} {'' if abs(x) == 1 else f'{abs(x):g} '}{term}"
        for x, term in zip(weights, terms, strict=True)
        if x
    ]
    return " ".join(parts).removeprefix("+ ")


def _describe(item: Any, depth: int = 0) -> Any:
    """Plain data that changes when the item does. Code and weights are reduced to a hash."""
    kind = f"{type(item).__module__}.{type(item).__qualname__}"
    inner = functools.partial(_describe, depth=depth + 1)
    if item is None or isinstance(item, str | int):
        return item
    if isinstance(item, float):
        return item if np.isfinite(item) else str(item)
    if depth > 8 or isinstance(item, types.ModuleType | type):
        return getattr(item, "__name__", kind)
    if isinstance(item, list | tuple):
        return list(map(inner, item))
    if isinstance(item, Mapping):
        return {str(key): inner(value) for key, value in item.items()}
    if isinstance(item, types.CodeType):
        return _digest(item.co_code + repr([item.co_names, inner(item.co_consts)]).encode())
    if isinstance(item, types.FunctionType):
        parts = inner([item.__code__, item.__defaults__, inspect.getclosurevars(item).nonlocals])
        return {"function": item.__qualname__, "hash": _digest(json.dumps(parts).encode())}
    if isinstance(item, types.MethodType):
        return inner([item.__func__, item.__self__])
    if hasattr(getattr(item, "policy", None), "parameters_to_vector"):  # Stable-Baselines3
        return {"class": kind, "weights": _digest(item.policy.parameters_to_vector().tobytes())}
    if dataclasses.is_dataclass(item):
        own = (
            {}
            if kind.startswith("planners.")
            else {"plan": inner(getattr(type(item), "plan", None))}
        )
        settings = {
            field.name: inner(getattr(item, field.name)) for field in dataclasses.fields(item)
        }
        return {"class": type(item).__qualname__, **own, **settings}
    import joblib

    try:
        return {"class": kind, "hash": joblib.hash(item)}
    except Exception:  # It cannot be pickled, so its class is all that can be recorded.
        return {"class": kind}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
