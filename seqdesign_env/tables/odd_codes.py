"""Finds the numbers in a column that may be codes for a missing value, such as −99."""

from collections.abc import Callable, Iterator

import numpy as np

from seqdesign_env.tables.table import Table


def odd_codes(table: Table, name: str, suspect: Callable[[float], object]) -> Iterator[str]:
    """A warning about each `suspect` number that lies far outside the column's other values.

    Far means by more than their whole range, or well below 0 when none of them is negative.
    """
    values = table.numbers(name, missing=True)
    distinct = np.unique(values[~np.isnan(values)]).tolist()
    codes = sorted(filter(suspect, {*distinct[:3], *distinct[-3:]}))
    for code in codes:
        # Suspects of a like size, such as 98 and 99, must not hide each other.
        rest = [x for x in distinct if x != code and (x not in codes or abs(x) < 0.8 * abs(code))]
        if len(rest) < 2:
            continue
        distance = max(rest[0] - code, code - rest[-1])
        if distance > min(rest[-1] - rest[0], 5 if code < 0 <= rest[0] else np.inf):
            index = int(np.argmax(values == code))
            cell, number = table.cells(name)[index], f"{code:.15g}"
            shown = f"{number} ({cell!r})" if code in table.value_labels(name) else number
            problem = (
                f"{shown} lies far from the other values, and is taken as a real one; if it marks "
                f"a missing value, give init --missing={number}, or list it in table.missing"
            )
            yield str(table.fault(name, index, problem))
