"""The one trial loop, Algorithm 1 of Tackney, Woods and Shpitser, for a batch of trials at once.

The environments and the studies all step it.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Array, Bools, Floats, Ints, put, take
from seqdesign_env.compiled.jit import helper, kernel, unchecked
from seqdesign_env.compiled.lanes import prefetch
from seqdesign_env.inference.result import Analysis
from seqdesign_env.model.design.information import add_outer
from seqdesign_env.model.fitting.newton import summed
from seqdesign_env.model.response import deviate_on, exposed, respond, scalar_weight
from seqdesign_env.scenario.history import OBSERVED, PENDING, UNSEEN, WAITING
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.clock import Clocks, followed_until, new_clocks, pass_time
from seqdesign_env.trial.draws import Draws, enrolled, exposure_offsets, regrets, true_predictors
from seqdesign_env.trial.ledger import (
    ALLOCATED,
    CENTRED,
    FITTED,
    RESOLVED,
    RESPONDED,
    STALE,
    Ledger,
    Settings,
    enrol,
    fill_row,
    follow_up,
    new_ledger,
    predictor,
    set_arriving,
    settings_of,
)
from seqdesign_env.trial.resuming import looks_taken, present_time
from seqdesign_env.trial.screening import Door, People, nobody_screened, screen, skip
from seqdesign_env.trial.state import TrialState
from seqdesign_env.trial.stopping import rejections, review
from seqdesign_env.trial.tossing import toss_at_a_price


class HiddenState(NamedTuple):
    """What the simulator keeps of each running trial, out of the planners' sight."""

    outcomes: Floats  # [B, n, parts], every allocated subject's response, before it is due
    due: Ints  # [B, n + 1] if arrivals are random; otherwise [B, 0], and the protocol's holds
    information: Floats  # [B, q, q], at the truth, of those who respond
    size: Ints  # [B], the size at which it closes, or at which it stopped
    selected: Floats  # [B, n] what the recruiter's choice of subject added to η; or [B, 0]
    looks: Ints  # [B, looks], the responses seen at each: 0 if it was skipped, −1 until it is due
    avoidable: Floats  # [B], the avoidable failures, once there are `regrets` to add up
    regrets: Floats  # [B, n, arms] what each subject would add to those; [B, 0, 0] until needed
    stop: Ints  # [B], an index into `stopping.REASONS`
    clocks: Clocks = Clocks(np.empty((0, 0)), np.empty((0, 0)))


