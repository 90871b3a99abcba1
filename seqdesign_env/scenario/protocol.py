"""All that a trialist knows before the first subject arrives."""

import functools
import hashlib
import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from seqdesign_env.arrays import Bools, Floats
from seqdesign_env.model.estimate import Prior
from seqdesign_env.model.information import Family
from seqdesign_env.model.terms import INTERCEPT, Terms, expand
from seqdesign_env.scenario.build_criterion import build_criterion, contrast_matrix
from seqdesign_env.scenario.build_laws import build_marginals
from seqdesign_env.scenario.conduct import Schedule, Stopping
from seqdesign_env.scenario.laws import Cohort, Law, stratified
from seqdesign_env.scenario.spec import ScenarioSpec
from seqdesign_env.scenario.table import as_table
from seqdesign_env.scenario.variables import Arms, Covariate, check_labels, read_covariates
from seqdesign_env.streams import Streams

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

        response, prior = spec.response, spec.prior
        logistic = response.family == "logistic"
        if logistic and (
            response.sigma or response.threshold is not None or spec.analysis.estimate_sigma
        ):
            raise ValueError('sigma, threshold and estimate_sigma need response.family = "normal"')
        self.sigma = response.sigma or 1.0
        self.family = Family(logistic, self.sigma**-2)
        self.good_sign = 1.0 if response.good in (1, "high") else -1.0
        self.threshold = 0.5 if logistic else response.threshold
        self.prior = Prior(prior.slope_scale, prior.intercept_scale, prior.scaled)
        self.criterion = build_criterion(spec.criterion, self.model, self._candidates())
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
        from seqdesign_env.history import history_of, record  # It depends on this module.

        return history_of(record(self, covariates, treatments, responses, lost), 0)

    def read_covariates(self, data: Any, source: str = "covariates") -> Floats:
        """[rows, covariates] stored values from a table."""
        table = as_table(data, source, self.spec.table, self.spec.covariates)
        return read_covariates(self.covariates, table)

    def typical_subjects(self, count: int) -> Floats:
        """[count, covariates] fixed points, spread evenly over the assumed law and the trial."""
        uniforms = stratified(Streams.of_replicates(_LAYOUT_SEED, 0, 1), count, self.law.width)
        return self.law.transform(uniforms[0], np.arange(count) * self.subjects // count)

    @functools.cached_property
    def column_moments(self) -> tuple[Floats, Floats]:
        """The mean and standard deviation of each column under the assumed law and a fair coin."""
        rows = self.model.rows(self.typical_subjects(1024)).reshape(-1, len(self.terms))
        mean, deviation = rows.mean(axis=0), rows.std(axis=0)
        mean[0] = 0.0
        return mean, np.where(deviation > 1e-12 * np.abs(mean), deviation, 1.0)

    @functools.cached_property
    def strata(self) -> float:
        """The number of distinct subjects: infinite if a covariate is continuous."""
        return math.prod(float(len(item.levels)) or math.inf for item in self.covariates)

    def tally_strata(self, covariates: Floats, counted: Bools) -> tuple[Floats, Floats]:
        """Pool the counted ones of [B, T, covariates] discrete subjects.

        Returns every stratum, [S, covariates], and the number of subjects in each, [B, S].
        """
        values, size = [item.values for item in self.covariates], int(self.strata)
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


def build_terms(spec: ScenarioSpec) -> Terms:
    """The model's columns: by default the covariates' main effects, then the arms' terms."""
    arms = Arms(spec.arms)
    names = [INTERCEPT, *arms.factors, *spec.covariates]
    check_labels("covariates, beside the arm factors and 'intercept'", names, len(names))
    covariates = [Covariate.of(*item) for item in spec.covariates.items()]
    variables = {item.name: item.parts(k) for k, item in enumerate(covariates)}
    terms = [*variables, *arms.terms()] if spec.terms is None else spec.terms
    return expand(terms, variables | arms.parts(spec.coding), len(arms.names))
