"""The way back from the history observation to a state."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from seqdesign_env.common.arrays import Array
from seqdesign_env.compiled.jit import kernel
from seqdesign_env.model.sample import find_row
from seqdesign_env.scenario.history import OBSERVED, PENDING
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.ledger import (
    ALLOCATED,
    RAW,
    Ledger,
    Settings,
    enrol,
    fill_row,
    follow_up,
    new_ledger,
    set_arriving,
    settings_of,
)
from seqdesign_env.trial.state import TrialState


def state_of(protocol: TrialProtocol, observation: Any) -> TrialState:
    """The state behind one observation, or a batch of them."""
    keys = ["estimate", "status", "treatments", *protocol.family.parts]
    if protocol.covariates:
        keys.append("covariates")
    if not isinstance(observation, Mapping) or not all(key in observation for key in keys):
        raise ValueError(
            "a planner needs the history observation, from an environment with "
            'observation="history", from env.unwrapped.history() or from protocol.observe(...)'
        )
    batch = np.shape(observation["status"])[:-1]
    state = TrialState(protocol, new_ledger(protocol, math.prod(batch)))
    for key, target in state.history_arrays().items():
        value = np.asarray(observation[key])
        if value.shape != batch + target.shape[1:]:
            raise ValueError(
                f"observation[{key!r}] has shape {value.shape}, but this protocol gives "
                f"{batch + target.shape[1:]}; bind the planner to the environment that it came from"
            )
        if np.ma.is_masked(observation[key]) or not math.isfinite(value.sum()):
            raise ValueError(
                f"observation[{key!r}] holds NaN, infinity or a mask; use protocol.observe(...)"
            )
        target[...] = value.reshape(target.shape)
    if not _replay(settings_of(protocol), state.ledger, state.ledger.status.copy()):
        raise ValueError(
            "the observation's covariates, treatments and status do not fit this protocol; "
            "use protocol.observe(...)"
        )
    return state


@kernel
def _replay(settings: Settings, ledger: Ledger, status: Array) -> bool:
    """Rebuild the ledger's totals from its subjects. False if they make no sense."""
    row = np.empty((2, ledger.estimate.shape[1] + 1))
    rows, cells = ledger.sample.rows, ledger.sample.cells
    room = rows.shape[1]
    for trial in range(len(status)):
        for i in range(status.shape[1]):
            if status[trial, i] < PENDING:
                continue
            arm = ledger.treatments[trial, i]
            if i != ledger.tallies[trial, ALLOCATED] or not 0 <= arm < len(settings.codes):
                return False
            fill_row(settings, ledger.covariates[trial], i, arm, row)
            if room and cells[trial] == room == find_row(rows[trial], room, row[RAW]):
                return False  # More distinct rows than the covariates' levels allow.
            enrol(settings, ledger, trial, arm, row)
            if status[trial, i] > PENDING:
                lost = status[trial, i] != OBSERVED
                follow_up(settings, ledger, trial, i, row, lost, ledger.responses[trial, i])
        set_arriving(settings, ledger, trial)
    return True
