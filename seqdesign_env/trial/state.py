"""What a planner sees: a batch of trials, all about to allocate the same subject."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats, Ints, exp_finite
from seqdesign_env.common.streams import Streams
from seqdesign_env.model.design.information import symmetric
from seqdesign_env.model.response import ENROLLED
from seqdesign_env.scenario.history import OBSERVED, PENDING, WAITING, WithoutCovariates
from seqdesign_env.scenario.limits import DECLINED
from seqdesign_env.trial.ledger import ALLOCATED, FAILURES, LEFT
from seqdesign_env.trial.record import Record, read_only

if TYPE_CHECKING:
    from seqdesign_env.trial.imagined import Imagined


class UnevenError(ValueError):
    """Something that all the trials of a batch usually share differs between these."""


@dataclass(frozen=True, eq=False)
class TrialState(Record):
    """What a planner's `plan` is given: B trials so far, each with a subject waiting for an arm.

    It is the state S_{i−1} of Tackney, Woods and Shpitser, section 3, and leads neither to the
    truth nor to any future subject. Every array has an entry for each trial along its first axis.

    Attributes:
        protocol: The trials' protocol.
        memory: A dict that is the planner's own, to save work from one subject to the next. It may
            be empty at any call. When some trials of the batch end, an entry is kept only if it has
            a method `for_trials(chosen)` that returns the part for the others.

    Example:
        >>> from planners import Planner
        >>> from seqdesign_env import load_scenario
        >>> class Curious(Planner):
        ...     def plan(self, state, streams):
        ...         print(len(state), state.subject, state.treatments)
        ...         return [[0.5, 0.5]]
        >>> protocol = load_scenario("paper-static").protocol
        >>> action = Curious().bind(protocol)(protocol.observe({"z": [1, -1, 1]}, [0, 1], [0, 1]))
        1 2 [[0 1]]
    """

    @property
    def subject(self) -> int:
        """The arriving subject's index from 0, which is the number of subjects before it."""
        subject: int = self.ledger.tallies.item(self._leader(), ALLOCATED)
        return subject

    @property
    def declined(self) -> int:
        """The number of people who came before the arriving one and were declined."""
        return self.arrivals.item(self._leader()) - self.subject if self.protocol.screens else 0

    def _leader(self) -> int:
        """The index of a trial that is as far on as any, and so stands for those still running."""
        ledger = self.ledger
        if ledger.arriving.item(0) and not self.protocol.screens:
            return 0
        tallies, running = ledger.tallies, ledger.arriving[:, 0] > 0
        if not running.any():
            return int(tallies[:, ALLOCATED].argmax())
        if self.protocol.screens and np.ptp(tallies[running][:, [ALLOCATED, -1]], axis=0).any():
            raise UnevenError(
                "these trials have declined different people, so they are not at the same subject. "
                "Call planner.consult(state, streams), which takes them in groups that are"
            )
        return int(running.argmax())

    @property
    def places(self) -> Ints:
        """[B] the places that are still to be filled, the arriving person's included."""
        places: Ints = self.protocol.subjects - self.ledger.tallies[:, ALLOCATED]
        return places

    @property
    def arrivals(self) -> Ints:
        """[B] how many people came before the arriving one, whether enrolled or declined."""
        protocol, tallies = self.protocol, self.ledger.tallies
        declined = protocol.people - protocol.subjects - tallies[:, -1] if protocol.screens else 0
        arrivals: Ints = tallies[:, ALLOCATED] + declined
        return arrivals

    @property
    def left(self) -> Ints:
        """[B, options] how many more times each of `protocol.options` may be taken."""
        arms, left = len(self.protocol.arms), self.ledger.tallies[:, LEFT:].copy()
        if not self.protocol.limits:
            return np.repeat(self.places[:, None], arms, axis=1)
        left[:, :arms] = np.minimum(left[:, :arms], self.places[:, None])
        return left

    @property
    def action_mask(self) -> Bools:
        """[B, options] the options that the arriving person is allowed; all, if a trial is over."""
        if not self.protocol.limits:
            return np.ones((len(self), len(self.protocol.arms)), np.bool_)
        allowed: Bools = (self.ledger.tallies[:, LEFT:] > 0) | (self.ledger.arriving[:, :1] == 0)
        return allowed

    @property
    def waiting(self) -> int:
        """The number of subjects with known covariates and no arm: 1, or the rest of a batch."""
        start = self.subject
        stop = self.protocol.schedule.known[start]
        return int(np.count_nonzero(self.ledger.status[self._leader(), start:stop] == WAITING))

    @property
    def covariates(self) -> Floats:
        """[B, subject + waiting, covariates]. Entry `subject` is the arriving one."""
        return read_only(self.ledger.covariates[:, : self.subject + self.waiting])

    @property
    def treatments(self) -> Ints:
        """[B, subject] the earlier subjects' arms, as actions."""
        return read_only(self.ledger.treatments[:, : self.subject])

    @property
    def responses(self) -> Floats:
        """[B, subject] responses, NaN if pending or lost. Several parts make a last axis."""
        observed = self.ledger.status[:, : self.subject, None] == OBSERVED
        values = np.where(observed, self.recorded()[:, : self.subject], np.nan)
        return values[..., 0] if values.shape[2] == 1 else values

    @property
    def pending(self) -> Bools:
        """[B, subject] whether a subject is still being followed up."""
        pending: Bools = self.ledger.status[:, : self.subject] == PENDING
        return pending

    @property
    def failures(self) -> Ints:
        """[B] the bad outcomes known so far."""
        return self.ledger.tallies[:, FAILURES].copy()

    @property
    def estimate(self) -> Floats:
        """[B, terms] the coefficients, as estimated from the responses so far."""
        return read_only(self.fitted().estimate)

    @property
    def information(self) -> Floats:
        """[B, terms, terms] Σ w x x' at the estimate, with the covariates less their means."""
        return symmetric(self.informed().information)

    def predictors(self) -> Floats:
        """Predict the arriving subject's response on each arm, on the model's linear scale.

        Returns:
            [B, arms] the linear predictor x'β at the current estimate.

        Example:
            >>> from planners import Planner
            >>> from seqdesign_env import load_scenario
            >>> class Curious(Planner):
            ...     def plan(self, state, streams):
            ...         print(state.predictors().round())
            ...         return [[0.5, 0.5]]
            >>> protocol = load_scenario("paper-static").protocol
            >>> obs = protocol.observe({"z": [1, -1, 1, -1, 1]}, [0, 1, 1, 0], [0, 1, 1, 0])
            >>> action = Curious().bind(protocol)(obs)
            [[-2.  2.]]
        """
        return self.protocol.problem.predictors(self.rows(), self.fitted().estimate)

    def psi(self) -> Floats:
        """Score each arm as the myopic rule does: equation 8 of Tackney, Woods and Shpitser.

        Returns:
            [B, arms] Ψ at the current estimate, with the arriving subject on each arm.

        Example:
            >>> from planners import Planner
            >>> from seqdesign_env import load_scenario
            >>> class Curious(Planner):
            ...     def plan(self, state, streams):
            ...         print(state.psi().shape)
            ...         return [[0.5, 0.5]]
            >>> protocol = load_scenario("paper-static").protocol
            >>> obs = protocol.observe({"z": [1, -1, 1, -1, 1]}, [0, 1, 1, 0], [0, 1, 1, 0])
            >>> action = Curious().bind(protocol)(obs)
            (1, 2)
        """
        return exp_finite(self.outlook().log_values())

    def at(self, beta: Floats) -> "TrialState":
        """View these trials as they would look if some coefficients were known to be right.

        Args:
            beta: [B, terms] the coefficients, which replace the estimate.

        Returns:
            A state whose estimate, weights and Ψ are those at `beta`.

        Example:
            >>> from planners import Planner
            >>> from seqdesign_env import load_scenario
            >>> class Curious(Planner):
            ...     def plan(self, state, streams):
            ...         print(state.at(0 * state.estimate).psi().round(2))
            ...         return [[0.5, 0.5]]
            >>> protocol = load_scenario("paper-static").protocol
            >>> obs = protocol.observe({"z": [1, -1, 1, -1, 1]}, [0, 1, 1, 0], [0, 1, 1, 0])
            >>> action = Curious().bind(protocol)(obs)
            [[0.86 0.86]]
        """
        family, sample = self.protocol.family, self.sample
        information = self.ledger.information
        if family.weights_vary:
            eta = np.sum(sample.rows * beta[:, None, :], axis=2)
            rows = self.protocol.problem.basis.vectors(sample.rows)
            subjects = np.arange(rows.shape[1])  # It matters only if they are not pooled.
            weighted = (
                rows * (sample.counts[..., ENROLLED] * family.weights(eta, subjects))[..., None]
            )
            information = np.ascontiguousarray(weighted.swapaxes(1, 2) @ rows)
        ledger = self.ledger._replace(estimate=beta, information=information)
        return replace(self, ledger=ledger, covariance=np.zeros_like(information), _stale=[])

    def imagine(self, streams: Streams | int, copies: int = 1, frozen: bool = False) -> "Imagined":
        """Make copies of these trials that can be played on, without seeing the truth.

        Each copy has the real past. It draws its coefficients from what is believed now: the
        scenario's `belief`, updated by the responses so far; or with no belief, the posterior
        under weak priors. It then runs as a real trial with that truth, and has a future of its
        own. The same history and streams always give the same copies.

        Args:
            streams: The streams that `plan` was given, or a seed. For other copies from the same
                streams, give `streams.child(k)` with a new whole number k.
            copies: How many to make of each trial. Trial b's are the rows from b × `copies` on.
            frozen: Take the current estimate as the truth, and never refit it, as the paper's
                rollout does.

        Returns:
            The imagined trials.

        Example:
            >>> from planners import Myopic, Planner
            >>> class Curious(Planner):
            ...     def plan(self, state, streams):
            ...         imagined = state.imagine(streams, copies=32)
            ...         imagined.step(1)
            ...         imagined.finish(Myopic())
            ...         print(imagined.coefficients.shape, imagined.value("loss").mean() > -5)
            ...         return [[0.5, 0.5]]
            >>> policy = Curious().bind("seqdesign/Paper-v0", seed=0)
            >>> action = policy(policy.protocol.observe({"z": [1, -1, 1]}, [0, 1], [0, 1]))
            (32, 3) True
        """
        # Imagined trials are a simulator, which has a state of its own, so the import must wait.
        from seqdesign_env.trial.imagined import imagine

        return imagine(self, streams, copies, frozen)

    def history(self, trials: int | slice = slice(None)) -> dict[str, Any]:
        """Give the "history" observation that an environment would.

        Args:
            trials: The index of one trial, or a slice of them. By default, all.

        Returns:
            A copy of the observation. For a slice, each array has a leading axis of trials.

        Example:
            >>> from planners import Planner
            >>> from seqdesign_env import load_scenario
            >>> class Curious(Planner):
            ...     def plan(self, state, streams):
            ...         print(state.history(0)["treatments"][:5])
            ...         return [[0.5, 0.5]]
            >>> protocol = load_scenario("paper-static").protocol
            >>> obs = protocol.observe({"z": [1, -1, 1, -1, 1]}, [0, 1, 1, 0], [0, 1, 1, 0])
            >>> action = Curious().bind(protocol)(obs)
            [ 0  1  1  0 -1]
        """
        ledger = self.fitted()
        if self.protocol.calendar:
            self.recorded()
        views = self._first_history if trials == 0 else self._history(trials)
        history: dict[str, Any] = {key: view.copy() for key, view in views}
        if trials == 0:
            history["subject"] = ledger.tallies[0, ALLOCATED]
        if self.screened:
            history[DECLINED] = self.arrivals[trials] - history["subject"]
        return history if self.protocol.covariates else WithoutCovariates(history)
