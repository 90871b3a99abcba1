"""The estimands: the kinds of effect that an analysis can report."""

import math
from collections.abc import Sequence

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.model.families.base import Family


class Conditional:
    """A contrast of the regression's coefficients, which compares subjects who are alike."""

    def title(self, family: Family) -> tuple[str, bool]:
        """What its effects are called, and whether they are estimated as logarithms of that."""
        plain = "mean difference" if family.has_scale else "difference on the model's scale"
        return family.ratio_name or plain, family.ratio_name is not None

    def describe(self, family: Family, value: float, outcomes: Sequence[str]) -> str:
        """A whole difference between two arms, in a trialist's words."""
        return family.describe_effect(value, outcomes)


class Difference:
    """Each arm's mean response over all the subjects, less the first arm's. It is marginal.

    A subclass compares the means on another `scale`.
    """

    name, pattern = "difference", "{} − {}"
    logarithmic = False
    """Whether the means are compared by their logarithms, and so must be above 0."""

    def scale(self, means: Floats) -> Floats:
        """The means, on the scale where an effect is a difference."""
        return means

    def slopes(self, means: Floats) -> Floats:
        """The derivative of `scale` at each mean."""
        return np.ones(means.shape)

    def hypothesis(self, values: Floats) -> tuple[Floats, Floats]:
        """(a, b) such that, under each of these effects, an arm's mean is a × the first's + b."""
        return np.ones(values.shape), values

    def effects(self, means: Floats) -> Floats:
        """[B, arms − 1] each arm's effect, from the `means` [B, arms]."""
        scaled = self.scale(means)
        return scaled[:, 1:] - scaled[:, :1]

    def title(self, family: Family) -> tuple[str, bool]:
        """As `Conditional.title`."""
        mean = "risk" if family.limits[0] == (0, 1) else "mean"
        return f"{mean} {self.name}", self.logarithmic

    def describe(self, family: Family, value: float, outcomes: Sequence[str]) -> str:
        """As `Conditional.describe`."""
        return f"a difference of {value:g}"


class Ratio(Difference):
    """The logarithm of each arm's mean response over the first arm's."""

    name, pattern, logarithmic = "ratio", "log({} / {})", True

    def scale(self, means: Floats) -> Floats:
        return np.log(np.where(means > 0, means, np.nan))

    def slopes(self, means: Floats) -> Floats:
        return 1 / means

    def hypothesis(self, values: Floats) -> tuple[Floats, Floats]:
        return np.exp(values), np.zeros(values.shape)

    def describe(self, family: Family, value: float, outcomes: Sequence[str]) -> str:
        return f"a ratio of {math.exp(min(value, 700)):.3g}"


ESTIMANDS: dict[str, Conditional | Difference] = {
    "conditional": Conditional(),
    "difference": Difference(),
    "ratio": Ratio(),
}
