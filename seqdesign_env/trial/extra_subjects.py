"""Extra subjects: what an allocation costs the planned analysis, under the real truth.

A finished design's error needs no simulated responses:

1. Fit the analysis's model to the subjects' true means, in place of their responses. That fit's
   effect, less the target, is the bias that the design causes.
2. The variance is the sandwich g'H⁻¹(Σ v x x')H⁻¹g. Here x is a subject's model row, v the true
   variance of its score, H the fit's information and g the effect's gradient.
3. The error is bias² + variance.

The same fit with every subject split between the arms, in the planned ratio, gives the target and
the reference error. Then, for a trial of n subjects,

    extra subjects = n (error / reference − 1).

Under a limited supply, the ratio is the nearest that the supply allows at the trial's size. In a
trial that screens, the reference takes the first people who come, so a rule that chooses well has a
negative figure.
"""

from typing import Any, NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints, slices, take
from seqdesign_env.model.design.information import solve
from seqdesign_env.model.families.base import Family
from seqdesign_env.model.fitting.cox import number_strata
from seqdesign_env.model.fitting.expected import ExpectedFit, Kinds
from seqdesign_env.model.fitting.newton import FAINT
from seqdesign_env.model.fitting.wald import contrast
from seqdesign_env.scenario.estimands import Difference
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.draws import (
    Draws,
    enrolled,
    exposure_offsets,
    true_family,
    true_predictors,
)
from seqdesign_env.trial.hindsight import responders
from seqdesign_env.trial.simulator import Simulator

MOST = 100
"""The limit, in multiples of the trial's size. A design that cannot estimate an effect gets it."""

_SAME = 1e-13  # Shifts in η that differ by this share differ only by rounding.


def extra_subjects(simulator: Simulator) -> Floats:
    """[B] each trial's extra subjects for the primary contrast, over the subjects who have an arm.

    The result is always finite, and at most `MOST` times the number of those subjects.
    """
    split = Split(simulator.protocol, simulator.offered(), simulator.allocated)
    return split.extra_subjects(**simulator.decisions())[:, 0]


class _Subjects(NamedTuple):
    """S kinds of subject in each of B trials. Each kind is listed on A arms: all, or its own."""

    features: Floats  # [B, S, q] the covariates' part of the analysis's centred rows
    strata: Floats  # [B, S] the number of their stratum in Cox's analysis; 0 if it has no strata
    arms: Ints  # [B, S, 1] their own arms, or [1, 1, A] all the arms
    counts: Floats  # [B, S, A] how many of the kind respond on that arm; a split makes fractions
    eta: Floats  # [B, S, A] their true linear predictor there
    offsets: Floats  # [B, S, A] what their exposures add to it


class _Estimate(NamedTuple):
    """What the analysis of B trials is expected to give, for each of its m effects."""

    beta: Floats  # [B, q]
    effects: Floats  # [B, m]
    variances: Floats  # [B, m]


