"""What a planner sees: a batch of trials, all about to allocate the same subject."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from seqdesign_env.common.arrays import Array, Bools, Floats, Ints, exp_finite, take
from seqdesign_env.common.streams import Streams
from seqdesign_env.compiled.lanes import WIDTH
from seqdesign_env.inference.analysis import analyse
from seqdesign_env.inference.marginal import Subjects
from seqdesign_env.inference.result import Analysis
from seqdesign_env.model.design.criteria import Outlook
from seqdesign_env.model.design.information import symmetric
from seqdesign_env.model.fitting.posterior import Posterior
from seqdesign_env.model.fitting.sample import Sample, restate
from seqdesign_env.model.response import ENROLLED
from seqdesign_env.scenario.history import OBSERVED, PENDING, WAITING, WithoutCovariates
from seqdesign_env.scenario.limits import DECLINED
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.ledger import ALLOCATED, FAILURES, LEFT, STALE, Ledger
from seqdesign_env.trial.screening import Screened, cut_to_limits

if TYPE_CHECKING:
    from seqdesign_env.trial.imagined import Imagined


class UnevenError(ValueError):
    """Something that all the trials of a batch usually share differs between these."""


@dataclass(frozen=True, eq=False)
class TrialState:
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

    protocol: TrialProtocol
    ledger: Ledger
    memory: dict[Any, Any] = field(default_factory=dict)
    covariance: Floats | None = None  # [B, q, q] of the centred β, once `averaged` or `at` sets it
    _stale: list[bool] = field(default_factory=list)  # Not empty while a fit may be due
    screened: Screened | None = None

    def __len__(self) -> int:
        return len(self.ledger.tallies)

    def __getitem__(self, trials: Array | slice) -> "TrialState":
        covariance = None if self.covariance is None else self.covariance[trials]
        memory = {
            key: x.for_trials(trials) for key, x in self.memory.items() if hasattr(x, "for_trials")
        }
        ledger, screened = take(self.ledger, trials), self.screened and take(self.screened, trials)
        return TrialState(self.protocol, ledger, memory, covariance, list(self._stale), screened)

    def outdate(self) -> None:
        """Note that the ledger has marked trials for a new fit."""
        self._stale[:] = [True]

    def fitted(self) -> Ledger:
        """The ledger, with its estimates brought up to date. Nothing is fitted until this asks."""
        ledger = self.ledger
        if self._stale:
            self._stale.clear()
            marks = ledger.tallies[:, STALE]
            trials = marks.nonzero()[0]
            marks.fill(0)
            if len(trials) > WIDTH:  # Lanes wait for their slowest fit, so put like with like.
                trials = trials[np.argsort(ledger.sample.efforts[trials], kind="stable")]
            self.protocol.regression.update(
                self.sample, trials, ledger.estimate, ledger.information
            )
        return ledger

    def informed(self) -> Ledger:
        """The ledger, with its information up to date. That needs a fit if weights depend on β."""
        return self.fitted() if self.protocol.family.weights_vary else self.ledger

    def recorded(self) -> Floats:
        """The ledger's responses, with the times of those still being followed up to date."""
        self.ledger.following.write_times(self.ledger.responses)
        return self.ledger.responses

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
                "Call planner.probabilities(state, streams), which takes them in groups that are"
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

    def within_limits(self, chances: Floats) -> tuple[Floats, Bools]:
        """Cut probabilities [B, arms or options] to what is allowed; see `cut_to_limits`."""
        return cut_to_limits(self.ledger, chances)

    @property
    def waiting(self) -> int:
        """The number of subjects with known covariates and no arm: 1, or the rest of a batch."""
        start = self.subject
        stop = self.protocol.schedule.known[start]
        return int(np.count_nonzero(self.ledger.status[self._leader(), start:stop] == WAITING))

    @property
    def has_arrival(self) -> bool:
        """Whether a subject is waiting for an arm."""
        return bool(self.ledger.arriving.item(0))  # The intercept's feature is then 1.

    @property
    def covariates(self) -> Floats:
        """[B, subject + waiting, covariates]. Entry `subject` is the arriving one."""
        return _frozen(self.ledger.covariates[:, : self.subject + self.waiting])

    @property
    def treatments(self) -> Ints:
        """[B, subject] the earlier subjects' arms, as actions."""
        return _frozen(self.ledger.treatments[:, : self.subject])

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
        return _frozen(self.fitted().estimate)

    @property
    def information(self) -> Floats:
        """[B, terms, terms] Σ w x x' at the estimate, over the centred rows of all but dropouts."""
        return symmetric(self.informed().information)

    @property
    def features(self) -> Floats:
        """[B, terms] the covariates' part of the arriving subject's centred model row."""
        return _frozen(self.ledger.arriving)

    @property
    def sample(self) -> Sample:
        """The trials' rows and responses, pooled for fitting. Do not write to it."""
        sample = self.ledger.sample
        if self.protocol.calendar:  # The times grow at every step, and few steps need them here.
            used = int(sample.cells.max())
            restate(self.protocol.family.kernel, self.recorded(), used, sample.counts)
        return sample

    def events(self) -> Ints:
        """[B] the number of events so far, in trials whose responses are survival times."""
        counts: Ints = np.count_nonzero(self.ledger.responses[..., 1], axis=1)
        return counts

    def rows(self) -> Floats:
        """[B, arms, terms] the arriving subject's row in the information, under each arm."""
        return self.protocol.problem.rows(self.ledger.arriving)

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

    def outlook(self, information: Floats | None = None) -> Outlook:
        """log Ψ now, and what the arriving subject would do to it on each arm.

        `information` [B, terms, terms], if given, stands in for the trials' own.
        """
        ledger = self.informed()
        base = ledger.information if information is None else information
        plain = self.covariance is None and not self.protocol.family.by_subject
        weights = None if plain else self.weights(ledger.arriving[:, None])
        return self.protocol.problem.outlook(base, ledger.estimate, ledger.arriving, weights)

    def posterior(self, skipped: int = 0) -> Posterior:
        """The posterior of the centred model's β; see `Family.posterior`."""
        protocol, ledger = self.protocol, self.informed()
        family, basis = protocol.family, protocol.problem.basis
        found = family.posterior(basis, self.sample, ledger.estimate, ledger.information, skipped)
        if protocol.spec.refit.given and not family.weights_vary:  # Keep to the schedule.
            return found._replace(mean=basis.coefficients(self.fitted().estimate))
        return found

    def averaged(self) -> "TrialState":
        """These trials at the posterior mean, with each weight averaged over the posterior."""
        if self.covariance is not None:
            return self
        posterior = self.posterior()
        estimate = np.array(self.protocol.problem.basis.raw_coefficients(posterior.mean))
        ledger = self.ledger._replace(estimate=estimate, information=posterior.information)
        return replace(self, ledger=ledger, covariance=posterior.covariance, _stale=[])

    def weights(self, features: Floats, typical: bool = False) -> Floats | None:
        """[B, S, arms] the expected weights of S subjects with `features` [B or 1, S, q].

        They have the arriving subject's follow-up, or the mean follow-up if `typical` is set. The
        result is None when it would be the plain weight at the estimate, which kernels work out.
        """
        family = self.protocol.family
        covariance = self.covariance
        if covariance is not None and not (family.weights_vary and covariance.any()):
            covariance = None
        subjects = self.ledger.tallies[:, ALLOCATED] if family.by_subject and not typical else None
        if covariance is None and subjects is None:
            return None
        return self.protocol.problem.expected_weights(features, self.estimate, covariance, subjects)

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

    def analysis(self) -> Analysis:
        """The final analysis, of the responses that are in."""
        protocol, ledger = self.protocol, self.ledger
        subjects = None
        if protocol.has_own_analysis:
            count = int(ledger.tallies[:, ALLOCATED].max())
            observed = ledger.status[:, :count, None] == OBSERVED
            responses = np.where(observed, self.recorded()[:, :count], np.nan)
            subjects = Subjects(
                ledger.covariates[:, :count], ledger.treatments[:, :count], responses
            )
        return analyse(protocol, self.sample, subjects)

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
        history = self.history_arrays(trials, np.ndarray.copy)
        subject = self.ledger.tallies[trials, ALLOCATED]
        history["subject"] = subject if isinstance(trials, int) else subject.copy()
        history["treatments"] = history.pop("treatments")  # The keys are in alphabetical order.
        if self.protocol.screens:
            history[DECLINED] = self.arrivals[trials] - subject
            history = dict(sorted(history.items()))
        return history if self.protocol.covariates else WithoutCovariates(history)

    def history_arrays(
        self, trials: int | slice = slice(None), taken: Callable[[Array], Array] = np.asarray
    ) -> dict[str, Any]:
        """The arrays of the history observation. They are views, unless `taken` copies them."""
        ledger, responses = self.fitted(), self.recorded()
        arrays = (
            {"covariates": taken(ledger.covariates[trials])} if self.protocol.covariates else {}
        )
        arrays["estimate"] = taken(ledger.estimate[trials])
        for k, part in enumerate(self.protocol.family.parts):
            arrays[part] = taken(responses[trials, :, k])
        if self.screened:
            arrays["people"] = taken(self.screened.people[trials])
            if self.protocol.covariates:
                arrays["screened"] = taken(self.screened.covariates[trials])
        arrays["status"] = taken(ledger.status[trials])
        arrays["treatments"] = taken(ledger.treatments[trials])
        return arrays

    def stages(self) -> list[Bools]:
        """Masks that split the unfinished trials into groups that wait at the same subject."""
        waiting = np.count_nonzero(self.ledger.status == WAITING, axis=1)
        stages = np.column_stack([self.ledger.tallies[:, ALLOCATED], waiting, self.arrivals])
        return [np.all(stages == stage, axis=1) for stage in np.unique(stages[waiting > 0], axis=0)]


def _frozen(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
