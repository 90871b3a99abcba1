"""The result of analysing a batch of trials."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr

from seqdesign_env.common.arrays import Bools, Floats


class Analysis(NamedTuple):
    """The estimates and tests of m effects in each of B trials.

    Attributes:
        effects: [B, m] the estimates.
        errors: [B, m] their standard errors; infinite if there are too few responses for one.
        freedom: [B, 1] or [B, m] the degrees of freedom of a t test; infinite for a z test.
        separated: [B, m] whether the effect has no finite maximum likelihood estimate.
        scores: [B, m] the z of a score test where that replaces Wald's test, and otherwise NaN.
        nulls: [m] the value that each test tries to rule out.
        score_test: If the intervals also come from a score test, the function that gives its
            [B, m] z against any values, with NaN where Wald's interval stands.
    """

    effects: Floats
    errors: Floats
    freedom: Floats
    separated: Bools
    scores: Floats
    nulls: Floats
    score_test: Callable[[Floats], Floats] | None = None

    def wald(self, values: Floats) -> Floats:
        """[B, m] each estimate's distance from these values, on the standard normal scale."""
        ratio: Floats = (self.effects - values) / self.errors
        if np.isinf(self.freedom).all():
            return ratio
        z = np.copysign(ndtri(stdtr(self.freedom, -np.abs(ratio))), ratio)
        return np.where(np.isinf(self.freedom), ratio, z)

    def z(self) -> Floats:
        """[B, m] the standard normal statistic of each effect's test."""
        return np.where(np.isnan(self.scores), self.wald(self.nulls), self.scores)

    def covers(self, values: Floats, alpha: float) -> Bools:
        """[B, m] whether each effect's two-sided 1 − `alpha` interval holds these values."""
        z = self.wald(values)
        if self.score_test:
            scores = self.score_test(values)
            z = np.where(np.isnan(scores), z, scores)
        covered: Bools = np.abs(z) < -ndtri(alpha / 2)
        return covered