class Split:
    """Trials in which every subject is split between the arms: the reference for any allocation.

    Args:
        protocol: Gives the analysis, and the arms' planned shares.
        draws: The subjects and the truth of B trials; under a calendar, see `followed_until`.
        sizes: [B] how many subjects each trial enrolled. Those who drop out add no information.
    """

    def __init__(self, protocol: TrialProtocol, draws: Draws, sizes: Ints) -> None:
        self._protocol, self._draws, self._sizes = protocol, draws, sizes
        self._counted = responders(draws, sizes)
        self._reference = self._estimate(enrolled(draws), None, np.empty((len(sizes), 0)), None)

    def extra_subjects(self, arms: Ints, selected: Floats, people: Ints | None = None) -> Floats:
        """[B, m] the extra subjects that each contrast needs under this allocation.

        Args:
            arms: [B, n] each subject's arm.
            selected: [B, n] what a recruiter's choice of each subject added to η; or [B, 0].
            people: [B, n] which person each subject is, if the trials screen.
        """
        design = self._estimate(enrolled(self._draws, people), arms, selected, self._reference.beta)
        return self.implied_by(design.effects, design.variances)

    @np.errstate(all="ignore")
    def implied_by(self, estimates: Floats, variances: Floats | float = 0.0) -> Floats:
        """[B, m] the extra subjects that make up for the error of these estimates.

        For estimates from simulated responses, its mean over trials is a check on the formula.
        """
        reference = self._reference
        ratio = ((estimates - reference.effects) ** 2 + variances) / reference.variances
        # If even the split cannot estimate an effect, then no allocation wasted anything.
        hopeless = ~np.isfinite(reference.effects + reference.variances)
        ratio = np.where(hopeless | (reference.variances == 0), 1.0, ratio)
        extra: Floats = np.fmin(ratio - 1, MOST) * self._sizes[:, None].astype(np.float64)
        return extra

    def _estimate(
        self, draws: Draws, arms: Ints | None, selected: Floats, start: Floats | None
    ) -> _Estimate:
        """The analysis of this allocation, or with no `arms` that of the split."""
        protocol = self._protocol
        columns = max(len(protocol.terms), len(protocol.analysis.regression.terms.names))
        real, results = true_family(protocol, draws), []
        for part in slices(len(self._sizes), protocol.subjects * len(protocol.arms) * columns):
            subjects = self._subjects(
                draws, part, None if arms is None else arms[part], selected[part]
            )
            near = None if start is None else start[part]
            results.append(_analyse(protocol, real, subjects, near))
        return _Estimate(*map(np.concatenate, zip(*results, strict=True)))

    def _subjects(
        self, draws: Draws, part: slice, arms: Ints | None, selected: Floats
    ) -> _Subjects:
        """The subjects of some of the trials, on these `arms` or else split between all."""
        protocol, draws = self._protocol, take(draws, part)
        counts: Floats = self._counted[part, :, None].astype(np.float64)
        covariates, shifts = draws.covariates, draws.shifts
        if selected.size:
            shifts = selected[..., None] + (shifts if shifts.size else 0.0)
        pooled, offsets = None, np.zeros(1)
        if draws.exposures.size:
            offsets = exposure_offsets(protocol, draws)[..., None]
        elif not selected.size:  # A recruiter's choices make the subjects of a stratum differ.
            pooled = _pooled(protocol, covariates, shifts, counts[..., 0], arms)
            covariates, shifts, counts = pooled or (covariates, shifts, counts)
        if arms is None:
            limits = protocol.limits
            counts = counts * (
                limits.shares(self._sizes[part, None]) if limits else protocol.shares
            )
        every_arm = np.arange(len(protocol.arms))[None, None]
        listed = every_arm if pooled or arms is None else arms[..., None]

        regression, features = protocol.analysis.regression, protocol.problem.features(covariates)
        eta = true_predictors(protocol, draws._replace(shifts=shifts), features)
        if regression is not protocol.regression:
            features = regression.terms.features(covariates, regression.basis.origin)
        if counts.shape != eta.shape:
            eta = np.take_along_axis(eta, listed, axis=2)
        strata = np.zeros(eta.shape[:2])
        if protocol.analysis.strata:
            strata = number_strata(covariates[..., protocol.analysis.strata])
        return _Subjects(features, strata, listed, counts, eta, np.broadcast_to(offsets, eta.shape))


def _pooled(
    protocol: TrialProtocol, covariates: Floats, shifts: Floats, counts: Floats, arms: Ints | None
) -> tuple[Floats, Floats, Floats] | None:
    """Each stratum's covariates, shifts in η, and counts by arm: a quicker way to the same fit.

    It is None if the strata are many, or if the subjects of a stratum differ, as under a trend.
    """
    if protocol.strata * len(protocol.arms) >= protocol.subjects or protocol.family.by_subject:
        return None
    size, strata = len(counts), int(protocol.strata)
    trial, stratum = np.arange(size)[:, None], protocol.stratum_of(covariates)
    examples = np.zeros(size * strata, np.int64)  # An empty stratum has any subject, and no count.
    examples[stratum] = np.arange(counts.shape[1])
    chosen = trial, examples.reshape(size, strata)
    if shifts.size:
        if np.abs(shifts[trial, examples[stratum]] - shifts).max() > _SAME * np.abs(shifts).max():
            return None
        shifts = shifts[chosen]
    width = 1 if arms is None else len(protocol.arms)
    cells = stratum if arms is None else stratum * width + np.maximum(arms, 0)
    totals: Any = np.bincount(cells.ravel(), counts.ravel(), size * strata * width)
    return covariates[chosen], shifts, totals.reshape(size, strata, width)


