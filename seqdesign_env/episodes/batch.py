"""A batch of episodes: the work that the single and the vector environment share."""

from typing import Any, NamedTuple

import numpy as np

from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Array, Bools, Floats, exp_finite, put
from seqdesign_env.common.streams import COIN, Streams
from seqdesign_env.common.warn import warn
from seqdesign_env.episodes.actions import Actions
from seqdesign_env.episodes.extra_so_far import (
    CrossProducts,
    new_cross_products,
    projected_extra_subjects,
)
from seqdesign_env.episodes.observations import FORMS
from seqdesign_env.episodes.shaping import Projection, new_projection, projected_loss
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.trial import forks
from seqdesign_env.trial.draws import draw_trials
from seqdesign_env.trial.imagining import believed_world, imagined_simulator
from seqdesign_env.trial.ledger import ALLOCATED, FAILURES
from seqdesign_env.trial.rewards import Reward
from seqdesign_env.trial.simulator import Simulator


class Account(NamedTuple):
    """What the environment keeps of each trial, beside the simulator."""

    paid: Floats  # [B] the value that dense rewards have paid so far
    tosses: (
        Floats  # [B, people + 1] the uniform behind each person's coin, or [B, 0] if there is none
    )


class Episodes:
    """Trials with their observations, rewards and info, all with a leading trial axis."""

    shown: Any = None
    """The observation that `observe` made last."""

    imagined = False
    """Whether the running trial is a fork whose truth was imagined."""

    replaced: Bools
    """[B] under limits, whether the last action was not allowed, and so became a fair toss."""

    def __init__(self, scenario: Scenario, observation: str, action: str, reward: Reward) -> None:
        checks.one_of("observation", observation, FORMS)
        self.scenario = scenario
        self.observation = observation
        protocol = self.scenario.protocol
        if protocol.initial == protocol.subjects:
            raise ValueError("initial (n0) equals subjects, which leaves no step; lower it")
        self.actions = Actions.of(action, protocol)
        self.reward = reward
        self.reward.check(protocol)
        if self.scenario.truth.selection_bias and action == "arm":
            warn(
                'with action="arm" the recruiter foresees every arm, so the selection bias is the '
                'largest possible; give the coin with action="probabilities"'
            )
        FORMS[observation].check(protocol)
        self.observation_space = FORMS[observation].space(protocol)
        self.action_space = self.actions.space()
        self.simulator: Simulator
        self.projection: Projection | CrossProducts | None = None

    def start(self, streams: Streams, trials: Bools | None = None) -> None:
        """Begin a new trial for each stream: where the mask `trials` is True, or everywhere."""
        scenario, self.imagined = self.scenario, False
        draws = draw_trials(scenario, streams)
        fresh = Simulator(scenario.protocol, draws, scenario.truth.selection_bias)
        paid = np.zeros(len(fresh))
        if self.reward.dense and not self.reward.projected:
            paid = self.reward.value(fresh)
        account, projection = Account(paid, self._tosses(streams)), self._new_projection(fresh)
        if trials is None or trials.all():
            self.simulator, self.account, self.projection = fresh, account, projection
            self.replaced = np.zeros(len(fresh), np.bool_)
            return
        if scenario.protocol.limits:
            self.replaced[trials] = False
        self.simulator[trials] = fresh
        put(self.account, trials, account)
        if self.projection is not None and projection is not None:
            put(self.projection, trials, projection)

    def fork(self, streams: Streams, imagined: bool) -> None:
        """Keep the one running trial's past, and draw its future anew, and perhaps its truth."""
        state, world = self.simulator.state, self.scenario
        if imagined:
            self.simulator, self.imagined = imagined_simulator(state, streams, 1), True
        else:
            world = believed_world(state.protocol) if self.imagined else world
            self.simulator = forks.fork(world, self.simulator, streams)
        self.account = self.account._replace(tosses=self._tosses(streams))
        self.projection = self._new_projection(self.simulator)
        if imagined:  # What was paid so far rests on the real truth, and must not show.
            self.pay(over=False)

    def step(self, actions: Array) -> tuple[bool, Floats | float]:
        """Take a checked action for each trial.

        Returns whether any trial is now over, and the guess price that each action costs.
        """
        simulator, price = self.simulator, self.reward.guess_price
        plain = not (price or simulator.selection_bias or simulator.protocol.limits)
        if self.actions.kind == "arm" and plain:
            return simulator.step(actions), 0.0
        coins = self.actions.coins(actions)
        if simulator.protocol.limits:
            coins, self.replaced = simulator.state.within_limits(coins)
        return simulator.toss(coins, self.account.tosses, price)

    def pay(self, over: bool) -> Floats:
        """[B] the rewards for the step just taken, before its guess price is taken off.

        `over` says whether any trial has ended.
        """
        simulator, reward = self.simulator, self.reward
        if reward.dense and not reward.projected:
            value = reward.value(simulator)
        else:
            if isinstance(self.projection, Projection):
                value = -projected_loss(self.projection, simulator)
            elif reward.projected:
                value = -projected_extra_subjects(self.projection, simulator)
            else:
                value = np.zeros(len(simulator))
            if reward.dense and reward.failure_price:
                value -= reward.for_failures(simulator)
            if over:
                ended = simulator.ended
                value[ended] = reward.value(simulator if ended.all() else simulator[ended])
        if not reward.dense:
            return value
        rewards = value - self.account.paid
        self.account.paid[:] = value
        return rewards

    def observe(self, trials: int | slice) -> Any:
        """The observation of one trial, or of a slice of them."""
        self.shown = FORMS[self.observation].observe(self.simulator.state, trials)
        return self.shown

    def info(self, trials: int | slice, ended: Bools | None) -> dict[str, Any]:
        """The info of one trial, or views for a slice. `psi` is 0 until a trial is `ended`."""
        simulator = self.simulator
        tallies = simulator.state.ledger.tallies
        one = isinstance(trials, int)
        read: Any = np.ndarray.item if one else np.ndarray.__getitem__
        info = {
            "subjects": read(tallies, (trials, ALLOCATED)),
            "failures": read(tallies, (trials, FAILURES)),
            "psi": 0.0 if one else np.zeros(len(tallies)),
            "stop": read(simulator.hidden.stop, trials),
        }
        if ended is not None:
            info["psi"] = read(ended * exp_finite(simulator.log_psi()), trials)
        if simulator.protocol.limits:
            # `Discrete.sample` takes a mask of this type.
            info["action_mask"] = self.masks()[trials].view(np.int8)
            info["action_replaced"] = read(self.replaced, trials)
        return info

    def masks(self) -> Bools:
        """[B, actions] the actions that are allowed now."""
        return self.actions.mask(self.simulator.state.action_mask)

    def _new_projection(self, simulator: Simulator) -> Projection | CrossProducts | None:
        """The running totals that the reward needs, if it needs any."""
        if not self.reward.projected:
            return None
        return (new_projection if self.reward.form == "loss" else new_cross_products)(simulator)

    def _tosses(self, streams: Streams) -> Floats:
        """The uniforms that toss each subject's coin.

        `compare` uses the same ones, so a rule's probabilities give the same trial there and here.
        """
        protocol = self.scenario.protocol
        if self.actions.kind == "arm" and not protocol.limits:
            return np.empty((len(streams), 0))
        return streams.child(COIN).uniform(protocol.people + 1)
