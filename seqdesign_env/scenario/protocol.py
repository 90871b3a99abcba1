"""All that a trialist knows before the first subject arrives."""

import functools
import hashlib
import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from seqdesign_env.common.arrays import Bools, Floats
from seqdesign_env.common.streams import Streams
from seqdesign_env.model.problem import DesignProblem
from seqdesign_env.model.sample import Sample, collect
from seqdesign_env.scenario.build_criterion import build_criterion, contrast_matrix
from seqdesign_env.scenario.build_laws import build_marginals
from seqdesign_env.scenario.build_model import build_family, build_terms
from seqdesign_env.scenario.conduct import Schedule, Stopping
from seqdesign_env.scenario.history import lay_out, read_outcomes
from seqdesign_env.scenario.laws import Cohort, Law, stratified
from seqdesign_env.scenario.spec import ScenarioSpec
from seqdesign_env.scenario.variables import Arms, Covariate, read_covariates
from seqdesign_env.tables.table import as_table

_MAX_POOLED = 4096
_LAYOUT_SEED = 0  # Fixes the points that summarise a law. No simulated trial uses it.


class TrialProtocol:
    """The size, arms, covariates and their assumed law, terms, criterion and prior of a trial.

    Get one from `load_scenario(...).protocol`. It holds nothing of the truth, and never changes.

    Attributes:
        subjects: n, the planned number of subjects.
        initial: n0, the number allocated together by coordinate exchange.
        arms: The arms' names, in the order of the actions.
        covariates: Each covariate's `name`, `type` and `levels`.
        terms: The names of the model's columns, in the order of the estimate.
    """

    def __init__(self, spec: ScenarioSpec, population: Cohort | None = None) -> None:
        if spec.subjects is None:
            raise ValueError("subjects is missing; add the number of subjects in the trial")
        if spec.initial > spec.subjects:
            raise ValueError(
                f"initial (n0) is {spec.initial}, above subjects ({spec.subjects}); lower it"
            )
        self.spec, self._population = spec, population
        self.subjects, self.initial = spec.subjects, spec.initial
        self.factors = Arms(spec.arms)
        self.arms = self.factors.names
        self.covariates = tuple(Covariate.of(*item) for item in spec.covariates.items())
        self.model = build_terms(spec)
        self.terms = self.model.names
        self.law: Law = population or build_marginals(
            "", self.covariates, spec.covariates, spec.correlation, self.subjects
        )

        self.family = build_family(spec)
        criterion = build_criterion(spec.criterion, self.model, self._candidates())
        self.problem = DesignProblem(self.model, self.family, criterion)
        self.contrasts = contrast_matrix("analysis.contrasts", spec.analysis.contrasts, self.model)
        self.schedule = Schedule.of(spec, self.subjects)
        self.stopping = Stopping.of(spec, self.subjects)

        text = repr(spec).encode() + (population.rows.tobytes() if population else b"")
        self._key = hashlib.sha256(text).digest()

    def observe(
        self,
        covariates: Any,
        treatments: ArrayLike,
        responses: ArrayLike,
        *,
        lost: ArrayLike | None = None,
    ) -> dict[str, Any]:
        """The observation for a given history, with the estimate fitted to it.

        Args:
            covariates: A table, or a mapping of each covariate's name to its values for subjects
                1 to i. The rest of subject i's batch may follow.
            treatments: The actions taken for the first i − 1 subjects.
            responses: Their responses; NaN is a pending one.
            lost: True for each of them whose response will never come.
        """
        outcomes = read_outcomes(self.family, len(self.arms), treatments, responses, lost)
        history = lay_out(self.family, self.schedule, self.read_covariates(covariates), outcomes)
        rows = self.model.rows_taken(history["covariates"][: history["subject"]], outcomes.arms)
        sample = self.new_sample(1)
        with_spare = np.pad(rows, ((0, 0), (0, 1)))
        collect(with_spare[None], outcomes.responses[None].copy(), self.pooled, sample)
        q = len(self.terms)
        estimate = np.zeros((1, q))
        self.family.update(sample, np.zeros(1, np.int64), estimate, np.zeros((1, q, q)))
        return dict(sorted({**history, "estimate": estimate[0]}.items()))

    @property
    def sigma(self) -> float:
        """A normal response's σ, and otherwise 1."""
        return self.family.unit

    @property
    def pooled(self) -> bool:
        """Whether a fit pools the subjects with equal rows."""
        return self.family.pools and self.strata * len(self.arms) <= _MAX_POOLED

    def new_sample(self, trials: int) -> Sample:
        """An empty sample for this many trials."""
        rows = min(self.subjects, self.strata * len(self.arms)) if self.pooled else self.subjects
        return self.family.new_sample(trials, int(rows), len(self.terms))

    def read_covariates(self, data: Any, source: str = "covariates") -> Floats:
        """[rows, covariates] stored values from a table."""
        table = as_table(data, source, self.spec.table.reading, self.spec.covariates)
        return read_covariates(self.covariates, table)

    def typical_subjects(self, count: int) -> Floats:
        """[count, covariates] fixed points, spread evenly over the assumed law and the trial."""
        uniforms = stratified(Streams.of_replicates(_LAYOUT_SEED, 0, 1), count, self.law.width)
        return self.law.transform(uniforms[0], np.arange(count) * self.subjects // count)

    @functools.cached_property
    def column_moments(self) -> tuple[Floats, Floats]:
        """The mean and standard deviation of each column under the assumed law and a fair coin."""
        rows = self.model.rows(self.typical_subjects(1024)).reshape(-1, len(self.terms))
        mean = rows.mean(axis=0)
        deviation = rows.std(axis=0)
        mean[0] = 0.0
        return mean, np.where(deviation > 1e-12 * np.abs(mean), deviation, 1.0)

    @functools.cached_property
    def strata(self) -> float:
        """The number of distinct subjects: infinite if a covariate is continuous."""
        sizes = [float(len(item.levels)) for item in self.covariates]
        return math.prod(sizes) if all(sizes) else math.inf

    def tally_strata(self, covariates: Floats, counted: Bools) -> tuple[Floats, Floats]:
        """Pool the counted ones of [B, T, covariates] discrete subjects.

        Returns every stratum, [S, covariates], and the number of subjects in each, [B, S].
        """
        values = [item.values for item in self.covariates]
        size = int(self.strata)
        stratum = np.repeat(np.arange(len(covariates))[:, None], covariates.shape[1], axis=1)
        for k, item in enumerate(self.covariates):
            column = covariates[..., k]
            level = column.astype(np.int64) if item.labelled else column == values[k][1]
            stratum = stratum * len(values[k]) + level
        counts = np.bincount(stratum[counted], minlength=len(covariates) * size)
        points = np.array(list(itertools.product(*values)), np.float64)
        return points, counts.reshape(-1, size).astype(np.float64)

    def _candidates(self) -> Floats:
        if self.spec.criterion.type != "G":
            return np.empty((0, len(self.covariates)))
        if self.spec.criterion.candidates is not None:
            return self.read_covariates(self.spec.criterion.candidates, "criterion.candidates")
        support = self.law.support(np.arange(1), 256)
        return self.typical_subjects(32) if support is None else support.points

    def __repr__(self) -> str:
        return (
            f"TrialProtocol(subjects={self.subjects}, initial={self.initial}, arms={self.arms}, "
            f"terms={self.terms})"
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TrialProtocol) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        return TrialProtocol, (self.spec, self._population)  # A callback's address is not portable.

    def __deepcopy__(self, memo: object) -> "TrialProtocol":
        return self
