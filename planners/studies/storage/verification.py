"""Checks that a stored study's replicates are the ones that would be computed now."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from planners.studies.running.job import Chunk, Job

_FIRST, _FIRST_AFTER_UPGRADE = 8, 64
_TOLERANCE = 1e-5  # Another processor, or a later release, may change the last digits.


def changed_planners(job: Job, chunks: list[Chunk], upgraded: bool) -> list[str]:
    """The planners whose stored results differ on the replicates that are run again."""
    changed = set()
    for stored in _samples(chunks, upgraded):
        span = range(stored["replicate"].min(), stored["replicate"].max() + 1)
        again = job.run(span).trials
        for name in job.planners:
            if not _same(stored[stored["planner"] == name], again[again["planner"] == name]):
                changed.add(name)
    return [name for name in job.planners if name in changed]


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


def _same(stored: pd.DataFrame, again: pd.DataFrame) -> bool:
    """Whether the columns that both have agree, but for rounding."""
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
            return False
    return True
