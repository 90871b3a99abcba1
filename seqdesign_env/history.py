"""The default observation, which is the whole state, and the way back from it to a state."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from seqdesign_env.arrays import Array, Floats
from seqdesign_env.compiled.jit import kernel
from seqdesign_env.ledger import (
    ALLOCATED,
    LOST,
    OBSERVED,
    PENDING,
    WAITING,
    Ledger,
    Rules,
    announce,
    enrol,
    fill_row,
    find_row,
    new_ledger,
    resolve,
    rules_of,
    update_estimates,
)
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.spec import MAX_VALUE
from seqdesign_env.scenario.table import as_table
from seqdesign_env.state import TrialState

_ARRAYS = ("covariates", "estimate", "responses", "status", "treatments")
_LARGEST = float(np.finfo(np.float32).max)


def history_space(protocol: TrialProtocol) -> spaces.Dict:
    n, low = protocol.subjects, 0.0 if protocol.family.logistic else -_LARGEST
    return spaces.Dict(
        covariates=spaces.Box(-MAX_VALUE, MAX_VALUE, (n, len(protocol.covariates)), np.float64),
        estimate=spaces.Box(-_LARGEST, _LARGEST, (len(protocol.terms),), np.float64),
        responses=spaces.Box(low, -low or 1.0, (n,), np.float64),
        status=spaces.Box(0, LOST, (n,), np.int8),
        subject=spaces.Discrete(n + 1),
        treatments=spaces.Box(-1, len(protocol.arms) - 1, (n,), np.int64),
    )


def history_of(ledger: Ledger, trials: int | slice) -> dict[str, Any]:
    """The observation of one trial, or of a slice of them. It shares no memory with the ledger."""
    subject = ledger.tallies[trials, ALLOCATED]
    return {
        "covariates": ledger.covariates[trials].copy(),
        "estimate": ledger.estimate[trials].copy(),
        "responses": ledger.responses[trials].copy(),
        "status": ledger.status[trials].copy(),
        "subject": subject if isinstance(trials, int) else subject.copy(),
        "treatments": ledger.treatments[trials].copy(),
    }


def state_of(protocol: TrialProtocol, observation: Any) -> TrialState:
    """The state behind one observation, or a batch of them."""
    if not isinstance(observation, Mapping) or not all(key in observation for key in _ARRAYS):
        raise ValueError(
            "a planner needs the history observation, from an environment with "
            'observation="history", from env.unwrapped.history() or from protocol.observe(...)'
        )
    batch = np.shape(observation["status"])[:-1]
    ledger = new_ledger(protocol, math.prod(batch))
    for key in _ARRAYS:
        value, target = np.asarray(observation[key]), getattr(ledger, key)
        if value.shape != batch + target.shape[1:]:
            raise ValueError(
                f"observation[{key!r}] has shape {value.shape}, but this protocol gives "
                f"{batch + target.shape[1:]}; bind the planner to the environment that it came from"
            )
        if not math.isfinite(value.sum()):
            raise ValueError(
                f"observation[{key!r}] holds NaN or infinity; use protocol.observe(...)"
            )
        target[...] = value.reshape(target.shape)
    if not _replay(rules_of(protocol), ledger, ledger.status.copy()):
        raise ValueError(
            "the observation's covariates, treatments and status do not fit this protocol; "
            "use protocol.observe(...)"
        )
    return TrialState(protocol, ledger)


@kernel
def _replay(rules: Rules, ledger: Ledger, status: Array) -> bool:
    """Rebuild the ledger's totals from its subjects. False if they make no sense."""
    row = np.empty(ledger.estimate.shape[1] + 1)
    for trial in range(len(status)):
        for i in range(status.shape[1]):
            if status[trial, i] < PENDING:
                continue
            arm = ledger.treatments[trial, i]
            if i != ledger.tallies[trial, ALLOCATED] or not 0 <= arm < len(rules.codes):
                return False
            fill_row(rules, ledger.covariates[trial], i, arm, row)
            room = ledger.rows.shape[1]
            if room and ledger.cells[trial] == room == find_row(ledger.rows[trial], room, row):
                return False  # More distinct rows than the covariates' levels allow.
            enrol(rules, ledger, trial, arm, row)
            if status[trial, i] > PENDING:
                y = ledger.responses[trial, i] if status[trial, i] == OBSERVED else math.nan
                resolve(rules, ledger, trial, i, row, y)
        announce(rules, ledger, trial)
    return True


def record(
    protocol: TrialProtocol,
    covariates: Any,
    treatments: ArrayLike,
    responses: ArrayLike,
    lost: ArrayLike | None = None,
) -> Ledger:
    """The ledger of one trial with this history, fitted to all its responses."""
    arms = _column(protocol, "treatments", treatments, len(protocol.arms))
    y = _column(protocol, "responses", responses, 2 if protocol.family.logistic else 0)
    gone = np.zeros(len(y)) if lost is None else _column(protocol, "lost", lost, 2)
    i, subjects = len(arms), protocol.read_covariates(covariates)
    if not len(arms) == len(y) == len(gone):
        raise ValueError(
            f"there are {i} treatments and {len(y)} responses"
            f"{'' if lost is None else f' and {len(gone)} entries of lost'}; give one of each for "
            "every earlier subject, with NaN for a pending response"
        )
    if max(i, len(subjects)) > protocol.subjects:
        raise ValueError(
            f"the history has {max(i, len(subjects))} subjects, but n is {protocol.subjects}"
        )
    if not protocol.covariates:
        subjects = np.empty((protocol.schedule.known[i], 0))
    if not i <= len(subjects) <= protocol.schedule.known[i]:
        raise ValueError(
            f"covariates has {len(subjects)} rows for {i} treatments; give {i + 1}: the earlier "
            "subjects and the arriving one, followed at most by the rest of its batch"
        )
    for k in np.flatnonzero((gone == 1) & ~np.isnan(y)):
        raise ValueError(f"subject {k + 1} is marked as lost but has a response; remove one")

    blank = history_of(new_ledger(protocol, 1), 0)
    blank["covariates"][: len(subjects)] = subjects
    blank["treatments"][:i], blank["responses"][:i] = arms, np.nan_to_num(y)
    blank["status"][: len(subjects)] = WAITING
    blank["status"][:i] = np.select([gone == 1, np.isnan(y)], [LOST, PENDING], OBSERVED)
    ledger = state_of(protocol, blank).ledger
    update_estimates(protocol, ledger, np.zeros(1, np.int64))
    return ledger


def _column(protocol: TrialProtocol, name: str, values: ArrayLike, levels: int) -> Floats:
    """A column of numbers, or of indices below `levels`. Only responses may be missing."""
    table, missing = as_table({name: values}, "history", protocol.spec.table), name == "responses"
    return table.codes(name, range(levels), missing) if levels else table.numbers(name, missing)
