"""The part of a `TrialState` that serves the simulator, the observations and built-in planners."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from seqdesign_env.common.arrays import Array, Bools, Floats, Ints, take
from seqdesign_env.compiled.lanes import WIDTH
from seqdesign_env.inference.analysis import analyse
from seqdesign_env.inference.marginal import Subjects
from seqdesign_env.inference.result import Analysis
from seqdesign_env.model.design.criteria import Outlook
from seqdesign_env.model.fitting.posterior import Posterior
from seqdesign_env.model.fitting.sample import Sample, restate
from seqdesign_env.scenario.history import OBSERVED, WAITING
from seqdesign_env.scenario.limits import DECLINED
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.ledger import ALLOCATED, STALE, Ledger
from seqdesign_env.trial.screening import Screened, cut_to_limits

_FIRST = np.zeros(1, np.int64)


@dataclass(frozen=True, eq=False)
class Record:
    """A ledger of B trials, with the fits that are made from it on demand.

    Features, rows and information are in the centred coordinates of `model.basis`.
    """

    protocol: TrialProtocol
    ledger: Ledger
    memory: dict[Any, Any] = field(default_factory=dict)
    covariance: Floats | None = None  # [B, q, q] of the centred β, once `averaged` or `at` sets it
    _stale: list[bool] = field(default_factory=list)  # Not empty while a fit may be due
    screened: Screened | None = None

    def __len__(self) -> int:
        return len(self.ledger.tallies)

    def __getitem__(self, trials: Array | slice) -> Self:
        covariance = None if self.covariance is None else self.covariance[trials]
        memory = {
            key: x.for_trials(trials) for key, x in self.memory.items() if hasattr(x, "for_trials")
        }
        ledger, screened = take(self.ledger, trials), self.screened and take(self.screened, trials)
        return type(self)(self.protocol, ledger, memory, covariance, list(self._stale), screened)

    def outdate(self) -> None:
        """Note that the ledger has marked trials for a new fit."""
        if not self._stale:
            self._stale.append(True)

    def fitted(self) -> Ledger:
        """The ledger, with its estimates brought up to date. Nothing is fitted until this asks."""
        ledger = self.ledger
        if self._stale:
            self._stale.clear()
            if len(ledger.tallies) == 1 and ledger.tallies.item(STALE):
                ledger.tallies[0, STALE], trials = 0, _FIRST
            else:
                trials = ledger.tallies[:, STALE].nonzero()[0]
                ledger.tallies[:, STALE] = 0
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
    def has_arrival(self) -> bool:
        """Whether a subject is waiting for an arm."""
        return bool(self.ledger.arriving.item(0))  # The intercept's feature is then 1.

    @property
    def features(self) -> Floats:
        """[B, terms] the covariates' part of the arriving subject's centred model row."""
        return read_only(self.ledger.arriving)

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

    def within_limits(self, chances: Floats) -> tuple[Floats, Bools]:
        """Cut probabilities [B, arms or options] to what is allowed; see `cut_to_limits`."""
        return cut_to_limits(self.ledger, chances)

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

    def averaged(self) -> Self:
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
        result is None when it would be the plain weight at the estimate, the same on any arm.
        """
        family = self.protocol.family
        covariance = self.covariance
        if covariance is not None and not (family.weights_vary and covariance.any()):
            covariance = None
        subjects = self.ledger.tallies[:, ALLOCATED] if family.by_subject and not typical else None
        if covariance is None and subjects is None and not family.by_arm:
            return None
        return self.protocol.problem.expected_weights(
            features, self.fitted().estimate, covariance, subjects
        )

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

    def history_arrays(self, trials: int | slice = slice(None)) -> dict[str, Array]:
        """Views of the arrays of the history observation, which are not brought up to date."""
        ledger, parts = self.ledger, enumerate(self.protocol.family.parts)
        arrays = {
            "estimate": ledger.estimate,
            "status": ledger.status,
            "treatments": ledger.treatments,
        }
        arrays |= {part: ledger.responses[..., k] for k, part in parts}
        if self.screened:
            arrays |= {"people": self.screened.people, "screened": self.screened.covariates}
        arrays["covariates"] = ledger.covariates
        return {key: x[trials] for key, x in arrays.items() if x.shape[-1]}

    @functools.cached_property
    def _first_history(self) -> list[tuple[str, Array]]:
        """`_history` of the first trial, kept because the single environment shows it often."""
        return self._history(0)

    def _history(self, trials: int | slice) -> list[tuple[str, Array]]:
        """The history observation's entries, in the order of its keys."""
        arrays = self.history_arrays(trials) | {"subject": self.ledger.tallies[trials, ALLOCATED]}
        if self.screened:
            arrays[DECLINED] = arrays["subject"]  # It holds the place.
        return sorted(arrays.items())

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if key != "_first_history"}

    def stages(self) -> list[Bools]:
        """Masks that split the unfinished trials into groups that wait at the same subject."""
        waiting = np.count_nonzero(self.ledger.status == WAITING, axis=1)
        stages = np.column_stack([self.ledger.tallies[:, ALLOCATED], waiting])
        if self.protocol.screens:
            stages = np.column_stack([stages, self.ledger.tallies[:, -1]])
        return [np.all(stages == stage, axis=1) for stage in np.unique(stages[waiting > 0], axis=0)]


def read_only(array: Array) -> Array:
    """A view of the array that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view
