"""What every table of a scenario file has in common."""

from collections.abc import Mapping
from typing import Any

import pydantic
from pydantic import ConfigDict

from seqdesign_env.common.checks import unknown


class Section(pydantic.BaseModel):
    """A table of the file. An unknown key is refused, with the nearest known one."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            for key in data:
                if key not in cls.model_fields:
                    raise unknown("key", key, cls.model_fields)
        return data

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A pickle from an earlier release gets the defaults of the keys that came later."""
        defaults = {key: field.get_default() for key, field in type(self).model_fields.items()}
        super().__setstate__(state | {"__dict__": defaults | state["__dict__"]})
