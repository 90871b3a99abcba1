"""The true coefficients that give the arms stated means, or put the true effects at a margin."""

from collections.abc import Callable

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.trial.enrolment import needs_rehearsal
from seqdesign_env.trial.true_effects import EndlessTrial, endless_trial, true_effects

_ROUNDS = 4  # Of solving for coefficients, and finding whom their trials enrol, in turn
_SETTLED = 0.01  # The rounds end after a change of this share of the first.
_ROUNDING = 1e-12  # A solved coefficient below this, in the family's unit, is zero.


def at_the_margin(scenario: Scenario) -> Floats:
    """[Q] the coefficients of a truth with equal arms, changed so that the null hypotheses hold.

    Where the hypotheses contradict each other, the earlier ones hold.
    """
    from scipy.optimize import least_squares

    protocol, truth, terms = scenario.protocol, scenario.truth, scenario.true_terms
    plan = protocol.analysis
    if plan.marginal and truth.spread.any():
        raise ValueError(
            "no one truth lies at a marginal estimand's margin while truth.spread draws the "
            "coefficients; remove it to measure the type I error"
        )
    free = np.setdiff1d(np.flatnonzero(terms.of_treatment), terms.of_covariates)

    def coefficients(shifts: Floats) -> Floats:
        beta = truth.coefficients.copy()
        beta[free] = shifts * protocol.family.unit
        beta[0] -= beta[free] @ terms.coding.codes[0, free]  # The control stays as it is.
        return beta

    def meeting(tested: list[int], near: Floats) -> Floats | None:
        def misses(shifts: Floats) -> Floats:
            effects = true_effects(scenario, coefficients(shifts)[None], near)[0]
            relative: Floats = np.nan_to_num((effects - plan.nulls) / plan.nulls[0], nan=1e6)
            return relative[tested]

        start = near[free] / protocol.family.unit
        found = least_squares(misses, start, xtol=1e-9, ftol=1e-14, gtol=1e-14)
        return coefficients(found.x) if np.abs(found.fun).max() <= 1e-7 else None

    def solved(near: Floats) -> Floats:
        if (beta := meeting(list(range(len(plan.nulls))), near)) is not None:
            return beta
        if (beta := meeting(held := [0], near)) is None:
            raise ValueError(
                "no effect of the arms reaches analysis.margin = "
                f"{protocol.spec.analysis.margin:g}; lower it"
            )
        for effect in range(1, len(plan.nulls)):
            if (with_this := meeting([*held, effect], near)) is not None:
                beta, held = with_this, [*held, effect]
        return beta

    return _settled(scenario, solved, truth.coefficients)


def with_means(scenario: Scenario, means: list[float]) -> Floats:
    """[Q] the truth's coefficients, with the intercept and the arms' changed to give `means`."""
    from scipy.optimize import brentq

    family, terms = scenario.protocol.family, scenario.true_terms
    free = np.setdiff1d(np.arange(len(terms.names)), terms.of_covariates)
    rest = scenario.truth.coefficients.copy()
    rest[free] = 0.0

    def shift(trial: EndlessTrial, eta: Floats, mean: float) -> float:
        """What must be added to one arm's predictors [S] to give it this mean."""
        centre, width = -float(trial.people.weights @ eta), family.unit

        def excess(x: float) -> float:
            return float(trial.means(eta + centre + x)) - mean

        while not excess(-width) < 0 < excess(width):
            if (width := 16 * width) > 1e300:
                raise ValueError(f"truth.means: no coefficients give {mean:g}; correct it")
        return centre + float(brentq(excess, -width, width, xtol=1e-15 * family.unit))

    def solved(near: Floats | None) -> Floats:
        trial = endless_trial(scenario, near)
        shifts = [shift(trial, *arm) for arm in zip(trial.predictors(rest), means, strict=True)]
        beta, codes = rest.copy(), terms.coding.codes[:, free]
        beta[free] = np.linalg.solve(codes, np.subtract(shifts, shifts[0]))
        beta[free[np.abs(beta[free] * codes).max(axis=0) < _ROUNDING * family.unit]] = 0.0
        beta[0] += shifts[0]
        return beta

    unstopped = solved(None)
    return _settled(scenario, solved, unstopped) if needs_rehearsal(scenario) else unstopped


def _settled(scenario: Scenario, solved: Callable[[Floats], Floats], beta: Floats) -> Floats:
    """Coefficients that are `solved` for the subjects whom trials with those same ones enrol."""
    changes = []
    for _ in range(_ROUNDS if needs_rehearsal(scenario) else 1):
        before, beta = beta, solved(beta)
        changes.append(np.abs(beta - before).max())
        if changes[-1] <= _SETTLED * changes[0]:
            break
    return beta