@np.errstate(all="ignore")  # `Split.implied_by` deals with an effect that has no estimate.
def _analyse(
    protocol: TrialProtocol, real: Family, subjects: _Subjects, start: Floats | None
) -> _Estimate:
    """Fit the analysis's model to the means of the `real` family; find each effect's variance."""
    plan, family = protocol.analysis, protocol.family
    basis, codes = plan.regression.basis, plan.regression.terms.coding.codes
    size, kinds, listed = subjects.counts.shape
    rows = subjects.features[:, :, None] * codes.take(subjects.arms, axis=0)
    rows = rows.reshape(size, kinds * listed, -1)
    counts, eta, offsets = (
        x.reshape(size, -1) for x in (subjects.counts, subjects.eta, subjects.offsets)
    )
    places, strata = np.repeat(np.arange(kinds), listed), subjects.strata.repeat(listed, 1)
    arms = np.broadcast_to(subjects.arms, (len(subjects.arms), kinds, listed)).reshape(
        -1, kinds * listed
    )
    # A faint prior gives a vast variance, and not an error, to an effect with no information.
    prior = FAINT * family.neutral_weight * np.diag(basis.ridge)
    fit = family.expected_fit(
        real, Kinds(rows, counts, eta, offsets, places, arms, strata), prior, start
    )
    if plan.marginal:
        effects, gradients, direct = _standardise(protocol, plan.marginal, subjects, fit)
    else:
        gradients = basis.vectors(plan.contrasts)[None]
        effects, direct = contrast(gradients[0], fit.beta), np.zeros(1)
    directions = solve(fit.information + np.diag(prior), gradients)
    influences = directions @ fit.rows.swapaxes(1, 2) + direct  # [B, m, rows], of each row's score
    variances = np.sum(influences * (counts * fit.score_variances)[:, None] * influences, axis=2)
    return _Estimate(fit.beta, effects, variances + np.sum(directions * prior * directions, axis=2))


def _standardise(
    protocol: TrialProtocol, estimand: Difference, subjects: _Subjects, fit: ExpectedFit
) -> tuple[Floats, Floats, Floats]:
    """The marginal effects [B, m], their gradients in β, and their direct slopes in each score.

    As in `inference.marginal`, an arm's mean is the average of everybody's fitted mean on that arm,
    plus the average residual of the subjects who got it. The residuals give the direct slopes.
    """
    plan, family = protocol.analysis, protocol.family
    codes, size = plan.regression.terms.coding.codes, len(fit.beta)
    eta = (fit.beta[:, None] * codes) @ subjects.features.swapaxes(1, 2)  # [B, arms, S]
    on_arm = subjects.arms[:, None] == np.arange(len(codes))[:, None, None]  # [B, arms, S, A]
    within = subjects.counts[:, None] * on_arm
    within /= np.maximum(within.sum(axis=(2, 3), keepdims=True), 1e-300)
    everybody = subjects.counts.sum(axis=2) / subjects.counts.sum(axis=(1, 2))[:, None]
    excess = everybody[:, None] - within.sum(axis=3)
    within = within.reshape(size, len(codes), -1)
    means = np.sum(excess * family.mean(eta), axis=2) + np.sum(within * fit.means[:, None], axis=2)
    # The analysis needs responses on each arm that it compares.
    means[~within.any(axis=2)] = np.nan
    slopes = family.weights(eta) / family.score_slopes(eta)  # Of the means in η
    gradients = ((excess * slopes) @ subjects.features) * codes
    direct = np.nan_to_num(within / (subjects.counts.reshape(size, -1) * fit.score_slopes)[:, None])
    gradients, direct = (x * estimand.slopes(means)[..., None] for x in (gradients, direct))
    return (
        estimand.effects(means),
        gradients[:, 1:] - gradients[:, :1],
        direct[:, 1:] - direct[:, :1],
    )
