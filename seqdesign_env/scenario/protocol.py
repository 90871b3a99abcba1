"""All that a trialist knows before the first subject arrives."""

import functools
import hashlib
import itertools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from seqdesign_env.common.arrays import Bools, Floats, Ints, take
from seqdesign_env.model.design.problem import DesignProblem
from seqdesign_env.scenario.analysis_plan import build_plan
from seqdesign_env.scenario.build_criterion import build_criterion
from seqdesign_env.scenario.build_laws import build_marginals
from seqdesign_env.scenario.build_model import build_family, build_regression, build_terms
from seqdesign_env.scenario.candidates import default_candidates
from seqdesign_env.scenario.conduct import Schedule, Stopping
from seqdesign_env.scenario.history import (
    WithoutCovariates,
    lay_out,
    lay_out_screened,
    read_outcomes,
)
from seqdesign_env.scenario.laws import Cohort, Law, typical_subjects
from seqdesign_env.scenario.limits import DECLINED, Limits
from seqdesign_env.scenario.moments import Moments
from seqdesign_env.scenario.spec import THINNING, ScenarioSpec
from seqdesign_env.scenario.truth import believed
from seqdesign_env.scenario.variables import Arms, count_strata, covariates_of, read_covariates
from seqdesign_env.tables.table import as_table

_ENOUGH_TO_JUDGE = 10  # Subjects, before their spread is compared with the assumed law's


