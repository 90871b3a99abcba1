"""The result of a final analysis."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr

from seqdesign_env.common.arrays import Bools, Floats


class Fitted(NamedTuple):
    """A family's fit of B trials, with m contrasts of it."""

    effects: Floats  # [B, m]
    errors: Floats  # [B, m]
    freedom: Floats  # [B, 1] degrees of freedom; infinite unless σ is estimated
    separated: Bools  # [B, m] no maximum likelihood estimate exists, so the Cauchy fit stands in
    beta: Floats  # [B, q] of the centred model, at the maximum or far on the way to it


class Analysis(NamedTuple):
    """For B trials and m effects."""

    effects: Floats  # [B, m]
    errors: Floats  # [B, m]
    freedom: Floats  # [B, 1]
    separated: Bools  # [B, m]
    scores: Floats  # [B, m] where separated, the score test's z, which stands in for Wald's
    nulls: Floats  # [m] the values that are tested

    def wald(self, values: Floats) -> Floats:
        """[B, m] standard normal Wald statistics against these values."""
        ratio: Floats = (self.effects - values) / self.errors
        if np.isinf(self.freedom).all():
            return ratio
        z: Floats = np.copysign(ndtri(stdtr(self.freedom, -np.abs(ratio))), ratio)
        return z

    def z(self) -> Floats:
        """[B, m] standard normal statistics against the nulls."""
        return np.where(self.separated, self.scores, self.wald(self.nulls))


def contrast(contrasts: Floats, beta: Floats) -> Floats:
    """[B, m] the `contrasts` [m, q] of `beta` [B, q]."""
    values: Floats = np.sum(beta[:, None, :] * contrasts, axis=2)
    return values
