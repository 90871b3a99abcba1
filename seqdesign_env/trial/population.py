"""The assumed law as a few weighted kinds of subject, and the information that they would bring."""

import functools

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.model.design.relaxation import Relaxed
from seqdesign_env.scenario.laws import layout_streams, stratified
from seqdesign_env.scenario.protocol import TrialProtocol

_SAMPLE = 8192
_MOST_STRATA = 128
_FEW_PEOPLE = 128  # The least number of points in `people_to_come`
_PERIODS = 256  # A law that changes is taken as constant within this many parts of the trial.
_RANK = 1e-10  # For pseudo-inverses: a treatment term's feature always repeats another column.
_WORK = 256  # Kinds × iterations to spend on an ideal design, beyond a floor of iterations


class Population:
    """A protocol's assumed law, reduced to S kinds of subject.

    The kinds are the strata if there are few, and otherwise a sample. `features` [S, q] describes
    them, and `after` says how many of each to expect in the rest of the trial. `varies` is whether
    their shares change as the trial goes on.
    """

    def __init__(self, protocol: TrialProtocol) -> None:
        n = protocol.subjects
        periods = min(protocol.subjects, _PERIODS)
        self.protocol = protocol
        self._edges = np.arange(periods + 1) * n // periods
        lengths = np.diff(self._edges)[:, None]
        if support := protocol.law.support((self._edges[:-1] + self._edges[1:]) // 2, _MOST_STRATA):
            self.features = protocol.problem.features(support.points)
            counts = lengths * support.probabilities
        else:
            self.features, shares = _thinned_sample(protocol)
            counts = lengths * shares
        self.varies = bool(support) and not protocol.law.static
        self._beyond = np.pad(np.cumsum(counts[::-1], axis=0)[::-1], ((0, 1), (0, 0)))

    @functools.cached_property
    def _fixed(self) -> Relaxed:
        """The ideal design, for a family whose weights do not depend on β."""
        return self._optimise(self.protocol.problem.neutral(1), None)

    def after(self, subject: int) -> Floats:
        """[S] the expected number of each kind, from this subject on."""
        period, fraction = divmod(np.interp(subject, self._edges, range(len(self._edges))), 1)
        here, there = self._beyond.take([int(period), int(period) + 1], axis=0, mode="clip")
        counts: Floats = np.add(here, fraction * (there - here))
        return counts

    def ideal(self, beta: Floats, weights: Floats | None) -> Relaxed:
        """The whole trial with nearly optimal shares of the arms, for each β or once for all.

        `weights` [B, S, arms] replace those at β.
        """
        return self._optimise(beta, weights) if self.protocol.family.weights_vary else self._fixed

    def fair(self, ideal: Relaxed, beta: Floats, weights: Floats | None, subject: int) -> Floats:
        """[B or 1, q, q] the information to be expected from this subject on, under a fair coin.

        `ideal` is the result of that method, for the same β and weights.
        """
        if self.varies:
            return self._share(beta, weights, self.after(subject), 1).even
        return ideal.even * (1 - subject / self.protocol.subjects)

    def repairs(self, features: Floats, subject: int) -> Floats:
        """[B] how many subjects are left to offset one with these `features`.

        If the law changes, a subject counts by how far its features overlap: a stratum that is
        dying out must be balanced early.
        """
        if not self.varies:
            return np.full(len(features), float(self.protocol.subjects - subject))
        return self.protocol.subjects * self.share_to_come(
            features, np.full(len(features), subject)
        )

    def share_to_come(self, features: Floats, subjects: Ints) -> Floats:
        """[B] the share of all the subjects like each of these who come from `subjects` on."""
        if not self.varies:
            return 1 - subjects / self.protocol.subjects
        whitened, coming = self._likeness
        alike = np.sum(features[:, None, :] * whitened, axis=2) ** 2 + 1e-300
        share: Floats = np.sum(alike * coming[subjects], axis=1) / np.sum(alike * coming[0], axis=1)
        return share

    @functools.cached_property
    def _likeness(self) -> tuple[Floats, Floats]:
        """The kinds' whitened features [S, q], and how many come from each subject on."""
        coming = np.array([self.after(subject) for subject in range(self.protocol.subjects + 1)])
        sizes = np.maximum(np.abs(self.features).max(axis=0), 1e-300)
        kinds = self.features / sizes
        whitened = np.linalg.pinv(kinds.T * coming[0] @ kinds, _RANK) @ kinds.T / sizes[:, None]
        return whitened.T, coming

    def _optimise(self, beta: Floats, weights: Floats | None) -> Relaxed:
        """The ideal design. A criterion that is not smooth gets an even split."""
        smooth = self.protocol.problem.smooth
        iterations = max(_WORK // len(self.features), 16) if smooth else 1
        return self._share(beta, weights, self._beyond[0], iterations)

    def _share(
        self, beta: Floats, weights: Floats | None, counts: Floats, iterations: int
    ) -> Relaxed:
        """Split `counts` [S] subjects between the arms.

        One iteration splits them evenly, and more move towards the best shares.
        """
        features, counts = np.ascontiguousarray(self.features[None]), counts[None]
        return self.protocol.problem.relax(beta, features, counts, iterations, weights)


@functools.lru_cache(maxsize=1024)
def people_to_come(protocol: TrialProtocol, first: int) -> tuple[Floats, Floats]:
    """The people from the index `first` on, as a few kinds: features [S, q] and shares [S].

    The kinds are the strata if there are few. Otherwise they are a fixed sample that is spread
    evenly over the assumed law, with the mirror image of each point.
    """
    law = protocol.law
    if law.static and first:
        return people_to_come(protocol, 0)
    first = min(first, protocol.people - 1)
    count = max(_FEW_PEOPLE, 8 * len(protocol.terms)) // 2
    people = first + (2 * np.arange(count) + 1) * (protocol.people - first) // (2 * count)
    if support := law.support(people, 2 * count):
        return protocol.problem.features(support.points), support.probabilities.mean(axis=0)
    lower = stratified(layout_streams(), count, law.width)[0]
    uniforms = lower + np.where(np.arange(count) % 2, 0.25, -0.25)[:, None] / count
    points = law.transform(np.stack([uniforms, 1 - uniforms]), people).reshape(2 * count, -1)
    return protocol.problem.features(points), np.full(2 * count, 0.5 / count)


population_of = functools.lru_cache(maxsize=16)(Population)


def _thinned_sample(protocol: TrialProtocol) -> tuple[Floats, Floats]:
    """A sample of subjects' features, and the share of the population that each stands for.

    If the weights depend on β, the sample is read at every decision, so only a few are kept. They
    are picked in proportion to their leverage, so that rare levels are among them.
    """
    sample = protocol.problem.features(protocol.typical_subjects(_SAMPLE))
    if not protocol.family.weights_vary:
        return sample, np.full(_SAMPLE, 1 / _SAMPLE)
    sample, count = sample[np.lexsort(sample.T[::-1])], max(64, 8 * sample.shape[1])
    scaled = sample / np.maximum(np.abs(sample).max(axis=0), 1e-300)
    leverage = np.sum(scaled * np.linalg.pinv(scaled, _RANK).T, axis=1)
    picked = np.searchsorted(np.cumsum(leverage), (np.arange(count) + 0.5) / count * leverage.sum())
    return sample[picked], 1 / leverage[picked] / np.sum(1 / leverage[picked])
