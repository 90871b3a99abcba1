"""The re-randomisation test of any constant effect, and the interval of those that it keeps.

If an arm adds δ to everybody's response, then taking δ off those who got it leaves responses that
do not depend on the arm. The usual test of those is a test of δ. Under a rule that reads no
response, one set of re-randomisations serves for every δ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planners.studies.running.execution import cut
from seqdesign_env.common.arrays import Array, Floats
from seqdesign_env.inference.analysis import analyse
from seqdesign_env.inference.marginal import Subjects
from seqdesign_env.scenario.contrasts import arm_weights, side_of_control
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState

TIE = 1e-7
"""Statistics that differ by less than this count as equal."""


def obstacle(protocol: TrialProtocol) -> str | None:
    """What this protocol lacks for such a test, apart from a rule that reads no response."""
    plan = protocol.analysis
    if not protocol.family.has_scale or (plan.marginal and plan.marginal.logarithmic):
        return "a normal response, compared by a difference"
    if protocol.spec.doses:
        return "arms that are labels, and not doses"
    if protocol.stopping:
        return "a trial with no stopping rule, since that reads the responses"
    if not side_of_control(plan.contrasts[0], plan.regression.terms, protocol.factors):
        return "a first contrast that compares with the control"
    return None


def reach(kept: Callable[[float], bool], start: float, step: float, halvings: int) -> float:
    """The end of the range of values that are `kept`, from `start` in the direction of `step`.

    It is infinite if a value at over a thousand steps is still kept.
    """
    near, far = 0.0, 1.0
    while kept(start + far * step):
        if far > 1000:
            return step * np.inf
        near, far = far, 2 * far
    for _ in range(halvings):
        middle = (near + far) / 2
        near, far = (middle, far) if kept(start + middle * step) else (near, middle)
    return start + (near + far) / 2 * step


@dataclass(frozen=True)
class ShiftTests:
    """Tests of the first contrast's value in a finished `trial`.

    `arms` [1 + R, subjects] are its real allocation, and then the re-randomised ones. With more
    than two arms, the differences that the contrast does not fix are held at their estimates.
    """

    trial: TrialState
    arms: Array

    def z(self, value: float) -> Floats:
        """[1 + R] each allocation's signed statistic against this value of the contrast."""
        trial, protocol = self.trial, self.trial.protocol
        fitted, direction = self._shifts
        responses = trial.responses[0] - (fitted + value * direction)[self.arms[0]]
        covariates, parts = trial.covariates[0, : trial.subject], []
        for batch in cut([range(len(self.arms))], protocol):
            subjects = Subjects(
                np.tile(covariates, (len(batch), 1, 1)),
                self.arms[batch].astype(np.int64),
                np.tile(responses[:, None], (len(batch), 1, 1)),
            )
            analysis = analyse(protocol, protocol.regression.sample_of(*subjects), subjects)
            parts.append(analysis.wald(np.zeros(1))[:, 0])
        return np.nan_to_num(np.concatenate(parts), nan=0.0)

    def interval(self) -> tuple[float, float]:
        """The values that are not rejected at alpha; if the test is one-sided, at half each way."""
        protocol, analysis = self.trial.protocol, self.trial.analysis()
        alpha, one_sided = protocol.spec.analysis.alpha, protocol.analysis.directions[0] != 0
        estimate, error = analysis.effects.item(0), analysis.errors.item(0)

        def end(side: float) -> float:
            def kept(value: float) -> bool:
                z = -side * self.z(value) if one_sided else np.abs(self.z(value))
                return bool(np.mean(z >= z[0] - TIE) > alpha / (1 + one_sided))

            return reach(kept, estimate, 2 * side * error, 11) if error < np.inf else side * np.inf

        return end(-1.0), end(1.0)

    @cached_property
    def _shifts(self) -> tuple[Floats, Floats]:
        """[arms] what each arm adds to a response if the contrast is 0, and per unit of it."""
        trial, protocol = self.trial, self.trial.protocol
        terms, seen = protocol.analysis.regression.terms, ~np.isnan(trial.responses[0])
        weights = arm_weights(protocol.analysis.contrasts[0], terms)
        direction = (weights > 0) / weights[weights > 0].sum()
        centred = protocol.analysis.regression.centred_rows(
            trial.covariates[0, : trial.subject], trial.treatments[0]
        )
        adjusters = centred[:, ~terms.of_treatment][:, 1:]  # The arms stand for the intercept.
        rows = np.column_stack([np.eye(len(weights))[trial.treatments[0]], adjusters])[seen]
        sizes = np.maximum(np.abs(rows).max(axis=0), 1e-300)
        means = np.linalg.lstsq(rows / sizes, trial.responses[0, seen])[0][: len(weights)]
        means -= means[0]
        return means - weights @ means * direction, direction
