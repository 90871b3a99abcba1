"""What only the simulator knows: the real coefficients and the real law of the covariates."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from seqdesign_env.arrays import Floats
from seqdesign_env.model.estimate import Prior, fit_rows
from seqdesign_env.model.terms import Terms
from seqdesign_env.scenario.laws import Law
from seqdesign_env.scenario.records import Records
from seqdesign_env.scenario.spec import ScenarioSpec
from seqdesign_env.streams import Streams


@dataclass(frozen=True, eq=False)
class Truth:
    """Each trial's coefficients are independent normals with these means and spreads."""

    coefficients: Floats  # [q]
    spread: Floats  # [q]
    law: Law

    def draw(self, streams: Streams) -> Floats:
        """[B, q] coefficients."""
        beta = np.tile(self.coefficients, (len(streams), 1))
        if self.spread.any():
            beta += self.spread * ndtri(streams.uniform(len(self.spread)))
        return beta


def fit_cohort(spec: ScenarioSpec, terms: Terms, records: Records) -> tuple[Floats, float | None]:
    """The coefficients that fit a cohort's own outcomes and, for a normal response, σ."""
    complete = ~np.isnan(records.treatments + records.responses)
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
    codes = terms.coding.codes[records.treatments[complete].astype(int)]
    x, y = terms.features(records.covariates[complete]) * codes, records.responses[complete]
    if spec.response.family == "logistic":
        return fit_rows(x, y, Prior(**spec.prior.model_dump())), None
    size = np.maximum(np.abs(x).max(axis=0), 1e-300)
    beta, _, rank, _ = np.linalg.lstsq(x / size, y)
    squares = float(np.sum((y - x / size @ beta) ** 2))
    if spec.response.sigma is None and (len(y) <= rank or squares == 0):
        raise ValueError(f"truth.fit: the model fits {source} exactly; give response.sigma")
    return beta / size, spec.response.sigma or float(np.sqrt(squares / (len(y) - rank)))
