"""The types of a scenario's values, with their limits."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

MAX_SUBJECTS = 100_000
MAX_ARMS = 32
MAX_VALUE = 1e30
"""Of a covariate or a response, so that observations fit float32."""


def _label(value: Any) -> Any:
    if isinstance(value, str | int) or (isinstance(value, float) and abs(value) <= MAX_VALUE):
        return value
    raise ValueError(f"a label must be text or a finite number, not {value!r}")


def _no_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {str(value).lower()}")
    return value


Label = Annotated[Any, BeforeValidator(_label)]
Whole = Annotated[int, BeforeValidator(_no_flag)]
Number = Annotated[float, BeforeValidator(_no_flag), Field(ge=-MAX_VALUE, le=MAX_VALUE)]
Positive = Annotated[Number, Field(gt=0)]
Share = Annotated[Number, Field(gt=0, lt=1)]
