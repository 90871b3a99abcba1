"""A hash of everything that a kernel's machine code is made from, and of nothing else.

Numba copies into a kernel the helpers that it calls and the constants that it reads, from whatever
file. So the hash follows the names in the kernel's code, and then those in each helper's.
"""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np

COMPILED: set[Callable[..., Any]] = set()
"""The Python functions behind all kernels and helpers. Any other function is known by its name."""

# These files change the compiler itself, so every kernel depends on them.
_COMPILER = b"".join(
    Path(__file__).with_name(f"{name}.py").read_bytes()
    for name in ("jit", "lanes", "private", "public")
)


def fingerprint(function: Callable[..., Any], signature: tuple[Any, ...]) -> bytes:
    """The hash of a kernel that is compiled for arguments of these Numba types."""
    description = _describe((numba.__version__, function, signature), set())
    return hashlib.sha256(_COMPILER + repr(description).encode()).digest()


def _describe(value: Any, seen: set[Any]) -> Any:
    """What the compiler takes from a value, in a form whose `repr` is the same in every run."""
    if isinstance(value, numba.types.Type):  # Its text leaves out the names of a record's fields.
        parts = str(value), getattr(value, "instance_class", None), getattr(value, "types", None)
        return _describe(parts, seen)
    if isinstance(value, tuple | list):
        return getattr(value, "_fields", None), [_describe(item, seen) for item in value]
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, value.co_varnames, _describe(value.co_consts, seen)
    if isinstance(value, ModuleType):
        return value.__name__
    if not callable(value):
        return value
    function = inspect.unwrap(value)
    name = getattr(function, "__module__", None), getattr(function, "__name__", None)
    if function not in COMPILED or function in seen:
        return name, getattr(function, "_fields", None), getattr(function, "_field_defaults", None)
    seen.add(function)
    code = function.__code__
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    named = list(_named(code.co_names, function.__globals__))
    return name, _describe((code, function.__defaults__, enclosed, named), seen)


def _named(names: tuple[str, ...], space: dict[str, Any]) -> Iterator[Any]:
    """The values of those `names` that `space` has. A module among them is searched likewise."""
    for name in filter(space.__contains__, names):
        yield space[name]
        if isinstance(space[name], ModuleType):
            yield from _named(tuple(other for other in names if other != name), vars(space[name]))
