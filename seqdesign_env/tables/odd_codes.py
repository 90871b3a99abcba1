"""Finds the numbers in a column that may be codes for a missing value, such as −99."""

import shlex
from collections.abc import Collection, Iterator

import numpy as np

from seqdesign_env.tables.table import Table


def far_codes(table: Table, name: str, suspects: Collection[float]) -> Iterator[float]:
    """Each of the `suspects` that lies far outside the column's other values.

    Far means by more than their whole range, or well below 0 when none of them is negative.
    """
    values = table.numbers(name, missing=True)
    distinct = np.unique(values[~np.isnan(values)]).tolist()
    codes = sorted({*distinct[:3], *distinct[-3:]}.intersection(suspects))
    for code in codes:
        # Suspects of a like size, such as 98 and 99, must not hide each other.
        rest = [x for x in distinct if x != code and (x not in codes or abs(x) < 0.8 * abs(code))]
        if len(rest) < 2:
            continue
        distance = max(rest[0] - code, code - rest[-1])
        if distance > min(rest[-1] - rest[0], 5 if code < 0 <= rest[0] else np.inf):
            yield code


def code_warning(table: Table, name: str, code: float) -> str:
    """A warning that this number in a column may mark a missing value."""
    index = int(np.argmax(table.numbers(name, missing=True) == code))
    cell, number = table.cells(name)[index], f"{code:.15g}"
    shown = f"{number} ({cell!r})" if code in table.value_labels(name) else number
    problem = (
        f"{shown} is taken as a real value; if it marks a missing one, give init --missing "
        f"{shlex.quote(f'{name}={number}')}, or list it in table.missing"
    )
    return str(table.fault(name, index, problem))