class Simulator:
    """A batch of trials, from the enrolled initial design to their ends.

    Args:
        protocol: Their protocol.
        draws: Their random inputs.
        selection_bias: As in a scenario's truth.
        past: To start from trials that have begun, their state. The simulator takes it over, so
            it must be a copy. `draws` must agree with all that it shows.
        selected: [B, n] what a recruiter has done in that past, if one is biased.

    Attributes:
        draws: Those of the subjects. If the trials screen, the arriving person stands in the next
            place, and is replaced by the following one if declined.
        queue: Everybody who may come, if the trials screen.
    """

    queue: People | None = None

    def __init__(
        self,
        protocol: TrialProtocol,
        draws: Draws,
        selection_bias: float = 0.0,
        past: TrialState | None = None,
        selected: Floats | float = 0.0,
    ) -> None:
        size, q = draws.coefficients.shape
        schedule = protocol.schedule
        due = np.empty((size, 0), np.int64)
        if schedule.arrival_rate:
            due = np.array([schedule.due_at(np.cumsum(gaps)) for gaps in draws.gaps], np.int64)
        draws = Draws._make(x if x.flags.carray else x.copy() for x in draws)
        self.protocol = protocol
        self.draws = enrolled(draws, past.screened.people if past and past.screened else None)
        self.selection_bias = selection_bias
        self._settings = settings_of(protocol)
        self._scheduled = protocol.spec.refit.given
        ledger = new_ledger(protocol, size)
        self.state = TrialState(protocol, ledger, screened=nobody_screened(protocol, size))
        if screened := self.state.screened:
            self.queue = People(draws.covariates, draws.shifts, draws.exposures)
            ledger.tallies[:, -1] = draws.covariates.shape[1] - protocol.subjects
            came = min(draws.initial.shape[1] + 1, protocol.subjects)
            screened.covariates[:, :came] = draws.covariates[:, :came]
            screened.people[:, :came] = np.arange(came)
        fixed = draws.responses.size > 0
        looks = len(protocol.spec.stopping.looks)
        self.hidden = HiddenState(
            outcomes=draws.responses.copy() if fixed else np.zeros(ledger.responses.shape),
            due=due,
            information=np.zeros((size, q, q)),
            size=draws.sizes.copy(),
            selected=np.zeros((size, protocol.subjects if selection_bias else 0)),
            looks=np.full((size, looks), -1, np.int64),
            avoidable=np.zeros(size),
            regrets=np.empty((size, 0, 0)),
            stop=np.zeros(size, np.int64),
            clocks=new_clocks(protocol, draws),
        )
        if past is None:
            self._advance(draws.initial)
        else:
            self.hidden.selected[:] = selected
            self._resume(past)

    def _resume(self, past: TrialState) -> None:
        """Work out the hidden side of trials that have begun, and go on from their own record."""
        ledger, hidden = past.ledger, self.hidden
        self._enter(ledger.treatments[:, : ledger.tallies[:, ALLOCATED].max()].copy(), fit=False)
        self.state = past
        del self._for_kernel
        hidden.looks[:] = looks_taken(past)
        if self.protocol.calendar:
            hidden.clocks.now[:, 0] = present_time(past)
            np.copyto(hidden.outcomes, past.recorded(), where=past.recorded()[..., 1:] > 0)
        else:  # Responses come in order from here on, starting with the first that is pending.
            ledger.tallies[:, RESOLVED] = np.cumprod(ledger.status > PENDING, axis=1).sum(axis=1)

    def freeze(self) -> None:
        """Never refit the estimate again while the trials run."""
        tallies = self.state.fitted().tallies
        tallies[:, FITTED] = np.maximum(tallies[:, FITTED], 1)  # A first fit is never put off.
        self._settings = self._settings._replace(refit_every=self.protocol.subjects + 1)

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if key != "_for_kernel"}

    def __len__(self) -> int:
        return len(self.hidden.size)

    def __getitem__(self, trials: Array | slice) -> "Simulator":
        """A copy of the chosen trials, or for a slice a view of them."""
        part = object.__new__(Simulator)
        vars(part).update(self.__getstate__())
        part.draws = take(self.draws, trials)
        part.hidden = take(self.hidden, trials)
        part.queue = self.queue and take(self.queue, trials)
        part.state = self.state[trials]
        return part

    def __setitem__(self, trials: Array, other: "Simulator") -> None:
        if self.hidden.regrets.size or other.hidden.regrets.size:  # Then both need them.
            self.avoidable_failures()
            other.avoidable_failures()
        put(self.draws, trials, other.draws)
        put(self.hidden, trials, other.hidden)
        if self.queue and other.queue and self.state.screened and other.state.screened:
            put(self.queue, trials, other.queue)
            put(self.state.screened, trials, other.state.screened)
        put(self.state.ledger, trials, other.state.ledger)
        self.state.outdate()

    @property
    def allocated(self) -> Ints:
        """[B] subjects who have an arm."""
        return self.state.ledger.tallies[:, ALLOCATED]

    @property
    def ended(self) -> Bools:
        """[B] whether the trial is over. Its pending responses have then come in."""
        ended: Bools = self.allocated == self.hidden.size
        return ended

    def log_psi(self, trials: slice = slice(None)) -> Floats:
        """[B] log Ψ of the design so far, at the true coefficients."""
        protocol = self.protocol
        if not protocol.calendar:
            return protocol.problem.log_psi(self.hidden.information[trials])
        part = self[trials]  # Every subject's weight grows with the clock, so none is kept.
        ledger, count = part.state.ledger, int(part.allocated.max())
        rows = protocol.regression.centred_rows(
            ledger.covariates[:, :count], ledger.treatments[:, :count]
        )
        eta = part.true_predictors() + exposure_offsets(protocol, part.followed())[:, :count]
        weights = protocol.family.weights(eta, np.arange(count)) * part.counted()[:, :count]
        return protocol.problem.log_psi(summed(rows, weights, weights)[1])

    def true_predictors(self) -> Floats:
        """[B, T] the true η of each subject who has an arm, on that arm."""
        ledger, count = self.state.ledger, int(self.allocated.max())
        features = self.protocol.problem.features(ledger.covariates[:, :count])
        eta = true_predictors(self.protocol, self.draws, features)
        return np.take_along_axis(eta, ledger.treatments[:, :count, None], axis=2)[..., 0]

    def followed(self) -> Draws:
        """The draws by which to score the trials: under a calendar, with the follow-up so far."""
        if not self.protocol.calendar:
            return self.draws
        return followed_until(self.protocol, self.draws, self.hidden.clocks.now[:, 0])

    def offered(self) -> Draws:
        """As `followed`, but of everybody who may come, whether enrolled or not."""
        if self.queue is None:
            return self.followed()
        return self.draws._replace(**self.queue._asdict())

    def counted(self) -> Bools:
        """[B, n] the subjects with an arm who are not known to be lost."""
        status = self.state.ledger.status
        counted: Bools = (status == PENDING) | (status == OBSERVED)
        return counted

    def known_log_psi(self) -> Floats:
        """[B] log Ψ at the truth, counting pending subjects even if they are going to drop out."""
        protocol, ledger, information = self.protocol, self.state.ledger, self.hidden.information
        if not protocol.schedule.dropout:
            return self.log_psi()
        trials, subjects = np.nonzero((ledger.status == PENDING) & np.isnan(self.draws.noise))
        chosen = ledger.covariates[trials, subjects], ledger.treatments[trials, subjects]
        rows = protocol.regression.centred_rows(*chosen)
        eta = protocol.problem.predictors(rows[:, None], self.draws.coefficients[trials])
        if self.draws.shifts.size:
            eta += self.draws.shifts[trials, subjects, chosen[1], None]
        eta += exposure_offsets(protocol, self.draws)[trials, subjects, None]
        weighted = protocol.family.weights(eta, subjects[:, None], chosen[1][:, None]) * rows
        information = information.copy()
        np.add.at(information, trials, weighted[:, :, None] * rows[:, None, :])
        return protocol.problem.log_psi(information)

    def avoidable_failures(self) -> Floats:
        """[B] the failures to be expected, beyond those if each subject had got the best arm."""
        if not self.hidden.regrets.size:
            table, arms = regrets(self.protocol, self.followed()), self.state.ledger.treatments
            taken = np.take_along_axis(table, arms[..., None], axis=2)[..., 0] * (arms >= 0)
            self.hidden.avoidable[:] = taken.cumsum(axis=1)[:, -1]  # In the order that steps add
            # A calendar changes the subjects' risks as it runs, and screening changes who they are.
            if not (self.protocol.calendar or self.queue):
                self.hidden = self.hidden._replace(regrets=table)
                vars(self).pop("_for_kernel", None)
        return self.hidden.avoidable.copy()

    def rejections(self, analysis: Analysis) -> Bools:
        """[B, m] whether each effect of the finished trials is declared significant."""
        return rejections(self.state, analysis, self.hidden.looks, self.hidden.stop)

    def decisions(self) -> dict[str, Array]:
        """What `repeat` needs to play these trials again: the arms, and who got them."""
        arms, screened = self.state.ledger.treatments, self.state.screened
        people = screened.people if screened else np.empty((len(self), 0), np.int64)
        return {"arms": arms, "selected": self.hidden.selected, "people": people}

    def repeat(self, arms: Ints, selected: Floats, people: Ints) -> Iterator[int]:
        """Play the `decisions` of another run of these trials, from their start.

        It yields each subject's index just before that subject gets its arm, and then the largest
        final size.
        """
        self.hidden.selected[:] = selected
        for subject in range(self.protocol.initial, self.protocol.subjects + 1):
            over = self.ended.all()
            if self.queue and not over:
                skip(self._door(), people[:, subject].copy())
                self._enter(np.empty((len(self), 0), np.int64))
            yield subject
            if over:
                return
            self.step(arms[:, subject])

    def recruit(self, expected: Floats, shares: Floats | None = None) -> None:
        """Let a recruiter who can partly guess the next arm choose each trial's arriving subject.

        The recruiter enrols a subject with a worse outlook when the control is further above its
        usual share than any other arm is, and one with a better outlook when another arm is. A
        coin that always gives the usual shares leaves nothing to choose.

        Args:
            expected: [B, arms] the probabilities that the recruiter can work out.
            shares: [arms] the rule's usual shares. By default, the protocol's planned ones.
        """
        excess = expected - (self.protocol.shares if shares is None else shares)
        lead = excess[:, 1:].max(axis=1) - excess[:, 0]
        shifts = np.sign(lead.round(9)) * self.protocol.family.good_sign * self.selection_bias
        running = np.flatnonzero(~self.ended)
        self.hidden.selected[running, self.allocated[running]] = shifts[running]

    def step(self, actions: Ints) -> bool:
        """Give each running trial's arriving subject its arm, and say whether any trial is over.

        `actions` [B] are indices into `protocol.options`, and are trusted to be allowed.
        """
        if self.queue:
            screen(self._door(), actions := np.array(actions, np.int64))
        over = self._advance(np.ascontiguousarray(actions, np.int64)[:, None])
        rule = self.protocol.stopping
        stopped = rule is not None and not rule.by_events and self._stop()
        return over or stopped

    def toss(self, coins: Floats, uniforms: Floats, price: float) -> tuple[bool, Floats]:
        """Step by `coins` [B, options], which keep within any limits.

        `uniforms` [B, people + 1] has the number that tosses each person's coin. The results are
        whether any trial is over, and [B] `price` × the lead of the likeliest arm over a fair coin.
        """
        protocol = self.protocol
        options, prices = np.empty(len(coins), np.int64), np.empty(len(coins))
        trials = self.state.ledger.tallies, self.hidden.size, uniforms
        counts = len(protocol.arms), protocol.people - protocol.subjects
        toss_at_a_price(coins, trials, counts, float(price), options, prices)
        if self.selection_bias:
            self.recruit(coins)
        return self.step(options), prices

    def _door(self) -> Door:
        draws, state = self.draws, self.state
        assert self.queue is not None
        assert state.screened is not None
        places = People(draws.covariates, draws.shifts, draws.exposures)
        return Door(self.queue, places, state.screened, state.ledger.tallies, self.hidden.size)

    def _stop(self) -> bool:
        hidden = self.hidden
        stopping = review(self.state, ~self.ended, hidden.looks, hidden.stop)
        return bool(stopping.any()) and self._close(stopping)

    def _close(self, trials: Bools) -> bool:
        """End these trials with the subjects that they have."""
        self.hidden.size[trials] = self.allocated[trials]
        return self._enter(np.empty((len(self), 0), np.int64))

    def _advance(self, actions: Ints) -> bool:
        """Allocate `actions` [B, T], and go on to the next arrival. Says if any trial is over."""
        if not self._settings.by_calendar:
            return self._enter(actions)
        hidden, running = self.hidden, ~self.ended
        over = self._enter(actions, fit=False)
        real = self.draws.responses.size > 0
        closing = pass_time(
            self.state,
            hidden.clocks,
            hidden.outcomes,
            running,
            hidden.size,
            hidden.looks,
            hidden.stop,
            real,
        )
        if closing.any():
            over = self._close(closing)
        if self._scheduled:
            self.state.fitted()
        return over

    @functools.cached_property
    def _for_kernel(self) -> tuple[Ledger, Draws, HiddenState]:
        """The records without the arrays that `_advance` never reads, since each slows a call."""
        none: Any = None
        draws = self.draws._replace(gaps=none, initial=none, sizes=none, truth=none)
        hidden = self.hidden._replace(looks=none, stop=none, clocks=none)
        return self.state.ledger._replace(following=none), draws, hidden

    def _enter(self, actions: Ints, fit: bool = True) -> bool:
        if self.protocol.family.draws_in_python and not self.draws.responses.size:
            actions = self._allocate_and_draw(actions)
        stale, over = _advance(self._settings, *self._for_kernel, actions, True)
        if stale:
            self.state.outdate()
            if self._scheduled and fit:  # A later fit would see responses ahead of schedule.
                self.state.fitted()
        return over

    def _allocate_and_draw(self, actions: Ints) -> Ints:
        """Allocate `actions`, and let the family draw the responses. Returns actions for nobody."""
        subjects = self.allocated[:, None] + np.arange(actions.shape[1])
        _advance(self._settings, *self._for_kernel, actions, False)
        trials, columns = np.nonzero(subjects < self.allocated[:, None])
        new = trials, subjects[trials, columns]
        responding = ~np.isnan(self.draws.noise[new])
        new, outcomes = (new[0][responding], new[1][responding]), self.hidden.outcomes[..., 0]
        outcomes[new] = self.protocol.family.draw(outcomes[new], self.draws.noise[new])
        return np.full_like(actions, -1)


