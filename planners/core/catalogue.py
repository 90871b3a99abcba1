"""Planners as text, such as "backward:horizon=3,coin=paper", and back again."""

import dataclasses
import functools
import importlib
import json
import pkgutil
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeAlias

from planners.core.policy import Planner, is_built_in
from seqdesign_env.common import checks
from seqdesign_env.tables.toml import parse_toml

Calibrate: TypeAlias = Callable[[Any, dict[str, Any]], Planner]

_PAPER_NAMES = {"nonmyopic": "backward", "pseudo-nonmyopic": "rollout"}

# Quoted text, true or false, or a bare word that is no part of a number.
_TOKEN = re.compile(
    r"""("(?:\\.|[^"\\])*"|'[^']*')|\b((?i:true|false))\b|(?<![\w.+-])([^\W\d][\w.-]*)"""
)


@functools.cache
def catalogue() -> dict[str, type[Planner]]:
    """Every planner in this package, by its `command`. A planner in a new file is found too."""
    found = {}
    for module in pkgutil.iter_modules([str(Path(__file__).parents[1])]):
        if not module.ispkg:
            for item in vars(importlib.import_module(f"planners.{module.name}")).values():
                if isinstance(item, type) and issubclass(item, Planner) and item.command:
                    found[item.command] = item
    return dict(sorted(found.items()))


def parse_planner(text: str, calibrate: Calibrate | None = None) -> Planner:
    """NAME or NAME:key=value,…, where a value is TOML and a single word needs no quotes.

    A `guess_rate` in place of a price goes to `calibrate`, with the planner's class and settings.
    """
    name, _, settings = text.partition(":")
    if name in _PAPER_NAMES:
        raise ValueError(f"the paper's {name} rule is the planner {_PAPER_NAMES[name]}; write that")
    checks.one_of("planner", name, catalogue())
    kind: Any = catalogue()[name]
    try:
        given = parse_value(f"{{{settings}}}")
    except ValueError:
        raise ValueError(
            f"cannot read the planner {text!r:.80}; write it as backward:horizon=3,coin=paper or "
            "blocks:ratio=[2,1]"
        ) from None
    fields = {field.name: field for field in dataclasses.fields(kind)}
    if calibrate and hasattr(kind, "calibrate") and "guess_rate" in given:
        if "price" in given:
            raise ValueError(f"planner {name} has both a price and a guess_rate; keep one")
        for key in given:
            checks.one_of(f"setting of {name}:", key, [*fields, "guess_rate"])
        return calibrate(kind, given)
    for key in given:
        checks.one_of(f"setting of {name}:", key, fields)
    for key, field in fields.items():
        if key not in given and field.default is dataclasses.MISSING:
            other = f", or {name}:guess_rate=0.65" if hasattr(kind, "calibrate") else ""
            raise ValueError(f"planner {name} needs a {key}; write {name}:{key}=VALUE{other}")
    for key in ("planner", "base"):  # The settings that hold another planner
        if isinstance(given.get(key), str):
            given[key] = parse_planner(given[key], calibrate)
    planner: Planner = kind(**given)
    return planner


def parse_value(text: str) -> Any:
    """A TOML value, in which a single word needs no quotes."""
    quoted = _TOKEN.sub(lambda m: m[1] or (m[2].lower() if m[2] else f'"{m[3]}"'), text)
    return parse_toml(f"value = {quoted}")["value"]


def parse_planners(texts: Iterable[str], calibrate: Calibrate | None = None) -> dict[str, Planner]:
    """Planners by name. The name is the text itself, or what stands before "=" in NAME=PLANNER."""
    named = {}
    for text in texts:
        label = re.match(r"([^:=]+)=(.*)", text, re.DOTALL)
        name, planner = label.groups() if label else (text, text)
        if name in named:
            raise ValueError(f"the planner {name!r} is given twice; keep one")
        named[name] = parse_planner(planner, calibrate)
    return named


def planner_text(planner: Planner) -> str | None:
    """The text that `parse_planner` reads back as this planner, or None if it is not built in."""
    instance: Any = planner
    if not is_built_in(planner):
        return None
    settings = []
    for field in dataclasses.fields(instance):
        value = getattr(planner, field.name)
        value = planner_text(value) if isinstance(value, Planner) else value
        if value != field.default:
            settings.append(f"{field.name}={_value_text(value)}")
    return f"{planner.command}:{','.join(settings)}".removesuffix(":")


def _value_text(value: Any) -> str:
    """A setting as TOML. Mappings were frozen as tuples of pairs."""
    if isinstance(value, tuple) and value and isinstance(value[0], tuple):
        return "{" + ",".join(f"{_value_text(key)}={_value_text(x)}" for key, x in value) + "}"
    if isinstance(value, tuple):
        return "[" + ",".join(map(_value_text, value)) + "]"
    bare = (
        isinstance(value, str) and value.isidentifier() and value.lower() not in ("true", "false")
    )
    return value if bare else json.dumps(value, ensure_ascii=False)
