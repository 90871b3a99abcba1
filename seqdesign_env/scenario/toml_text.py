"""Scenario settings as TOML text."""

import json
import re
from collections.abc import Mapping
from typing import Any


def to_toml(settings: Mapping[str, Any]) -> str:
    """Top-level mappings become tables, and anything deeper is written inline."""
    tables = {key: value for key, value in settings.items() if isinstance(value, Mapping)}
    lines = [toml_entry(key, value) for key, value in settings.items() if key not in tables]
    for name, table in tables.items():
        lines += ["", f"[{name}]", *(toml_entry(*item) for item in table.items())]
    return "\n".join(lines) + "\n"


def toml_entry(key: str, value: Any) -> str:
    """`key = value`."""
    return (
        f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else toml_value(key)} = {toml_value(value)}"
    )


def toml_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(toml_entry(*item) for item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
