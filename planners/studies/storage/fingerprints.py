"""Describes planners and users' functions, so that a stored study can tell if they changed."""

import dataclasses
import dis
import functools
import hashlib
import inspect
import json
import sysconfig
import types
from collections.abc import Mapping
from typing import Any

import numpy as np

_LIBRARIES = tuple(map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))


def describe(item: Any, depth: int = 0, thorough: bool = False) -> Any:
    """Plain data that stays the same while the item does. Code and weights are reduced to a hash.

    It misses many changes, which is why stored replicates are also run again. To be
    `thorough` is to follow what a function reads as well. Stored planners were described without.
    """
    kind = f"{type(item).__module__}.{type(item).__qualname__}"
    inner = functools.partial(describe, depth=depth + 1, thorough=thorough)
    if item is None or isinstance(item, str | int):
        return item
    if isinstance(item, float):
        return item if np.isfinite(item) else str(item)
    if depth > 8 or isinstance(item, types.ModuleType | type):
        return getattr(item, "__name__", kind)
    if thorough and (reads := _reads(item)) is not None:
        return [describe(item, depth), *map(inner, reads)]
    if isinstance(item, list | tuple):
        return list(map(inner, item))
    if isinstance(item, Mapping):
        return {str(key): inner(value) for key, value in item.items()}
    if isinstance(item, types.CodeType):
        return digest(item.co_code + repr([item.co_names, inner(item.co_consts)]).encode())
    if isinstance(item, types.FunctionType):
        parts = inner([item.__code__, item.__defaults__, inspect.getclosurevars(item).nonlocals])
        return {"function": item.__qualname__, "hash": digest(json.dumps(parts).encode())}
    if isinstance(item, types.MethodType):
        return inner([item.__func__, item.__self__])
    if hasattr(getattr(item, "policy", None), "parameters_to_vector"):  # Stable-Baselines3
        return {"class": kind, "weights": digest(item.policy.parameters_to_vector().tobytes())}
    if dataclasses.is_dataclass(item):
        described = {"class": type(item).__qualname__}
        if not kind.startswith("planners."):
            described["plan"] = inner(getattr(type(item), "plan", None))
        names = [field.name for field in dataclasses.fields(item)]
        return described | {name: inner(getattr(item, name)) for name in names}
    if isinstance(item, np.ndarray) and item.dtype != object:
        return {"class": kind, "weights": digest(item.tobytes())}
    if hasattr(item, "named_parameters"):  # PyTorch
        weights = (x.detach().cpu().double().numpy().tobytes() for _, x in item.named_parameters())
        return {"class": kind, "weights": digest(b"".join(weights))}
    return {"class": kind}


def hash_of(function: Any) -> str:
    """A hash of a user's measure: its code, and the settings, globals and helpers that it reads."""
    return digest(json.dumps(describe(function, thorough=True)).encode())


def _reads(item: Any) -> list[Any] | None:
    """What else decides the item's results. A library's functions and objects are not opened."""
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, set | frozenset):
        return sorted(item, key=repr)
    if hasattr(item, "to_numpy") or isinstance(item, np.generic):
        return [np.asarray(item).tolist()]
    module = inspect.getmodule(item if inspect.isfunction(item) else type(item))
    ours = getattr(module, "__name__", "").startswith(("planners.", "seqdesign_env.", "builtins"))
    if ours or str(getattr(module, "__file__", "")).startswith(_LIBRARIES):
        return [item.__wrapped__] if hasattr(item, "__wrapped__") else None
    if not inspect.isfunction(item):
        members = vars(type(item)).items()
        own = {key: x for key, x in members if key == "__call__" or not key.startswith("__")}
        return [getattr(item, "__dict__", None), own]
    named = [item.__globals__[x] for x in _names(item.__code__) if x in item.__globals__]
    closed = inspect.getclosurevars(item).nonlocals
    return [item.__code__.co_consts, item.__defaults__, item.__kwdefaults__, closed, *named]


def _names(code: types.CodeType) -> list[str]:
    """The global names that this code reads, in any functions within it too."""
    within = [name for x in code.co_consts if isinstance(x, types.CodeType) for name in _names(x)]
    return [x.argval for x in dis.get_instructions(code) if x.opname == "LOAD_GLOBAL"] + within


def agree(one: Any, other: Any) -> bool:
    """Whether two descriptions match. A setting that only one release records is ignored."""
    if isinstance(one, dict) and isinstance(other, dict) and "class" in one and "class" in other:
        return all(agree(one[key], other[key]) for key in one.keys() & other.keys())
    return bool(one == other)


def digest(content: bytes) -> str:
    """A short hash."""
    return hashlib.sha256(content).hexdigest()[:16]
