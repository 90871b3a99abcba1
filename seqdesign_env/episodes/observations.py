"""The forms of observation."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from seqdesign_env.common.arrays import Array, Floats
from seqdesign_env.episodes.balance import balance_space, observe_balance
from seqdesign_env.episodes.history import history_space
from seqdesign_env.episodes.prognosis import columns_of, observe_prognosis, prognosis_space
from seqdesign_env.episodes.summary import summarise, summary_space
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState


class Form(NamedTuple):
    """A form of observation.

    `space` gives its Gymnasium space. `observe` gives the observation of one trial in a batch, or
    the stacked observations of a slice of the trials. `check` raises ValueError for a protocol that
    the form cannot describe.
    """

    space: Callable[[TrialProtocol], spaces.Space[Any]]
    observe: Callable[[TrialState, int | slice], Any]
    check: Callable[[TrialProtocol], object] = lambda protocol: None


def _flat(
    own_space: Callable[[TrialProtocol], spaces.Box], own: Callable[[TrialState], Array]
) -> Form:
    """A form that is a vector. In a trial with limits, it ends with what is left of each option."""

    def space(protocol: TrialProtocol) -> spaces.Box:
        box = own_space(protocol)
        length = box.shape[0] + 2 * len(protocol.options) * bool(protocol.limits)
        return spaces.Box(box.low.min(), box.high.max(), (length,), np.float32)

    def observe(state: TrialState, trials: int | slice) -> Any:
        vectors, protocol = own(state), state.protocol
        if protocol.limits:
            vectors = np.concatenate([vectors, _what_is_left(state)], axis=1, dtype=np.float32)
        return vectors[trials]

    return Form(space, observe)


def _what_is_left(state: TrialState) -> Floats:
    """[B, 2 × options] each option's uses left: over the people to come, and on a log scale."""
    left, people = state.left, state.protocol.people
    to_come = np.maximum(people - state.arrivals, 1)[:, None]
    return np.concatenate([left / to_come, np.log1p(left) / math.log1p(people)], axis=1)


FORMS = {
    "history": Form(history_space, TrialState.history),
    "summary": _flat(summary_space, summarise),
    "balance": _flat(balance_space, observe_balance),
    "prognosis": _flat(prognosis_space, observe_prognosis)._replace(check=columns_of),
    "design": _flat(partial(summary_space, gains=False), partial(summarise, gains=False)),
}
