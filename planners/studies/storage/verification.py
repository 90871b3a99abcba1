"""Checks that a stored study's replicates are the ones that would be computed now."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from planners.studies.running.job import Chunk, Job

_FIRST, _FIRST_AFTER_UPGRADE = 8, 64
_TOLERANCE = 1e-5  # Another processor, or a later release, may change the last digits.


def changed_planners(job: Job, chunks: list[Chunk], upgraded: bool, folder: Path) -> list[str]:
    """The planners whose stored results differ on the replicates that are run again.

    If nothing differs but a user's measure, that is refused here.
    """
    changed: dict[str, set[str]] = {name: set() for name in job.planners}
    for stored in _samples(chunks, upgraded):
        span = range(stored["replicate"].min(), stored["replicate"].max() + 1)
        again = job.run(span).trials
        for name, columns in changed.items():
            columns.update(_differing(*(x[x["planner"] == name] for x in (stored, again))))
    every = set().union(*changed.values())
    if every and every <= job.measures.keys():
        raise ValueError(
            f"{folder} holds a different study: run again, its replicates differ in the measure "
            f"{min(every)!r}, so that function has changed, is random, or depends on the other "
            "trials in its batch. The folder is left as it is; use another"
        )
    return [name for name, columns in changed.items() if columns]


def _samples(chunks: list[Chunk], upgraded: bool) -> Iterator[pd.DataFrame]:
    """The stored replicates to run again: the first few.

    A later release's correction may touch only a few trials. So after an upgrade more are taken,
    with some of those that separated.
    """
    wanted = _FIRST_AFTER_UPGRADE if upgraded else _FIRST
    for chunk in chunks:
        if wanted > 0:
            yield chunk.trials[chunk.trials["replicate"] < chunk.replicates.start + wanted]
        wanted -= len(chunk.replicates)
    separated = (
        chunk.trials[chunk.trials["replicate"] == replicate]
        for chunk in chunks
        for replicate in chunk.trials.loc[chunk.trials["separated"], "replicate"].unique()
    )
    yield from itertools.islice(separated, _FIRST if upgraded else 0)


def _differing(stored: pd.DataFrame, again: pd.DataFrame) -> Iterator[str]:
    """The columns that both have, and that differ by more than rounding."""
    for column in stored.columns.intersection(again.columns).drop("loss"):  # Efficiency covers it.
        old, new = stored[column].to_numpy(), again[column].to_numpy()
        if old.dtype.kind != "f":
            same = np.array_equal(old, new)
        else:
            size = 1.0 if column == "log_psi" else np.abs(old[np.isfinite(old)]).max(initial=0)
            if "extra_subjects" in column:  # A perfect design has 0, give or take rounding.
                size = max(size, 1.0)
            same = np.allclose(new, old, _TOLERANCE, _TOLERANCE * size, equal_nan=True)
        if not same:
            yield column
