"""A binary response."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints, exp_finite
from seqdesign_env.model.families.base import CohortFit, Family, Holds, describe_ratio, regress
from seqdesign_env.model.fitting.estimate import fit_rows
from seqdesign_env.model.response import LOGISTIC, Response
from seqdesign_env.tables.table import Table

_UNNAMED = ("response 0", "response 1")


class Logistic(Family):
    """y = 1 when the subject's uniform deviate is below π = expit(η), and w = π(1 − π)."""

    name = "logistic"
    ratio_name = "odds ratio"
    holds = Holds.BINARY
    usual = True
    shrinks_cohort = True
    limits = ((0.0, 1.0),)
    imagined = (0.0, 1.0)
    kernel = Response(LOGISTIC)
    threshold = 0.5

    @np.errstate(over="ignore")
    def mean(self, eta: Floats) -> Floats:
        chance: Floats = 1 / (1 + np.exp(-eta))  # Several times as fast as SciPy's `expit`
        return chance

    def weights(self, eta: Floats, subjects: Ints | None = None) -> Floats:
        odds = np.exp(-np.abs(eta))
        weights: Floats = odds / (1 + odds) ** 2
        return weights

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def chance_of_good(self, eta: Floats) -> Floats:
        return self.mean(self.good_sign * eta)

    def read(self, table: Table, columns: Sequence[str], labels: Sequence[Any]) -> Floats:
        return table.codes(columns[0], labels, missing=True)[:, None]

    def spell(self, responses: Floats, labels: Sequence[Any]) -> list[list[Any]]:
        return [[None if np.isnan(y) else labels[int(y)] for y in responses[:, 0]]]

    def fit_cohort(self, rows: Floats, responses: Floats) -> CohortFit:
        """Fit a cohort under the Cauchy prior, as `bayesglm` would, even if it is not separated."""
        counts = np.column_stack([np.ones((len(rows), 2)), responses])
        _, separated = regress(self.derivatives, rows, counts)
        return CohortFit(fit_rows(self.kernel, self.prior, rows, responses[:, 0]), {}, separated)

    def describe_effect(self, difference: float, outcomes: Sequence[str] = ()) -> str:
        """A named good outcome's odds ratio comes first. β is always the log of response 1's."""
        if self.good_sign > 0 or tuple(outcomes) in ((), _UNNAMED):
            return describe_ratio("an odds ratio", difference, outcomes)
        good, bad = exp_finite(np.array([-difference, difference]))
        return (
            f"an odds ratio of {good:.3g} for {outcomes[0]} "
            f"({bad:.3g} for {outcomes[1]}, log {difference:.3g})"
        )

    def describe_mean(self, outcomes: Sequence[str] = ()) -> str:
        return f"chance of {(outcomes or _UNNAMED)[1]}"

    def describe_good(self, outcomes: Sequence[str] = ()) -> str:
        return (outcomes or _UNNAMED)[self.good_sign > 0]
