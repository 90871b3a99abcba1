"""The one trial loop. The environments and the studies all step this batch."""

import copy
import math
from typing import NamedTuple

import numpy as np

from seqdesign_env.arrays import Array, Bools, Floats, Ints, put, take
from seqdesign_env.compiled.jit import kernel, unchecked
from seqdesign_env.draws import Draws
from seqdesign_env.ledger import (
    ALLOCATED,
    FITTED,
    RESOLVED,
    RESPONDED,
    UNSEEN,
    WAITING,
    Ledger,
    Rules,
    add_outer,
    announce,
    enrol,
    fill_row,
    new_ledger,
    predictor,
    resolve,
    rules_of,
    update_estimates,
)
from seqdesign_env.model.criteria import score
from seqdesign_env.model.information import Family, scalar_weight
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.state import TrialState
from seqdesign_env.stopping import review


class Course(NamedTuple):
    """The hidden side of each trial as it goes."""

    outcomes: Floats  # [B, n], every allocated subject's response, before it is due
    due: Ints  # [B, n + 1]
    information: Floats  # [B, q, q], at the truth, of those who respond
    size: Ints  # [B], n or the size at which the trial stopped
    looks: Ints  # [B], the number of interim looks taken
    stop: Ints  # [B], an index into `stopping.REASONS`


class Simulator:
    """A batch of trials, from the enrolled initial design to subject n, or to `subjects`."""

    def __init__(self, protocol: TrialProtocol, draws: Draws, subjects: int | None = None) -> None:
        size, q = draws.coefficients.shape
        schedule, n = protocol.schedule, protocol.subjects
        due = np.tile(schedule.due, (size, 1))
        if schedule.arrival_rate:
            due[:] = [schedule.due_at(np.cumsum(gaps)) for gaps in draws.gaps]
        draws = Draws._make(np.require(array, requirements=["C", "W"]) for array in draws)
        self.protocol, self.draws, self._rules = protocol, draws, rules_of(protocol)
        self.state = TrialState(protocol, new_ledger(protocol, size))
        self.course = Course(
            outcomes=np.zeros((size, n)),
            due=due,
            information=np.zeros((size, q, q)),
            size=np.full(size, subjects or n, np.int64),
            looks=np.zeros(size, np.int64),
            stop=np.zeros(size, np.int64),
        )
        self._stale = np.empty(size, np.int64)
        self._advance(draws.initial)

    def __len__(self) -> int:
        return len(self.course.size)

    def __getitem__(self, trials: Array) -> "Simulator":
        """A copy of the chosen trials."""
        part = copy.copy(self)
        part.draws, part.course = take(self.draws, trials), take(self.course, trials)
        part.state, part._stale = self.state[trials], self._stale[trials]
        return part

    def __setitem__(self, trials: Array, other: "Simulator") -> None:
        put(self.draws, trials, other.draws)
        put(self.course, trials, other.course)
        put(self.state.ledger, trials, other.state.ledger)

    @property
    def allocated(self) -> Ints:
        """[B] subjects who have an arm."""
        return self.state.ledger.tallies[:, ALLOCATED]

    @property
    def ended(self) -> Bools:
        """[B] whether the trial is over. Its pending responses have then come in."""
        ended: Bools = self.allocated == self.course.size
        return ended

    def log_psi(self, trials: slice = slice(None)) -> Floats:
        """[B] log Ψ of the design so far, at the true coefficients."""
        return score(self.protocol.criterion, self.course.information[trials])

    def step(self, actions: Ints) -> bool:
        """Give each running trial's arriving subject its arm, and say whether any trial is over.

        `actions` is [B], and is trusted to be in range.
        """
        over = self._advance(np.ascontiguousarray(actions, np.int64)[:, None])
        return (self.protocol.stopping is not None and self._stop()) or over

    def _stop(self) -> bool:
        course, ledger = self.course, self.state.ledger
        stopping = review(self.protocol, ledger, ~self.ended, course.looks, course.stop)
        if not stopping.any():
            return False
        course.size[stopping] = self.allocated[stopping]
        turned_away = (ledger.status == WAITING) & stopping[:, None]
        ledger.status[turned_away], ledger.covariates[turned_away] = UNSEEN, 0.0
        return self._advance(np.empty((len(self), 0), np.int64))

    def _advance(self, actions: Ints) -> bool:
        ledger, stale = self.state.ledger, self._stale
        count, over = _advance(self._rules, ledger, self.draws, self.course, actions, stale)
        if count:
            update_estimates(self.protocol, ledger, stale[:count])
        return over


@unchecked
@kernel
def _advance(
    rules: Rules, ledger: Ledger, draws: Draws, course: Course, actions: Ints, stale: Ints
) -> tuple[int, bool]:
    """Allocate `actions` [B, T], then enter what has become known.

    Lists the trials to refit in `stale`. Returns their number, and whether any trial is over.
    """
    coefficients, covariates, noise = draws.coefficients, draws.covariates, draws.noise
    outcomes, due, information, size = course.outcomes, course.due, course.information, course.size
    family, tallies = Family(rules.logistic, rules.precision), ledger.tallies
    row, count, any_over = np.empty(coefficients.shape[1] + 1), 0, False
    for trial in range(len(size)):
        for k in range(min(actions.shape[1], size[trial] - tallies[trial, ALLOCATED])):
            i = tallies[trial, ALLOCATED]
            fill_row(rules, covariates[trial], i, actions[trial, k], row)
            enrol(rules, ledger, trial, actions[trial, k], row)
            eta = predictor(row, coefficients[trial])
            outcomes[trial, i] = eta + noise[trial, i]
            if not math.isnan(noise[trial, i]):
                add_outer(information[trial], row, scalar_weight(family, eta))
                if rules.logistic:
                    outcomes[trial, i] = noise[trial, i] < 1.0 / (1.0 + math.exp(-eta))

        allocated = tallies[trial, ALLOCATED]
        over = allocated == size[trial]
        any_over |= over
        for i in range(tallies[trial, RESOLVED], allocated if over else due[trial, allocated]):
            fill_row(rules, covariates[trial], i, ledger.treatments[trial, i], row)
            resolve(rules, ledger, trial, i, row, outcomes[trial, i])
        for i in range(
            max(allocated - actions.shape[1], 0), min(rules.known[allocated], size[trial])
        ):
            if i >= allocated:
                ledger.status[trial, i] = WAITING
            for k in range(covariates.shape[2]):
                ledger.covariates[trial, i, k] = covariates[trial, i, k]
        announce(rules, ledger, trial)

        fitted = tallies[trial, FITTED]
        needed = 1 if over or not fitted else max(rules.refit_every, fitted * rules.refit_growth)
        if tallies[trial, RESPONDED] - fitted >= needed:
            tallies[trial, FITTED] = tallies[trial, RESPONDED]
            stale[count] = trial
            count += 1
    return count, any_over