class TrialProtocol:
    """All that a trialist knows before the first subject arrives, and so all that a planner may.

    That is the trial's size, arms, covariates and their assumed law, model, criterion and analysis.
    Get one from `load_scenario(...).protocol`. It holds nothing of the truth, and never changes.

    Attributes:
        subjects: n, the planned number of subjects.
        initial: n0, the number of subjects who are allocated together before the rule starts.
        arms: The arms' names, in the order of the actions.
        options: What may be done with an arriving person: the arms, and then "declined" if the
            scenario has `screened`.
        people: The most people who can arrive: `screened` if that is given, and otherwise n.
        ratio: The planned ratio of the arms' sizes, or None if they are to be equal.
        covariates: Each covariate's `name`, `type` and `levels`.
        terms: The names of the model's columns, in the order of the estimate.

    Example:
        >>> from seqdesign_env import load_scenario
        >>> protocol = load_scenario("paper-static").protocol
        >>> protocol.subjects, protocol.initial, protocol.arms
        (100, 10, ('control', 'treated'))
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
        self.screens, self.people = spec.screened is not None, spec.screened or spec.subjects
        self.options = self.arms + (DECLINED,) * self.screens
        self.ratio = self.factors.checked_ratio(spec.ratio)
        self.covariates = covariates_of(spec)
        self.model = build_terms(spec)
        self.terms = self.model.names
        self.law: Law = population or build_marginals(
            "", self.covariates, spec.covariates, spec.correlation, max(self.people, self.subjects)
        )

        self.family = build_family(spec)
        self.calendar = self.family.calendar
        self.family.check_kernel()
        self.limits = Limits.of(spec, self.shares, self.family)
        self.moments = Moments(self.law, len(self.covariates), self.people)
        self.regression = build_regression(spec, self.model, self.family, self.moments)
        basis = self.regression.basis
        ridge = basis.ridge * self.family.unit**-2
        criterion = build_criterion(spec.criterion, self.model, basis, ridge, self._candidates())
        criterion = criterion._replace(  # The kernels do not check the layout of these arrays.
            vectors=np.ascontiguousarray(criterion.vectors),
            ridge=np.ascontiguousarray(criterion.ridge),
        )
        self.problem = DesignProblem(self.model, self.family, basis, criterion)
        self.analysis = build_plan(spec, self.regression, self.moments)
        self.contrasts = self.analysis.contrasts
        self.neutral = self.problem.neutral(1)[0]
        self.schedule = Schedule.of(spec, self.subjects)
        self.stopping = Stopping.of(spec, self.subjects)
        self.belief = believed(spec, self.law)

        cohort = population.rows.tobytes() if population else b""
        self._key = hashlib.sha256(repr([spec, self.thins_refits]).encode() + cohort).digest()

    def observe(
        self,
        covariates: Any,
        treatments: ArrayLike,
        responses: ArrayLike,
        *,
        lost: ArrayLike | None = None,
        events: ArrayLike | None = None,
        exposures: ArrayLike | None = None,
        labels: bool | None = None,
    ) -> dict[str, Any]:
        """Build the observation of a trial of your own, for a planner to decide from.

        It is the state S_{i−1} of Tackney, Woods and Shpitser, section 3.

        Args:
            covariates: A table, or a mapping of each covariate's name to its values for subjects
                1 to i. The rest of subject i's batch may follow.
            treatments: The arms of the first i − 1 subjects, as actions or by their labels. If the
                trial screens, list everybody who came, with "declined" for those who got no arm.
            responses: Their responses; NaN is a pending one.
            lost: True for each of them whose response will never come.
            events: For survival times, 1 where the time is that of an event, and 0 if censored.
                A subject who is still being followed has the time so far, and 0.
            exposures: For counts with `response.exposure`, how long each subject was followed.
            labels: Whether `treatments` are labels. It matters only if those are whole numbers.

        Returns:
            The "history" observation, with the estimate fitted to every response that is in.

        Example:
            >>> from seqdesign_env import load_scenario
            >>> protocol = load_scenario("paper-static").protocol
            >>> obs = protocol.observe({"z": [1, -1, 1]}, treatments=[0, 1], responses=[0, 1])
            >>> int(obs["subject"]), obs["treatments"][:3].tolist()
            (2, [0, 1, -1])
        """
        actions = Arms({"treatment": self.options}).actions(treatments, labels)
        outcomes = read_outcomes(
            self.family, actions, responses, lost, {"events": events, "exposures": exposures}
        )
        known = self.family, self.schedule, self.read_subjects(covariates), outcomes
        if self.limits:
            self.limits.check_history(self.options, actions)
        if self.screens:
            history = lay_out_screened(*known, len(self.arms), self.people)
            outcomes = take(outcomes, actions < len(self.arms))
        else:
            history = lay_out(*known)
        allocated = history["covariates"][None, : history["subject"]]
        sample = self.regression.sample_of(allocated, outcomes.arms[None], outcomes.responses[None])
        estimate = self.regression.estimate(sample)
        history = dict(sorted({**history, "estimate": estimate[0]}.items()))
        if self.covariates:
            return history
        del history["covariates"]
        return WithoutCovariates(history)

    @property
    def shares(self) -> Floats:
        """[arms] each arm's planned share of the subjects. The shares sum to 1."""
        parts = np.array(self.ratio or [1.0] * len(self.arms))
        shares: Floats = parts / parts.sum()
        return shares

    @property
    def attainable_shares(self) -> Floats:
        """[arms] the shares nearest to the planned ones that the supply allows."""
        return self.limits.shares(self.subjects) if self.limits else self.shares

    @property
    def fits_read_every_row(self) -> bool:
        """Whether a fit reads every subject, so that it takes longer as the trial grows."""
        return self.family.weights_vary and not self.regression.pooled

    @property
    def thins_refits(self) -> bool:
        """Whether refits grow rarer as the trial goes on: the default if they would be slow."""
        large = self.subjects > THINNING[0]
        return large and self.fits_read_every_row and not self.spec.refit.given

    @property
    def has_own_analysis(self) -> bool:
        """Whether the final analysis is more than the contrasts of the design's model."""
        plan, settings = self.analysis, self.spec.analysis
        by_subject = bool(plan.marginal or plan.strata or settings.estimate_dispersion)
        by_subject |= self.family.by_arm and plan.estimates_variance
        return by_subject or plan.regression is not self.regression

    @property
    def sigma(self) -> float:
        """A normal response's σ, or the root mean square of the arms' own; and otherwise 1."""
        return self.family.unit

    def read_covariates(self, data: Any, source: str = "covariates") -> Floats:
        """[rows, covariates] a table's covariates as numbers. `source` names it in messages."""
        table = as_table(data, source, self.spec.table.reading, self.spec.covariates)
        return read_covariates(self.covariates, table)

    def read_subjects(self, data: Any) -> Floats:
        """[rows, covariates] a trial's subjects. It warns if they are far from the assumed law."""
        subjects = self.read_covariates(data)
        if len(subjects) >= _ENOUGH_TO_JUDGE:
            varies = np.ptp(subjects, axis=0) > 0
            self.warn_if_far(subjects.mean(axis=0), np.where(varies, subjects.var(axis=0), 0.0))
        return subjects

    def warn_if_far(self, means: Floats, variances: Floats) -> None:
        """Warn if a continuous covariate's real mean and variance are far from those assumed."""
        continuous = np.array([not item.levels for item in self.covariates], np.bool_)
        names = [item.name for item in self.covariates]
        self.moments.warn_if_far(names, means, np.where(continuous, variances, 0.0))

    def typical_subjects(self, count: int) -> Floats:
        """[count, covariates] fixed points, spread evenly over the assumed law and all who come."""
        return typical_subjects(self.law, self.people, count)

    @functools.cached_property
    def column_moments(self) -> tuple[Floats, Floats]:
        """The mean and SD of each centred column, under the assumed law and a fair coin."""
        features = self.problem.features(self.typical_subjects(1024))
        rows = self.problem.rows(features).reshape(-1, len(self.terms))
        mean = rows.mean(axis=0)
        deviation = rows.std(axis=0)
        mean[0] = 0.0
        return mean, np.where(deviation > 1e-12 * np.abs(mean), deviation, 1.0)

    @functools.cached_property
    def code_sizes(self) -> Floats:
        """[q] the largest number by which an arm multiplies each feature: 1, but for a dose."""
        return np.asarray(np.abs(self.model.coding.codes).max(axis=0))

    @functools.cached_property
    def strata(self) -> float:
        """The number of distinct subjects: infinite if a covariate is continuous."""
        return count_strata(self.covariates)

    def stratum_of(self, covariates: Floats) -> Ints:
        """[B, T] each subject's stratum, from discrete covariates [B, T, covariates].

        The strata are numbered on from one trial to the next, so no two trials share a number.
        """
        stratum = np.repeat(np.arange(len(covariates))[:, None], covariates.shape[1], axis=1)
        for k, item in enumerate(self.covariates):
            stratum = stratum * len(item.levels) + item.level_of(covariates[..., k])
        return stratum

    def tally_strata(self, covariates: Floats, counted: Bools) -> tuple[Floats, Floats]:
        """Count subjects with discrete covariates [B, T, covariates], where `counted` [B, T].

        Returns every stratum, [S, covariates], and the number of subjects in each, [B, S].
        """
        points = np.array(list(itertools.product(*(x.values for x in self.covariates))), np.float64)
        stratum = self.stratum_of(covariates)[counted]
        counts = np.bincount(stratum, minlength=len(covariates) * len(points))
        return points, counts.reshape(-1, len(points)).astype(np.float64)

    def _candidates(self) -> Floats:
        if self.spec.criterion.type != "G":
            return np.empty((0, len(self.covariates)))
        if self.spec.criterion.candidates is not None:
            return self.read_covariates(self.spec.criterion.candidates, "criterion.candidates")
        return default_candidates(self.law, self.model, self.people, self.typical_subjects(32))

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
