"""Finds the numbers in a column that may be codes for a missing value, such as −99."""

import itertools
import shlex
from collections.abc import Collection, Sequence

import numpy as np

from seqdesign_env.tables.table import Table

_MOST_CODES = 6  # At each end of a column's values


def far_codes(table: Table, name: str, suspects: Collection[float]) -> set[float]:
    """The values that lie far outside the column's others, in a group with one of the `suspects`.

    Far means by more than the others' whole range, or well below 0 when none of them is negative.
    Groups are tried, so that codes such as −99 and −95 cannot hide each other.
    """
    values = table.numbers(name, missing=True)
    distinct = np.unique(values[~np.isnan(values)]).tolist()
    found = set()
    for below, above in itertools.product(range(_MOST_CODES + 1), repeat=2):
        end = len(distinct) - above
        low, high = distinct[:below], distinct[end:]
        if end - below < max(2, sum(x not in suspects for x in low + high) + 1):
            continue
        least, most = distinct[below], distinct[end - 1]
        span = most - least
        far_low = low and least - low[-1] > min(span, 5 if low[-1] < 0 <= least else span)
        far_high = high and high[0] - most > span
        groups = (low, far_low), (high, far_high)
        if all(far and any(x in suspects for x in group) for group, far in groups if group):
            found.update(low + high)
    return found


def code_warning(table: Table, name: str, codes: Sequence[float]) -> str:
    """A warning that these numbers in a column may mark missing values."""
    index = int(np.isin(table.numbers(name, missing=True), codes).argmax())
    labels, numbers = table.value_labels(name), {code: f"{code:.15g}" for code in codes}
    shown = [f"{text} ({labels[x]!r})" if x in labels else text for x, text in numbers.items()]
    flags = " ".join(f"--missing {shlex.quote(f'{name}={text}')}" for text in numbers.values())
    problem = (
        f"{' and '.join(shown)} {'are each' if codes[1:] else 'is'} taken as a real value; if it "
        f"marks a missing one, give init {flags}, or list it in table.missing"
    )
    return str(table.fault(name, index, problem))
