"""The types of a scenario's values, with their limits."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field, TypeAdapter

from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats

MAX_SUBJECTS = 100_000
MAX_ARMS = 32
MAX_LEVELS = 1000
MAX_VALUE = 1e30
"""The largest size of a covariate or a response, so that an observation fits in float32."""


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

_SIGMA = TypeAdapter(Positive, config=ConfigDict(allow_inf_nan=False))


def _sigma(value: Any) -> float | list[float]:
    sigmas = [_SIGMA.validate_python(x) for x in (value if isinstance(value, list) else [value])]
    if (least := min(sigmas, default=1.0)) < 1e-100:
        raise ValueError(f"it is {least:g}, below the limit of 1e-100; rescale it")
    if (most := max(sigmas, default=1.0)) > 1e4 * least:
        raise ValueError(f"{most:g} is over 10,000 times {least:g}, which is the limit; check them")
    return sigmas if isinstance(value, list) else sigmas[0]


Sigma = Annotated[Positive | list[Positive], BeforeValidator(_sigma)]
"""One standard deviation, or a list with one for each arm."""


def factorial_terms(factors: Sequence[str]) -> list[str]:
    """The names of the main effects, and of all their interactions."""
    orders = range(1, len(factors) + 1)
    return [":".join(names) for k in orders for names in itertools.combinations(factors, k)]


def along(
    field: str, value: Any, subjects: int, low: float = -math.inf, high: float = math.inf
) -> Floats:
    """Read a setting that may change along the trial, and check that it is from `low` to `high`.

    One number gives an array [1]. A list with a value for each subject gives [subjects]. So does a
    mapping with the keys "first" and "last", which stands for a straight line between them.
    """
    if isinstance(value, Mapping):
        if set(value) != {"first", "last"}:
            raise ValueError(f"{field} needs the keys 'first' and 'last', not {list(value)}")
        first, last = (
            checks.number(f"{field}.{key}", value[key], low, high) for key in ("first", "last")
        )
        return np.linspace(first, last, subjects)
    if isinstance(value, list):
        if len(value) != subjects:
            raise ValueError(
                f"{field} lists {len(value)} values; give one, or {subjects}, one a subject"
            )
        return np.array([checks.number(f"{field}[{k}]", x, low, high) for k, x in enumerate(value)])
    return np.array([checks.number(field, value, low, high)])
