"""The Gymnasium environment: a batch of one trial."""

import copy
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded

from seqdesign_env.common import checks
from seqdesign_env.common.streams import FORK, Streams
from seqdesign_env.episodes.base import TrialEnvBase
from seqdesign_env.episodes.rendering import render
from seqdesign_env.scenario.history import UNSEEN
from seqdesign_env.scenario.scenario import ScenarioLike
from seqdesign_env.trial.draws import draw_sizes, draw_trials, with_truth
from seqdesign_env.trial.ledger import RESOLVED
from seqdesign_env.trial.simulator import Simulator


class SequentialTrialEnv(TrialEnvBase, gymnasium.Env[Any, Any]):
    """Subjects arrive one at a time, and each step gives one of them an arm.

    ## Action
    `action="arm"` (default): the arm's index in `protocol.arms`. `"coin"`: the same, with one more
    action for a fair coin. `"probabilities"`: a weight from 0 to 1 for each arm.

    ## Observation
    `observation="history"` (default) is the whole trial so far. What is not known yet is 0.

    | key          | shape           | meaning                                                  |
    |--------------|-----------------|----------------------------------------------------------|
    | `subject`    | scalar          | the arriving subject's index, from 0                     |
    | `covariates` | [n, covariates] | a labelled covariate is its level's index                |
    | `treatments` | [n]             | actions, or −1                                           |
    | `responses`  | [n]             | valid where `status` is 3                                |
    | `events`     | [n]             | for survival times only: 1 an event, 0 censored          |
    | `status`     | [n]             | 0 yet to arrive, 1 waiting, 2 pending, 3 observed, 4 lost |
    | `estimate`   | [terms]         | in the order of `protocol.terms`                         |

    `"summary"` and `"balance"` are flat float32 vectors whose length does not depend on n.

    ## Reward
    `reward="psi"` (default): −Ψ at the true coefficients. `"log"`: log(Ψ_even/Ψ)/m, against an
    even split of every subject. `"efficiency"`: (Ψ_bound/Ψ)^(1/m). `"loss"`: minus the
    subjects wasted. It is paid at the last step, or with `dense=True` as it changes. Each failure
    costs `failure_price`, and each step `guess_price` × (largest probability − 1/arms).

    ## Termination
    When enrolment closes, or when a stopping rule is met. An episode is never truncated.
    """

    metadata = {"render_modes": TrialEnvBase.RENDER_MODES, "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike = "paper-static",
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        self._configure(render_mode, {"scenario": scenario, **settings})
        self.observation_space = self._episodes.observation_space
        self.action_space = self._episodes.action_space
        space = self.action_space
        self._action = np.zeros((1, *(space.shape or ())), np.float64 if space.shape else np.int64)
        self._running = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start a trial, with its first n0 subjects enrolled by coordinate exchange."""
        self._check_options(options)
        super().reset(seed=None if seed is None else checks.whole("seed", seed, 0))
        self._episodes.start(Streams.draw(self.np_random))
        self._running = True
        return self._episodes.observe(0), self._episodes.info(0, None)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Give the arriving subject an arm."""
        episodes = self._episodes
        simulator = self._simulator("step")
        if not self._running:
            raise ResetNeeded("step() after the trial has ended; call reset() to start another")
        self._action[0] = episodes.actions.checked(action)
        ended, price = episodes.step(self._action)
        self._running = not ended
        reward = episodes.pay(simulator.ended).item() if ended or episodes.reward.dense else 0.0
        if not isinstance(price, float):
            reward -= price.item()
        info = episodes.info(0, simulator.ended if ended else None)
        return episodes.observe(0), reward, ended, False, info

    def history(self) -> dict[str, Any]:
        """The history observation, whichever form `step` returns. Planners need this one."""
        return self._simulator("history").state.history(0)

    def fork(self, seed: int | None = None) -> "SequentialTrialEnv":
        """A copy with the same past and truth, and a fresh future, pending responses included.

        A plain `deepcopy` also holds the real future, so a search that uses one can cheat.
        """
        old = self._simulator("fork")
        twin = copy.deepcopy(self)
        twin.np_random = checks.generator(seed, FORK)
        if self._running:
            ledger, past = old.state.ledger, old.draws
            streams = Streams.draw(twin.np_random)
            new = draw_trials(self.scenario, streams)
            new.sizes[:] = draw_sizes(self.protocol, streams, old.state.subject)
            seen = np.count_nonzero(ledger.status != UNSEEN)
            settled = ledger.tallies[0, RESOLVED]
            new.covariates[:, :seen] = past.covariates[:, :seen]
            new.gaps[:, :seen] = past.gaps[:, :seen]
            new.noise[:, :settled] = past.noise[:, :settled]
            new.frailties[:, :settled] = past.frailties[:, :settled]
            draws = with_truth(self.scenario, new._replace(initial=past.initial), past.truth)
            simulator = Simulator(self.protocol, draws, old.selection_bias)
            simulator.hidden.selected[:] = old.hidden.selected
            for subject in range(self.protocol.initial, old.state.subject):
                simulator.step(ledger.treatments[:, subject].copy())
            simulator.state.take_fit(old.state)
            twin._episodes.adopt(simulator, streams)
        return twin

    def render(self) -> Any:
        """The allocation, and Ψ at the current estimate, as text or as an image."""
        if self.render_mode is None:
            return None
        return render(self._simulator("render").state, self.render_mode)
