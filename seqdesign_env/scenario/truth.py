"""What only the simulator knows: the real coefficients and the real law of the covariates."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.streams import Streams
from seqdesign_env.model.families.base import Family
from seqdesign_env.model.terms import Terms
from seqdesign_env.scenario.laws import Law
from seqdesign_env.scenario.records import Records


@dataclass(frozen=True, eq=False)
class Truth:
    """Each trial's coefficients are independent normals with these means and spreads."""

    coefficients: Floats  # [q]
    spread: Floats  # [q]
    law: Law
    trend: float = 0.0  # The drift in η from the first subject to subject n
    selection_bias: float = 0.0

    def draw(self, streams: Streams) -> Floats:
        """[B, q] coefficients."""
        beta = np.tile(self.coefficients, (len(streams), 1))
        if self.spread.any():
            beta += self.spread * ndtri(streams.uniform(len(self.spread)))
        return beta


def fit_cohort(family: Family, terms: Terms, records: Records) -> tuple[Floats, dict[str, float]]:
    """The coefficients that fit a cohort's own outcomes, and the family's settings that do."""
    complete = ~np.isnan(records.treatments + records.responses[:, 0])
    source = records.table.source
    if not complete.any():
        raise ValueError(f"truth.fit: no row of {source} has both an arm and a response")
    if not complete.all():
        rows = [records.table.rows[k] for k in np.flatnonzero(~complete).tolist()]
        warnings.warn(
            f"{source}: {len(rows)} rows lack an arm or a response (first: {rows[:5]}), so the "
            "truth is fitted without them; their covariates stay in the cohort",
            stacklevel=2,
        )
    arms = records.treatments[complete].astype(np.int64)
    rows_taken = terms.rows_taken(records.covariates[complete], arms)
    try:
        return family.fit_cohort(rows_taken, records.responses[complete])
    except ValueError as error:
        raise ValueError(f"truth.fit: in {source}, {error}") from None
