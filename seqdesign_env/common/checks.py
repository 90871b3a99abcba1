"""Checks of arguments, with messages that name the field, the value and the fix."""

import difflib
import math
import numbers
from collections.abc import ItemsView, Iterable, KeysView, Mapping, ValuesView
from typing import Any

import numpy as np

from seqdesign_env.common.text import listed
from seqdesign_env.common.warn import warn


def unknown(kind: str, name: object, known: Iterable[object]) -> ValueError:
    """The error for a name that is not among the known ones, suggesting the nearest."""
    names = [str(item) for item in known]
    folded = {item.casefold(): item for item in names}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f"Did you mean {folded[near[0]]!r}? " if near else ""
    choices = listed(list(map(repr, names)), most=24) or "(none)"
    return ValueError(f"unknown {kind} {name!r}. {hint}Choose from: {choices}")


def one_of(field: str, value: object, known: Iterable[object]) -> None:
    """Refuse a value that is not among the known ones."""
    options = list(known)
    if value not in options:
        raise unknown(field, value, options)


def whole(field: str, value: Any, low: int, high: float = math.inf) -> int:
    """`value` as an int, refused unless it is a whole number from `low` to `high`."""
    if _is(value, numbers.Integral) and low <= value <= high:
        return int(value)
    span = f"of at least {low}" if high == math.inf else f"from {low} to {high:,}"
    raise ValueError(f"{field} must be a whole number {span}, not {value!r}")


def number(
    field: str, value: Any, low: float, high: float = math.inf, strict: bool = False
) -> float:
    """`value` as a float, refused unless it is finite and from `low` to `high`.

    If `strict`, the limits themselves are refused too.
    """
    finite = _is(value, numbers.Real) and math.isfinite(value)
    if finite and (low < value < high if strict else low <= value <= high):
        return float(value)
    span = f"above {low:g}" if strict else f"at least {low:g}"
    if high < math.inf:
        span += f" and {'below' if strict else 'at most'} {high:g}"
    span = f", {span}" if low > -math.inf else ""
    raise ValueError(f"{field} must be a finite number{span}, not {value!r}")


def by_name(field: str, value: Any) -> dict[str, Any]:
    """`value` as a dict, refused unless it is a mapping, a list of pairs, or None (no entries)."""
    try:
        return dict(() if value is None else value)
    except (TypeError, ValueError):
        raise ValueError(f"{field} must map names to values, not {value!r}") from None


def numbers_by_name(field: str, value: Any, low: float = -math.inf) -> dict[str, float]:
    """`value` as a dict, refused unless it maps names to finite numbers of at least `low`."""
    return {name: number(f"{field}.{name}", x, low) for name, x in by_name(field, value).items()}


def in_order(field: str, value: Any) -> Any:
    """`value`, or each value of a mapping, with a list in place of a set or a dict's view.

    Python's order for a set can change from run to run, so a set is sorted, with a warning.
    """
    if isinstance(value, Mapping):
        return {key: in_order(f"{field}.{key}", item) for key, item in value.items()}
    if isinstance(value, KeysView | ValuesView | ItemsView):
        return list(value)
    if not isinstance(value, set | frozenset):
        return value
    items = [x.item() if isinstance(x, np.generic) else x for x in value]
    items.sort(key=lambda x: (0, x) if isinstance(x, numbers.Real) else (1, str(x)))
    warn(
        f"{field} is a set, which has no order, so it is taken in sorted order: "
        f"{listed(list(map(repr, items)))}. Give a list to choose the order"
    )
    return items


def flag(field: str, value: object) -> None:
    """Refuse anything but true or false, since any text would otherwise count as true."""
    if isinstance(value, str) or value not in (True, False):
        raise ValueError(f"{field} must be true or false, not {value!r}")


def generator(seed: int | None, *purpose: int) -> np.random.Generator:
    """A random generator with this seed, or with an unpredictable one if the seed is None.

    Generators with the same seed and different `purpose` labels are independent.
    """
    entropy = None if seed is None else whole("seed", seed, 0)
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=purpose))


def _is(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)
