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
    """A model with its family, for trials of `subjects` who fall into `strata` kinds."""

    terms: Terms
    family: Family
    basis: Basis
    subjects: int
    strata: float

    @property
    def pooled(self) -> bool:
        """Whether subjects with equal rows are counted together."""
        return self.family.pools and self._kinds <= _MAX_POOLED

    def centred_rows(self, covariates: Floats, arms: Ints) -> Floats:
        """[..., q] the rows in the information of subjects who got these arms."""
        return self.terms.features(covariates, self.basis.origin) * self.terms.coding.codes[arms]

    def new_sample(self, trials: int) -> Sample:
        """An empty sample."""
        rows = min(self.subjects, self._kinds) if self.pooled else self.subjects
        return self.family.new_sample(trials, int(rows), len(self.terms.names))

    def sample_of(self, covariates: Floats, arms: Ints, responses: Floats) -> Sample:
        """The sample of B trials, from arrays [B, T, ...]. A missing response is NaN."""
        sample = self.new_sample(len(arms))
        rows = self.terms.rows_taken(covariates, arms)
        centred = np.pad(self.centred_rows(covariates, arms), ((0, 0), (0, 0), (0, 1)))
        collect(
            self.family.kernel, rows, centred, np.array(responses, order="C"), self.pooled, sample
        )
        return sample

    def update(self, sample: Sample, trials: Ints, beta: Floats, information: Floats) -> None:
        """Refit the running estimate of the listed trials, and renew their information at it."""
        self.family.update(self.basis, sample, trials, beta, information)

    def estimate(self, sample: Sample) -> Floats:
        """[B, q] the running estimate, from a cold start."""
        size, q = len(sample.cells), len(self.terms.names)
        beta = np.zeros((size, q))
        beta[:, 0] = self.family.kernel.neutral
        self.update(sample, np.arange(size), beta, np.zeros((size, q, q)))
        return beta

    @property
    def _kinds(self) -> float:
        return self.strata * len(self.terms.coding.codes)