@helper
def _fetch(ledger: Ledger, draws: Draws, hidden: HiddenState, trial: int) -> None:
    """Start loading a trial's next entries into the processor's cache, ahead of their use."""
    subject = ledger.tallies[trial, ALLOCATED]
    for i in range(subject, subject + 3):
        prefetch(draws.covariates, trial, i)
        prefetch(ledger.covariates, trial, i)
    prefetch(draws.noise, trial, subject)
    prefetch(hidden.outcomes, trial, subject)
    prefetch(ledger.treatments, trial, subject)
    prefetch(ledger.responses, trial, subject)
    prefetch(ledger.status, trial, subject)


@unchecked
@kernel
def _advance(
    settings: Settings,
    ledger: Ledger,
    draws: Draws,
    hidden: HiddenState,
    actions: Ints,
    go_on: bool,
) -> tuple[bool, bool]:
    """Allocate `actions` [B, T], of which −1 means nobody. If told to `go_on`, enter what is due.

    Returns whether any trial is due a new fit, and whether any is over.
    """
    coefficients = draws.coefficients
    covariates = draws.covariates
    noise = draws.noise
    outcomes = hidden.outcomes
    information = hidden.information
    size = hidden.size
    tallies = ledger.tallies
    row = np.empty((2, coefficients.shape[1] + 1))
    any_stale = any_over = False
    for trial in range(len(size)):
        _fetch(ledger, draws, hidden, min(trial + 3, len(size) - 1))
        latest = cell = -1  # The subject whose row is in `row`, and its cell
        for k in range(min(actions.shape[1], size[trial] - tallies[trial, ALLOCATED])):
            i, arm = tallies[trial, ALLOCATED], actions[trial, k]
            if arm < 0:
                break
            fill_row(settings, covariates[trial], i, arm, row)
            latest, cell = i, enrol(settings, ledger, trial, arm, row)
            if hidden.regrets.size:
                hidden.avoidable[trial] += hidden.regrets[trial, i, arm]
            eta = predictor(row, coefficients[trial])
            if draws.shifts.size:
                eta += draws.shifts[trial, i, arm]
            exposure = draws.exposures[trial, i] if draws.exposures.size else math.inf
            if draws.exposures.size:
                eta = exposed(settings.response, eta, exposure)
            if not math.isnan(noise[trial, i]):
                w = scalar_weight(settings.response, eta, i, arm)
                add_outer(information[trial], row[CENTRED], w)
                if hidden.selected.size:
                    eta += hidden.selected[trial, i]
                if draws.frailties.size:
                    eta += draws.frailties[trial, i]
                if not draws.responses.size:
                    z = deviate_on(settings.response, noise[trial, i], draws.dispersion[trial], arm)
                    respond(settings.response, eta, z, i, exposure, outcomes[trial, i])
        if not go_on:
            continue

        allocated = tallies[trial, ALLOCATED]
        over = allocated == size[trial]
        any_over |= over
        due = hidden.due[trial, allocated] if hidden.due.size else settings.due[allocated]
        for i in range(tallies[trial, RESOLVED], allocated if over else due):
            if ledger.status[trial, i] != PENDING:  # In a user's history, it came in out of turn.
                tallies[trial, RESOLVED] += 1
                continue
            if i != latest:
                fill_row(settings, covariates[trial], i, ledger.treatments[trial, i], row)
                latest, cell = i, -1
            lost = math.isnan(noise[trial, i])
            # Under a calendar the subject starts with the ledger's zeros, and the clock goes on.
            y = ledger.responses[trial, i] if settings.by_calendar else outcomes[trial, i]
            follow_up(settings, ledger, trial, i, row, cell, lost, y)
        first_new = max(allocated - actions.shape[1], 0)
        # A whole batch is shown, wherever enrolment will close, unless the subjects are real ones.
        shown = min(
            settings.known[allocated], size[trial] if draws.responses.size else len(noise[0])
        )
        for i in range(first_new, shown):
            turned_away = over and i >= allocated
            if i >= allocated:
                ledger.status[trial, i] = UNSEEN if turned_away else WAITING
            for k in range(covariates.shape[2]):
                ledger.covariates[trial, i, k] = 0.0 if turned_away else covariates[trial, i, k]
        set_arriving(settings, ledger, trial)

        fitted = tallies[trial, FITTED]
        growth = settings.refit_growth if fitted >= settings.growth_from else 0.0
        needed = max(settings.refit_every, fitted * growth)
        if over or not fitted:
            needed = 1.0
        if tallies[trial, RESPONDED] - fitted >= needed:
            tallies[trial, FITTED] = tallies[trial, RESPONDED]
            tallies[trial, STALE] = 1
            any_stale = True
    return any_stale, any_over
