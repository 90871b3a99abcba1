"""Rebuilds the `TrialState` that a planner needs from the history observation."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.compiled.jit import kernel, routine, unchecked
from seqdesign_env.scenario.history import OBSERVED, PENDING
from seqdesign_env.scenario.limits import DECLINED
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.ledger import (
    ALLOCATED,
    LEFT,
    Ledger,
    Settings,
    enrol,
    fill_row,
    follow_up,
    new_ledger,
    set_arriving,
    settings_of,
)
from seqdesign_env.trial.screening import nobody_screened
from seqdesign_env.trial.state import TrialState

_SOUND, _NOT_FINITE, _UNFIT = range(3)


def state_of(protocol: TrialProtocol, observation: Any) -> TrialState:
    """The state behind one observation, or a batch of them."""
    status = observation.get("status") if isinstance(observation, Mapping) else None
    return Replay(protocol, np.shape(status)[:-1] if status is not None else ()).read(observation)


class Replay:
    """Turns history observations of one batch shape into states.

    It reuses its arrays, so each call of `read` overwrites the state that the last call returned.
    """

    def __init__(self, protocol: TrialProtocol, batch: tuple[int, ...] = ()) -> None:
        self._settings = settings_of(protocol)
        size = math.prod(batch)
        ledger, screened = new_ledger(protocol, size), nobody_screened(protocol, size)
        self._state = TrialState(protocol, ledger, screened=screened)
        self._targets = []
        for key, array in self._state.history_arrays().items():
            shape = batch + array.shape[1:]
            self._targets.append((key, array.reshape(shape), shape, array.dtype))

    def read(self, observation: Any) -> TrialState:
        """The state behind this observation, which is checked against the protocol."""
        state = self._state
        for key, target, shape, dtype in self._targets:
            try:
                value = observation[key]
            except (LookupError, TypeError, ValueError):
                refuse_step_result(observation)
                raise ValueError(
                    "this policy needs the history observation, from env.unwrapped.history() or "
                    "protocol.observe(...). To play from any other observation, bind the planner "
                    "to the environment that you step, outside all its wrappers"
                ) from None
            if not (type(value) is np.ndarray and value.dtype is dtype and value.shape == shape):
                _check(key, value, shape)
            target[...] = value
        if limits := state.protocol.limits:
            state.ledger.tallies[:, LEFT:] = limits.uses
            if state.protocol.screens:
                state.ledger.tallies[:, -1] -= _declined(observation, len(state))
        fault = _replay(self._settings, state.ledger)
        if fault == _NOT_FINITE:
            for key, _, shape, _ in self._targets:
                _check(key, observation[key], shape)
        if fault or (limits and state.ledger.tallies.min() < 0):
            raise ValueError(
                "the observation's covariates, treatments and status do not fit this protocol; "
                "use protocol.observe(...)"
            )
        state.memory.clear()
        return state


def _declined(observation: Any, size: int) -> Ints:
    """[B] how many people each trial has declined, by its observation."""
    counts = np.ravel(observation.get(DECLINED, []))
    if len(counts) != size or not np.all((counts >= 0) & (counts % 1 == 0)):
        raise ValueError(
            f"this trial screens, so observation[{DECLINED!r}] must count the people who were "
            "declined; use protocol.observe(...)"
        )
    return counts.astype(np.int64)


def refuse_step_result(observation: Any) -> None:
    """Refuse the whole tuple that `reset` or `step` returns, which ends with the info."""
    if isinstance(observation, tuple) and observation and isinstance(observation[-1], Mapping):
        raise ValueError(
            "this is the whole result of reset or step, and a policy takes only its first item; "
            "write obs, info = env.reset(), and then policy(obs)"
        ) from None


def _check(key: str, value: Any, shape: tuple[int, ...]) -> None:
    """Refuse an entry of the observation that has the wrong shape, or is not finite."""
    if np.shape(value) != shape:
        raise ValueError(
            f"observation[{key!r}] has shape {np.shape(value)}, but this protocol gives {shape}; "
            "bind the planner to the environment that it came from"
        )
    if np.ma.is_masked(value) or not math.isfinite(np.asarray(value).sum()):
        raise ValueError(
            f"observation[{key!r}] holds NaN, infinity or a mask; use protocol.observe(...)"
        )


@routine
def _total(values: Floats) -> float:
    total = 0.0
    for index in range(values.size):
        total += values.flat[index]
    return total


@unchecked
@kernel
def _replay(settings: Settings, ledger: Ledger) -> int:
    """Rebuild the ledger's totals by enrolling its subjects again. Returns a fault, or _SOUND."""
    if not math.isfinite(
        _total(ledger.covariates) + _total(ledger.responses) + _total(ledger.estimate)
    ):
        return _NOT_FINITE
    row = np.empty((2, ledger.estimate.shape[1] + 1))
    ledger.tallies[:, :LEFT] = 0
    ledger.information.fill(0.0)
    ledger.sample.counts.fill(0.0)
    ledger.sample.gram.fill(0.0)
    ledger.sample.rows.fill(0.0)
    ledger.sample.cells.fill(0)
    for trial in range(len(ledger.tallies)):
        for i in range(ledger.status.shape[1]):
            status = ledger.status[trial, i]
            if status < PENDING:
                continue
            arm = ledger.treatments[trial, i]
            if i != ledger.tallies[trial, ALLOCATED] or not 0 <= arm < len(settings.codes):
                return _UNFIT
            fill_row(settings, ledger.covariates[trial], i, arm, row)
            cell = enrol(settings, ledger, trial, arm, row)
            if cell < 0:  # More distinct rows than the covariates' levels allow
                return _UNFIT
            if status > PENDING:
                y = ledger.responses[trial, i]
                follow_up(settings, ledger, trial, i, row, cell, status != OBSERVED, y)
        set_arriving(settings, ledger, trial)
    return _SOUND
