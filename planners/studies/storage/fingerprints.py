"""Describes planners and criterion functions, so that a stored study can tell if they changed."""

import dataclasses
import functools
import hashlib
import inspect
import json
import types
from collections.abc import Mapping
from typing import Any

import numpy as np


def describe(item: Any, depth: int = 0) -> Any:
    """Plain data that stays the same while the item does. Code and weights are reduced to a hash.

    It misses many changes, which is why stored replicates are also run again.
    """
    kind = f"{type(item).__module__}.{type(item).__qualname__}"
    inner = functools.partial(describe, depth=depth + 1)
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


def agree(one: Any, other: Any) -> bool:
    """Whether two descriptions match. A setting that only one release records is ignored."""
    if isinstance(one, dict) and isinstance(other, dict) and "class" in one and "class" in other:
        return all(agree(one[key], other[key]) for key in one.keys() & other.keys())
    return bool(one == other)


def digest(content: bytes) -> str:
    """A short hash."""
    return hashlib.sha256(content).hexdigest()[:16]
