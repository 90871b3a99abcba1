"""Value labels: the words that an SPSS, Stata or SAS file attaches to its numeric codes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from seqdesign_env.tables.cells import Labelled, canonical, labels_a_gap, spellings, tidy


def apply_labels(cells: Sequence[Any], labels: Mapping[Any, str]) -> list[Any]:
    """The cells, with a `Labelled` in place of each code that has a label.

    A label that would stand for two codes is followed by the code, as in "active (2)", so that
    the two stay apart. Several codes may all be "NA", though.
    """
    labels = {code: label for code, label in labels.items() if tidy(label)}
    bare = set(cells) - labels.keys()
    uses = Counter(map(canonical, [*labels.values(), *bare]))
    labelled = {}
    for code, label in labels.items():
        shared = uses[canonical(label)] > 1 and not labels_a_gap(label)
        text = f"{label} ({tidy(code)})" if shared else label
        labelled[code] = Labelled(text, code, spellings(label))
    return [labelled.get(cell, cell) for cell in cells]
