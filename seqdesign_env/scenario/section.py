"""What every table of a scenario file has in common."""

from collections.abc import Mapping
from typing import Any

import pydantic
from pydantic import ConfigDict

from seqdesign_env.common.checks import in_order, unknown

_LIMITS: dict[str, tuple[str, Any]] = {
    "ge": ("minimum", max),
    "gt": ("exclusiveMinimum", max),
    "le": ("maximum", min),
    "lt": ("exclusiveMaximum", min),
}
"""Pydantic's name for each limit, JSON Schema's, and the way to pick the tighter of two."""


def _tidy_schema(section: dict[str, Any]) -> None:
    """Make a section's JSON Schema refuse unknown keys, and describe each key in one line."""
    section["additionalProperties"] = False
    for key in section["properties"].values():
        key["description"] = " ".join(key.get("description", "").split())
        if key.get("default") is None or "$ref" in str(key):
            key.pop("default", None)  # TOML has no null, and a section's keys have their own.
        _rename_limits(key)


def _rename_limits(schema: Any) -> None:
    """Give every numeric limit in `schema` its JSON Schema name, such as "minimum" for "ge".

    Pydantic leaves its own names on limits that follow a validator, and editors ignore those.
    """
    if isinstance(schema, dict):
        for name in _LIMITS.keys() & schema.keys():
            standard, tighter = _LIMITS[name]
            limit = schema.pop(name)
            schema[standard] = tighter(limit, schema.get(standard, limit))
        schema = list(schema.values())
    for inner in schema if isinstance(schema, list) else ():
        _rename_limits(inner)


class Section(pydantic.BaseModel):
    """A section of a scenario file. An unknown key is refused, and the nearest is suggested."""

    model_config = ConfigDict(
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,  # The text under a key describes it in the JSON Schema.
        json_schema_extra=_tidy_schema,
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys_and_no_sets(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        for key in data:
            if key not in cls.model_fields:
                raise unknown("key", key, cls.model_fields)
        return {key: in_order(key, value) for key, value in data.items()}
