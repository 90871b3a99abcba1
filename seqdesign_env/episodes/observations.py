"""The forms of observation."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gymnasium import spaces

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


FORMS = {
    "history": Form(history_space, TrialState.history),
    "summary": Form(summary_space, lambda state, trials: summarise(state)[trials]),
    "balance": Form(balance_space, lambda state, trials: observe_balance(state)[trials]),
    "prognosis": Form(
        prognosis_space, lambda state, trials: observe_prognosis(state)[trials], columns_of
    ),
}
