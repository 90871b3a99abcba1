"""The "summary" observation: a float32 vector whose length does not depend on n.

In order, it holds: progress, i/n; the share of the subjects whose responses are pending; the
arriving subject's covariate columns; the estimate; the lower triangle of the information per
subject; each arm's gain, which is the share by which it would lower Ψ; and each arm's advantage
over the mean gain. Columns are standardised by the assumed law of the covariates.

The "design" observation stops before the gains, so it says nothing of which arm is best.
"""

import math

import numpy as np
from gymnasium import spaces

from seqdesign_env.common.arrays import Array, Floats, Ints
from seqdesign_env.compiled.jit import kernel
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.ledger import ALLOCATED, RESOLVED
from seqdesign_env.trial.state import TrialState

LIMIT = 10.0


def summary_space(protocol: TrialProtocol, gains: bool = True) -> spaces.Box:
    return spaces.Box(-LIMIT, LIMIT, (_length(protocol, gains),), np.float32)


def summarise(state: TrialState, gains: bool = True) -> Array:
    """[B, length] each trial's "summary" observation; without the `gains`, the "design" one."""
    protocol, ledger = state.protocol, state.fitted()
    out = np.empty((len(state), _length(protocol, gains)), np.float32)
    family = protocol.family
    _summarise(
        ledger.tallies,
        ledger.arriving * protocol.code_sizes if protocol.spec.doses else ledger.arriving,
        protocol.problem.basis.coefficients(ledger.estimate),
        ledger.information,
        state.outlook().ratios if gains else np.empty((len(state), 0)),
        protocol.model.of_covariates,
        *protocol.column_moments,
        (protocol.subjects, protocol.problem.degree),
        (family.kernel.neutral, family.neutral_weight, family.unit),
        out,
    )
    return out


def _length(protocol: TrialProtocol, gains: bool) -> int:
    q = len(protocol.terms)
    by_arm = 2 * len(protocol.arms) * gains
    return 2 + len(protocol.model.of_covariates) + q + q * (q + 1) // 2 + by_arm


@kernel
def _summarise(
    tallies: Ints,
    arriving: Floats,
    estimate: Floats,
    information: Floats,
    ratios: Floats,
    shown: Ints,
    mean: Floats,
    deviation: Floats,
    sizes: tuple[int, int],
    units: tuple[float, float, float],
    out: Array,
) -> None:
    (subjects, degree), (neutral, full_weight, sigma) = sizes, units
    q = len(mean)
    arms = ratios.shape[1]
    values = np.empty(out.shape[1])
    scales = 1.0 / deviation
    for trial in range(len(out)):
        count = tallies[trial, ALLOCATED]
        matrix = information[trial]
        values[0] = count / subjects
        values[1] = (count - tallies[trial, RESOLVED]) / max(count, 1)
        at = 2
        for j in shown:  # The intercept's feature is 1, or 0 when nobody arrives.
            values[at] = (arriving[trial, j] - mean[j] * arriving[trial, 0]) / deviation[j]
            at += 1

        values[at] = (estimate[trial, 0] - neutral) / sigma
        for j in range(1, q):
            values[at] += estimate[trial, j] * mean[j] / sigma
            values[at + j] = estimate[trial, j] * deviation[j] / sigma
        at += q

        share = 1.0 / matrix[0, 0] if matrix[0, 0] > 1e-300 else 0.0
        values[at] = matrix[0, 0] / (full_weight * max(count, 1))
        for j in range(1, q):
            for k in range(j + 1):
                moment = matrix[j, k] - mean[j] * matrix[k, 0] - mean[k] * matrix[j, 0]
                at += 1
                values[at] = (moment * share + mean[j] * mean[k]) * scales[j] * scales[k]
        at += 1

        average = 0.0
        for arm in range(arms):
            average += (1.0 - ratios[trial, arm]) / arms
        for arm in range(arms):
            gain = 1.0 - ratios[trial, arm]
            values[at + arm] = gain * (count + 1) / degree
            values[at + arms + arm] = (gain - average) / max(average, 1e-12) * math.sqrt(count + 1)
        for k in range(len(values)):
            out[trial, k] = min(max(values[k], -LIMIT), LIMIT)
