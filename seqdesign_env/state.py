"""What a planner sees: a batch of trials, all about to allocate the same subject."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seqdesign_env.arrays import Array, Floats, Ints, exp_finite, take
from seqdesign_env.ledger import ALLOCATED, OBSERVED, WAITING, Ledger
from seqdesign_env.model.criteria import Outlook, outlook
from seqdesign_env.scenario.protocol import TrialProtocol


@dataclass(frozen=True, eq=False)
class TrialState:
    """The state S_{i−1} of B trials. It has no path to the truth or to any future draw.

    `protocol` is the trials' protocol. `memory` is a planner's own, to save work between one
    subject and the next; it may be empty at any call.
    """

    protocol: TrialProtocol
    ledger: Ledger
    memory: dict[Any, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.ledger.tallies)

    def __getitem__(self, trials: Array | slice) -> "TrialState":
        return TrialState(self.protocol, take(self.ledger, trials))

    @property
    def subject(self) -> int:
        """The arriving subject's index from 0, which is the number of subjects before it."""
        return int(self.ledger.tallies[0, ALLOCATED])

    @property
    def waiting(self) -> int:
        """The number of subjects with known covariates and no arm: 1, or the rest of a batch."""
        start, stop = self.subject, self.protocol.schedule.known[self.subject]
        return int(np.count_nonzero(self.ledger.status[0, start:stop] == WAITING))

    @property
    def covariates(self) -> Floats:
        """[B, subject + waiting, covariates]. Entry `subject` is the arriving one."""
        return _frozen(self.ledger.covariates[:, : self.subject + self.waiting])

    @property
    def treatments(self) -> Ints:
        """[B, subject] actions."""
        return _frozen(self.ledger.treatments[:, : self.subject])

    @property
    def responses(self) -> Floats:
        """[B, subject] responses, NaN if pending or lost."""
        observed = self.ledger.status[:, : self.subject] == OBSERVED
        return np.where(observed, self.ledger.responses[:, : self.subject], np.nan)

    @property
    def estimate(self) -> Floats:
        """[B, terms]."""
        return _frozen(self.ledger.estimate)

    def rows(self) -> Floats:
        """[B, arms, terms] the arriving subject's model row under each arm."""
        return self.ledger.arriving[:, None, :] * self.protocol.model.coding.codes

    def predictors(self) -> Floats:
        """[B, arms] the arriving subject's x'β under each arm, at the estimate."""
        eta: Floats = np.sum(self.rows() * self.ledger.estimate[:, None, :], axis=2)
        return eta

    def psi(self) -> Floats:
        """[B, arms] Ψ at the estimate, with the arriving subject on each arm."""
        return exp_finite(self.outlook().log_values())

    def outlook(self, information: Floats | None = None) -> Outlook:
        """The same in the form that planners work with, optionally from other information."""
        protocol, ledger = self.protocol, self.ledger
        return outlook(
            protocol.criterion,
            protocol.family,
            ledger.information if information is None else information,
            ledger.estimate,
            ledger.arriving,
            protocol.model.coding.codes,
        )


def _frozen(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
