"""The result of a final analysis."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr

from seqdesign_env.common.arrays import Bools, Floats


class Analysis(NamedTuple):
    """For B trials and m contrasts."""

    effects: Floats  # [B, m]
    errors: Floats  # [B, m]
    freedom: Floats  # [B, 1] degrees of freedom; infinite unless σ is estimated
    separated: Bools  # [B, m] no maximum likelihood estimate exists, so the Cauchy fit stands in
    scores: Floats  # [B, m] where separated, the score test's z, which stands in for Wald's; or NaN

    def wald(self, null: Floats | float) -> Floats:
        """[B, m] standard normal Wald statistics against these values."""
        ratio: Floats = (self.effects - null) / self.errors
        if np.isinf(self.freedom).all():
            return ratio
        z: Floats = np.copysign(ndtri(stdtr(self.freedom, -np.abs(ratio))), ratio)
        return z

    def z(self) -> Floats:
        """[B, m] standard normal statistics against no effect."""
        return np.where(np.isnan(self.scores), self.wald(0.0), self.scores)


def contrast(contrasts: Floats, beta: Floats) -> Floats:
    """[B, m] the `contrasts` [m, q] of `beta` [B, q]."""
    values: Floats = np.sum(beta[:, None, :] * contrasts, axis=2)
    return values
