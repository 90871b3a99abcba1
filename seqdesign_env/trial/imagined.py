"""Imagined trials: what `TrialState.imagine` gives a planner to search on."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Array, Bools, Floats, put, take
from seqdesign_env.common.streams import COIN, PLANNER, Keys, Streams
from seqdesign_env.trial.imagining import believed_world, check_fits, imagined_simulator
from seqdesign_env.trial.rewards import Reward
from seqdesign_env.trial.simulator import Simulator
from seqdesign_env.trial.state import TrialState


class _Luck(NamedTuple):
    """What each imagined trial has beside the simulator."""

    tosses: Floats  # [R, people + 1] the uniform behind each person's coin
    keys: Keys  # [R, 2] of the streams for a planner that finishes it
    leads: Floats  # [R] Σ of the likeliest arm's lead over a fair coin, in the imagined steps


def imagine(state: TrialState, streams: Streams | int, copies: int, frozen: bool) -> "Imagined":
    """Do what `TrialState.imagine` says."""
    copies = checks.whole("copies", copies, 1)
    checks.flag("frozen", frozen)
    if not isinstance(streams, Streams):
        streams = Streams.draw(
            checks.generator(checks.whole("streams, if a seed,", streams, 0)), len(state)
        )
    if len(streams) != len(state):
        raise ValueError(f"there are {len(streams)} streams for {len(state)} trials; give one each")
    if frozen and (state.covariance is None or state.covariance.any()):
        state = state.at(state.estimate)
    simulator, own = imagined_simulator(state, streams, copies), streams.children(copies)
    if frozen:
        simulator.freeze()
    tosses = own.child(COIN).uniform(state.protocol.people + 1)
    return Imagined(simulator, _Luck(tosses, own.child(PLANNER).keys, np.zeros(len(own))))


class Imagined:
    """Trials that have a real past, and an imagined truth and future. `state.imagine` makes them.

    They run in the same simulator as real trials. Every array has a row for each of them.

    `imagined[rows]` copies some of them, with their coefficients and futures, and rows may repeat.
    So a tree can branch, and several actions can be tried against the very same future.

    Example:
        >>> import numpy as np
        >>> from planners import Myopic, Planner
        >>> class TryBoth(Planner):
        ...     def plan(self, state, streams):
        ...         imagined = state.imagine(streams, copies=8)
        ...         branches = imagined[np.repeat(np.arange(len(imagined)), 2)]
        ...         branches.step(np.tile([0, 1], len(imagined)))
        ...         branches.finish(Myopic())
        ...         values = branches.value("log").reshape(len(state), 8, 2).mean(axis=1)
        ...         return np.eye(2)[values.argmax(axis=1)]
        >>> policy = TryBoth().bind({"subjects": 4, "response": "normal"}, seed=0)
        >>> policy(policy.protocol.observe({}, [0, 0], [0.5, 1.5]))
        1
    """

    def __init__(self, simulator: Simulator, luck: _Luck) -> None:
        self._simulator, self._luck = simulator, luck

    def __len__(self) -> int:
        return len(self._simulator)

    def __getitem__(self, rows: Any) -> "Imagined":
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        check_fits(self._simulator.protocol, len(chosen))
        return Imagined(self._simulator[chosen], take(self._luck, chosen))

    def copy(self) -> "Imagined":
        """Copy all the trials, as `imagined[:]` does.

        Returns:
            Trials with the same coefficients and futures, which step apart from these.

        Example:
            >>> import gymnasium as gym
            >>> env = gym.make("seqdesign_env:seqdesign/Small-v0")
            >>> obs, info = env.reset(seed=0)
            >>> imagined = env.unwrapped.trial_state().imagine(0, copies=2)
            >>> twin = imagined.copy()
            >>> twin.step([0, 1])
            >>> imagined.state.subject, twin.state.subject
            (0, 1)
        """
        return self[:]

    __copy__ = copy

    @property
    def state(self) -> TrialState:
        """What a planner would see of these trials. It changes as they step."""
        return self._simulator.state

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the `coefficients`: the model's terms, then any that only the belief has."""
        return believed_world(self._simulator.protocol).true_terms.names

    @property
    def coefficients(self) -> Floats:
        """[trials, terms] the coefficients that each trial takes to be true."""
        return self._simulator.draws.truth.copy()

    @property
    def ended(self) -> Bools:
        """[trials] whether each trial is over."""
        return self._simulator.ended

    def step(self, actions: ArrayLike) -> None:
        """Give each trial's arriving person an option. A trial that is over stays as it is.

        Args:
            actions: An index into `protocol.options` for each trial, or one for all of them; or
                [trials, options] probabilities, as a planner gives. An option that is not allowed
                becomes a fair toss among those that are.

        Example:
            >>> import gymnasium as gym
            >>> env = gym.make("seqdesign_env:seqdesign/Screening-v0")
            >>> obs, info = env.reset(seed=0)
            >>> imagined = env.unwrapped.trial_state().imagine(0, copies=3)
            >>> imagined.step([0, 1, 2])  # The last is declined.
            >>> imagined.state.places.tolist()
            [59, 59, 60]
        """
        coins = self._coins(np.asarray(actions))
        if self.state.protocol.screens:  # A planner's running totals may hold a declined person.
            self.state.memory.clear()
        self._toss(self.state.within_limits(coins)[0] if self.state.protocol.limits else coins)

    def finish(self, planner: Any) -> None:
        """Play every trial to its end.

        Args:
            planner: The planner that takes the remaining decisions. It sees only `state`.

        Example:
            >>> import gymnasium as gym
            >>> from planners import Minimisation
            >>> env = gym.make("seqdesign_env:seqdesign/UncertainEnd-v0")
            >>> obs, info = env.reset(seed=0)
            >>> imagined = env.unwrapped.trial_state().imagine(0, copies=3)
            >>> imagined.finish(Minimisation())
            >>> imagined.ended.tolist()
            [True, True, True]
        """
        if isinstance(planner, type) or not hasattr(planner, "consult"):
            raise ValueError(f"finish takes a planner, such as Myopic(), not {planner!r:.60}")
        planner.check(self._simulator.protocol)
        self.state.memory.clear()  # It may be another planner's.
        rows, running, over = np.arange(len(self)), self, bool(self.ended.any())
        for step in itertools.count():
            if over:
                ended = running.ended
                if running is not self:
                    self._simulator[rows[ended]] = running._simulator[ended]
                    put(self._luck, rows[ended], take(running._luck, ended))
                if ended.all():
                    return
                rows, running = rows[~ended], running[~ended]
            streams = Streams(running._luck.keys).child(step)
            over = running._toss(planner.consult(running.state, streams))

    def value(
        self,
        reward: str = "psi",
        *,
        guess_price: float = 0.0,
        failure_price: float = 0.0,
        failures: str = "all",
    ) -> Floats:
        """Give the reward that each trial would get if it ended now, at its own coefficients.

        Args:
            reward: One of the environment's rewards. Higher is better, so "loss" gives minus the
                subjects wasted.
            guess_price: As in the environment, for the imagined steps. An option is priced as
                certain, and probabilities by their likeliest arm.
            failure_price: As in the environment, for all the trial's failures.
            failures: As in the environment: "all" or "avoidable".

        Returns:
            [trials] the rewards.

        Example:
            >>> import gymnasium as gym
            >>> from planners import Myopic
            >>> env = gym.make("seqdesign_env:seqdesign/Balance-v0")
            >>> obs, info = env.reset(seed=0)
            >>> imagined = env.unwrapped.trial_state().imagine(0, copies=3)
            >>> imagined.finish(Myopic())
            >>> imagined.value("efficiency").round(1).tolist()
            [1.0, 1.0, 1.0]
        """
        form = Reward(reward, False, failure_price, failures, guess_price)
        form.check(self._simulator.protocol)
        return form.value(self._simulator) - guess_price * self._luck.leads

    def _coins(self, actions: Array) -> Floats:
        """[trials, arms or options] the probabilities that the actions stand for, once checked."""
        protocol, size = self._simulator.protocol, len(self)
        count = len(protocol.options)
        if actions.shape in ((), (size,)) and actions.dtype.kind in "iub":
            if ((actions >= 0) & (actions < count)).all():
                return np.eye(count)[np.broadcast_to(actions.astype(np.int64), size)]
        elif actions.shape in ((size, len(protocol.arms)), (size, count)):
            coins = np.array(actions, np.float64, order="C")
            if (coins >= 0).all() and np.allclose(coins.sum(axis=1), 1):
                return coins
        raise ValueError(
            f"actions must be {size} whole numbers from 0 to {count - 1}, one for each imagined "
            f"trial, or {size} rows of {count} probabilities that sum to 1; not {actions!r:.80}"
        )

    def _toss(self, coins: Floats) -> bool:
        """Step by coins that keep within the limits, and say whether any trial is over."""
        coins = np.require(coins, np.float64, ["C", "W"])
        over, leads = self._simulator.toss(coins, self._luck.tosses, 1.0)
        self._luck.leads[:] += leads
        return over
