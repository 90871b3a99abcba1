"""The paper's pseudo-nonmyopic rule: Monte Carlo rollout."""

import math
from dataclasses import dataclass

import numpy as np

from planners.coins import Coin, CoinPlanner
from planners.lookahead import futures
from seqdesign_env import checks
from seqdesign_env.arrays import Floats, slices
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import kernel
from seqdesign_env.compiled.lanes import WIDTH, where
from seqdesign_env.model import criteria
from seqdesign_env.model.criteria import TIE, Criterion
from seqdesign_env.model.information import Family, add_row, weight
from seqdesign_env.state import TrialState
from seqdesign_env.streams import Streams

_STABLE = 1e3  # A row with more leverage than this is not added by a rank-one update.


@dataclass(frozen=True)
class Rollout(CoinPlanner):
    """An arm's value is the mean final Ψ over simulated completions of the trial.

    Each completion draws the remaining covariates and allocates them by the myopic argmin (the
    first arm on a tie), with the estimate frozen. All arms share the same draws.

    Args:
        trajectories: M, the number of completions.
        future: The law of the covariates: the protocol's "assumed" one, or the "empirical" one.
        coin: "greedy", "paper", or the probability of the best arm.
    """

    command = "rollout"

    trajectories: int = 100
    future: str = "assumed"
    coin: Coin = "greedy"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("trajectories", self.trajectories, 1, 1_000_000)
        checks.one_of("future", self.future, futures.FUTURES)

    def log_values(self, state: TrialState, streams: Streams) -> Floats:
        protocol, count = state.protocol, self.trajectories
        numbers = (protocol.subjects - state.subject) * len(protocol.terms)
        values = np.empty((len(state), len(protocol.arms)))
        for part in slices(len(state), count * numbers):
            trials, finals = state[part], []
            for chosen in slices(count, numbers):
                finals.append(
                    complete(
                        trials, futures.trajectories(trials, self.future, streams[part], chosen)
                    )
                )
            final = np.ascontiguousarray(np.concatenate(finals, axis=1).swapaxes(1, 2))
            top = final.max(axis=2)
            values[part] = top + np.log(np.exp(final - top[..., None]).mean(axis=2))
        return values


def complete(state: TrialState, covariates: Floats) -> Floats:
    """[B, M, arms] final log Ψ, for `covariates` [B, M, T, ·] that start with the arriving one."""
    protocol, ledger = state.protocol, state.ledger
    features, codes = protocol.model.features(covariates), protocol.model.coding.codes
    out = np.empty((*covariates.shape[:2], len(codes)))
    _complete(
        protocol.criterion,
        protocol.family,
        codes,
        ledger.information,
        ledger.estimate,
        features,
        out,
    )
    return out


@kernel
def _complete(
    criterion: Criterion,
    family: Family,
    codes: Floats,
    informations: Floats,
    betas: Floats,
    features: Floats,
    out: Floats,
) -> None:
    """Each lane is one trajectory with one first arm."""
    (trials, count, length, q), arms = features.shape, len(codes)
    gauge, information = criteria.new_gauge(criterion), lanes.matrix(q, q)
    beta, first_arm = lanes.vector(q), lanes.vector(1)
    subjects, rows, taken = lanes.matrix(length, q), lanes.matrix(arms, q), lanes.matrix(1, q)
    for trial in range(trials):
        lanes.copy(beta, betas[trial])
        for first in range(0, count * arms, WIDTH):
            lanes.copy(information, informations[trial])
            lanes.load(subjects, features[trial], first, arms)
            for lane in range(WIDTH):
                lanes.place(first_arm, 0, lane, (first + lane) % arms)
            for i in range(length):
                criteria.arm_rows(rows, subjects, i, codes)
                least, w = lanes.of(math.inf), lanes.of(0.0)
                for arm in range(arms):
                    w_arm = weight(family, rows, arm, beta)
                    if i:
                        ratio = criteria.try_row(criterion, gauge, rows, arm, w_arm)[0]
                    else:
                        ratio = abs(first_arm[0] - arm)
                    better = ratio < least * (1.0 - TIE)
                    least, w = where(better, ratio, least), where(better, w_arm, w)
                    for j in range(q):
                        taken[0, j] = where(better, rows[arm, j], taken[0, j])
                add_row(information, taken, 0, w)
                leverage = criteria.project(gauge, taken, 0, w)
                if 0 < i < length - 1 and not lanes.some(leverage > _STABLE):
                    criteria.downdate(gauge.covariance, gauge, w / (1.0 + leverage))
                    criteria.focus(criterion, gauge)
                else:
                    criteria.assess(criterion, gauge, information)
            final = criteria.log_psi(criterion, gauge)
            for lane in range(min(WIDTH, count * arms - first)):
                out[trial, (first + lane) // arms, (first + lane) % arms] = lanes.pick(final, lane)
