"""The paper's pseudo-nonmyopic rule: Monte Carlo rollout."""

from dataclasses import dataclass

import numpy as np

from planners.core.coins import Coin, CoinPlanner
from planners.core.policy import Planner
from planners.lookahead import futures
from planners.myopic import Myopic
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats, slices
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState

_CACHED = 1 << 16  # Draw this many numbers at a time, so that they stay in the processor's cache.


@dataclass(frozen=True)
class Rollout(CoinPlanner):
    """Give each subject the arm that does best, on average, in simulated completions of the trial.

    A completion draws the covariates of all the remaining subjects, and gives each of them the
    myopic rule's arm (the first arm on a tie), with the estimate frozen. An arm's value is the mean
    final criterion Ψ, and all arms share the same draws. This is the pseudo-nonmyopic rule of
    Tackney, Woods and Shpitser, equations 19 to 27. Under limits a completion keeps within them.

    With `base` or `responses`, the completions are imagined trials (see `TrialState.imagine`),
    which also run any delays, looks and early close. They are much slower.

    Args:
        trajectories: M, the number of completions for each decision.
        future: The law of the future subjects' covariates: the one that the scenario has "assumed",
            or the "empirical" law of the subjects so far.
        coin: How the values become probabilities. "greedy" takes the arm with the least value.
            "paper" is the paper's coin, in proportion to 1/value (equation 9). A number is the
            probability of the best arm, and the other arms share the rest.
        base: The planner that completes each trial, in place of the myopic rule.
        responses: Let each completion draw its coefficients from what is believed now, draw its
            responses, and refit. An arm's value is then the geometric mean of the final Ψ, since
            the plain mean would follow the few draws under which any trial is poor.

    Example:
        With 97 subjects to come, the arms' values barely differ, so the paper's coin is fair.

        >>> from planners import Rollout
        >>> policy = Rollout(trajectories=20, coin="paper").bind("paper-static")
        >>> history = policy.protocol.observe({"z": [1, 1, 1]}, [0, 0], [1, 0])
        >>> policy.decide(history).probabilities.round(2)
        array([0.5, 0.5])
    """

    command = "rollout"

    trajectories: int = 100
    future: str = "assumed"
    coin: Coin = "greedy"
    base: Planner | None = None
    responses: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("trajectories", self.trajectories, 1, 1_000_000)
        checks.one_of("future", self.future, futures.FUTURES)
        checks.flag("responses", self.responses)
        if not isinstance(self.base, Planner | None):
            raise ValueError(f"base must be a Planner, such as Myopic(), not {self.base!r}")
        if (self.base or self.responses) and self.future != "assumed":
            raise ValueError("base and responses imagine the assumed law; leave out future")

    def check(self, protocol: TrialProtocol) -> None:
        super().check(protocol)
        futures.check_future(self.future, protocol)
        if self.base:
            self.base.check(protocol)

    def log_values(self, state: TrialState, streams: Streams) -> Floats:
        """[B, arms] the logarithm of the mean final Ψ over the completions (equations 24 to 26)."""
        protocol, imagines = state.protocol, bool(self.base or self.responses)
        values = np.empty((len(state), len(protocol.options)))
        complete = self._imagined_log_psi if imagines else self._final_log_psi
        size = max(protocol.people * len(protocol.terms) // 16, 1) if imagines else 1
        for part in slices(len(state), self.trajectories * values.shape[1] * size):
            final = complete(state[part], Streams(streams.keys[part]))
            top = final.max(axis=2)
            mean = top + np.log(np.exp(final - top[..., None]).mean(axis=2))
            values[part] = final.mean(axis=2) if self.responses else mean
        return values

    def _imagined_log_psi(self, state: TrialState, streams: Streams) -> Floats:
        """[B, options, M] the same as `_final_log_psi`, for any `base` and with any responses."""
        options = len(state.protocol.options)
        imagined = state.imagine(streams, self.trajectories, frozen=not self.responses)
        branches = imagined[np.repeat(np.arange(len(imagined)), options)]  # With the same futures
        branches.step(np.tile(np.arange(options), len(imagined)))
        branches.finish(self.base or Myopic())
        return np.log(-branches.value("psi")).reshape(len(state), -1, options).swapaxes(1, 2).copy()

    def _final_log_psi(self, state: TrialState, streams: Streams) -> Floats:
        """[B, arms, M] each completion's final log Ψ, by the first arm (equations 20 to 23)."""
        protocol, problem, subject = state.protocol, state.protocol.problem, state.subject
        seen, information, estimate = state.covariates, state.information, state.estimate
        declined, left = state.declined, state.left if protocol.limits else None
        numbers = (protocol.subjects - subject) * len(protocol.terms)
        final = np.empty((len(state), len(protocol.options), self.trajectories))
        for part in slices(len(state), self.trajectories * numbers, _CACHED):
            for chosen in slices(self.trajectories, numbers):
                covariates = futures.trajectories(
                    protocol, seen[part], subject, self.future, streams[part], chosen, declined
                )
                features, own = problem.features(covariates), None if left is None else left[part]
                completed = problem.complete(
                    information[part], estimate[part], features, subject, own
                )
                final[part, :, chosen] = completed.swapaxes(1, 2)
        return final
