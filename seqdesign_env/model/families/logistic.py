"""A binary response with the logit link."""

from collections.abc import Sequence

import numpy as np

from seqdesign_env.common.arrays import Floats, exp_finite
from seqdesign_env.model.families.base import CohortFit, describe_ratio
from seqdesign_env.model.families.binary import UNNAMED, Binary
from seqdesign_env.model.fitting.estimate import fit_rows
from seqdesign_env.model.response import LOGISTIC, Response


class Logistic(Binary):
    """y = 1 when the subject's uniform deviate is below π = expit(η), and w = π(1 − π)."""

    name = "logistic"
    ratio_name = "odds ratio"
    usual = True
    shrinks_cohort = True
    case = LOGISTIC
    kernel = Response(LOGISTIC)

    @np.errstate(over="ignore")
    def mean(self, eta: Floats) -> Floats:
        chance: Floats = 1 / (1 + np.exp(-eta))  # Several times as fast as SciPy's `expit`
        return chance

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def chance_of_good(self, eta: Floats) -> Floats:
        return self.mean(self.good_sign * eta)  # Exact in both tails

    def fit_cohort(self, rows: Floats, responses: Floats) -> CohortFit:
        """Fit a cohort under the Cauchy prior, as `bayesglm` would, even if it is not separated."""
        separated = super().fit_cohort(rows, responses).separated
        return CohortFit(fit_rows(self.kernel, self.prior, rows, responses[:, 0]), {}, separated)

    def describe_effect(self, difference: float, outcomes: Sequence[str] = ()) -> str:
        """A named good outcome's odds ratio comes first. β is always the log of response 1's."""
        if self.good_sign > 0 or tuple(outcomes) in ((), UNNAMED):
            return describe_ratio("an odds ratio", difference, outcomes)
        good, bad = exp_finite(np.array([-difference, difference]))
        return (
            f"an odds ratio of {good:.3g} for {outcomes[0]} "
            f"({bad:.3g} for {outcomes[1]}, log {difference:.3g})"
        )
