"""The regression of a trial's responses on its terms."""

from dataclasses import dataclass

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.model.basis import Basis
from seqdesign_env.model.families.base import Family
from seqdesign_env.model.fitting.sample import Sample, collect
from seqdesign_env.model.terms import Terms

_MAX_POOLED = 4096


@dataclass(frozen=True, eq=False)
class Regression:
    """A model and its response family, which together keep a trial's running estimate.

    `subjects` is the trial's planned size. `strata` is the number of distinct combinations of
    covariate values, which is infinite if a covariate is continuous.
    """

    terms: Terms
    family: Family
    basis: Basis
    subjects: int
    strata: float

    @property
    def pooled(self) -> bool:
        """Whether subjects with equal model rows share one row of the sample, to speed up fits."""
        return self.family.pools and self._kinds <= _MAX_POOLED

    def centred_rows(self, covariates: Floats, arms: Ints) -> Floats:
        """[..., q] the model rows of subjects who got these `arms`, with centred covariates."""
        return self.terms.features(covariates, self.basis.origin) * self.terms.coding.codes[arms]

    def new_sample(self, trials: int) -> Sample:
        """An empty sample for this many trials, with room for all their subjects."""
        rows = min(self.subjects, self._kinds) if self.pooled else self.subjects
        return self.family.new_sample(trials, int(rows), len(self.terms.names))

    def sample_of(self, covariates: Floats, arms: Ints, responses: Floats) -> Sample:
        """The sample of B trials of T subjects each, whose arrays are [B, T, ...].

        A subject whose response is NaN is left out.
        """
        sample = self.new_sample(len(arms))
        rows = self.terms.rows_taken(covariates, arms)
        centred = np.pad(self.centred_rows(covariates, arms), ((0, 0), (0, 0), (0, 1)))
        arms, responses = np.array(arms, np.int64, order="C"), np.array(responses, order="C")
        collect(self.family.kernel, rows, centred, arms, responses, self.pooled, sample)
        return sample

    def update(self, sample: Sample, trials: Ints, beta: Floats, information: Floats) -> None:
        """Refit the running estimate of the listed trials, and renew their information at it."""
        self.family.update(self.basis, sample, trials, beta, information)

    def estimate(self, sample: Sample) -> Floats:
        """[B, q] the running estimate for this sample, fitted from a β of no effects."""
        size, q = len(sample.cells), len(self.terms.names)
        beta = np.zeros((size, q))
        beta[:, 0] = self.family.kernel.neutral
        self.update(sample, np.arange(size), beta, np.zeros((size, q, q)))
        return beta

    @property
    def _kinds(self) -> float:
        return self.strata * len(self.terms.coding.codes)
