"""The design problem: a model, a response family and a criterion, and the searches over them."""

from dataclasses import dataclass

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.model.basis import Basis
from seqdesign_env.model.design import criteria
from seqdesign_env.model.design.bound import log_bound
from seqdesign_env.model.design.completion import complete, complete_together
from seqdesign_env.model.design.criteria import Criterion, Outlook
from seqdesign_env.model.design.exchange import coordinate_exchange
from seqdesign_env.model.design.prices import Limited
from seqdesign_env.model.design.relaxation import MAX_ITERATIONS, Kinds, Relaxed, relax
from seqdesign_env.model.families.base import Family
from seqdesign_env.model.fitting.posterior import NODE_WEIGHTS, NODES
from seqdesign_env.model.response import Response
from seqdesign_env.model.terms import Terms


@dataclass(frozen=True, eq=False)
class DesignProblem:
    """The calculations on designs that planners share: Ψ, the weights and the searches.

    In every method, `information` is [B, q, q] and `beta` is [B, q]. Features, rows and information
    use covariates that are measured from their means (see `model.basis`), while β is in the user's
    own coordinates.

    A weight can depend on a subject's place in the trial, as when later subjects are followed for
    less time. So `first` is the index of the first of the given subjects, or None to treat them all
    as typical subjects.
    """

    terms: Terms
    family: Family
    basis: Basis
    criterion: Criterion

    @property
    def degree(self) -> int:
        """The power m for which Ψ(cI) = Ψ(I)/c^m. For D_A it is the number of contrasts."""
        return self.criterion.degree

    @property
    def convex(self) -> bool:
        """Whether Ψ is known to be convex, as a bound needs. A user's function is not."""
        return self.criterion.kind != criteria.FUNCTION

    @property
    def smooth(self) -> bool:
        """Whether Ψ is known to be differentiable."""
        return self.convex and self.criterion.kind != criteria.LARGEST

    def neutral(self, size: int) -> Floats:
        """[size, q] a β with no effects, which is used until there are responses to fit."""
        beta = np.zeros((size, len(self.terms.names)))
        beta[:, 0] = self.family.kernel.neutral
        return beta

    def features(self, covariates: Floats) -> Floats:
        """Turn `covariates` [..., covariates] into the features [..., q] that other methods take.

        A feature is the part of a model column that does not depend on the arm.
        """
        return self.terms.features(covariates, self.basis.origin)

    def rows(self, features: Floats) -> Floats:
        """[..., arms, q] the model row on each arm, for subjects with these `features` [..., q]."""
        return features[..., None, :] * self.terms.coding.codes

    def predictors(self, rows: Floats, beta: Floats) -> Floats:
        """[B, R] the linear predictor η = x'β of each of `rows` [B, R, q].

        This is Tackney, Woods and Shpitser, equation 4.
        """
        eta: Floats = np.sum(rows * self.basis.coefficients(beta)[:, None, :], axis=2)
        return eta

    def expected_weights(
        self, features: Floats, beta: Floats, covariance: Floats | None, subjects: Ints | None
    ) -> Floats:
        """[B, S, arms] the weight on each arm of S subjects, averaged over the uncertainty in β.

        `features` is [B, S, q], or [1, S, q] if the trials share the subjects. `covariance` [B, q,
        q] is that of the centred model's β; with None, β is taken as exact. `subjects` [B] is the
        subjects' place in each trial, or None for typical subjects.
        """
        rows = self.rows(features).reshape(len(features), -1, features.shape[2])
        eta = self.predictors(rows, beta)
        places = None if subjects is None else subjects[:, None]
        if covariance is None:
            weights = self.family.weights(eta, places)
        else:
            deviation = np.sqrt(np.maximum(np.sum(rows @ covariance * rows, axis=2), 0.0))
            weights = np.zeros(eta.shape)
            for node, share in zip(NODES, NODE_WEIGHTS, strict=True):
                weights += share * self.family.weights(eta + node * deviation, places)
        arms = len(self.terms.coding.codes)
        weights = weights.reshape(len(beta), features.shape[1], arms)
        return weights * self.family.arm_weights(np.arange(arms))

    def log_psi(self, information: Floats) -> Floats:
        """[B] log Ψ of the designs with this information."""
        return criteria.log_criterion(self.criterion, information)

    def outlook(
        self,
        information: Floats,
        beta: Floats,
        features: Floats,
        weights: Floats | None = None,
        count: int = 1,
    ) -> Outlook:
        """Try adding a subject on each arm to each design; `criteria.outlook` gives the shapes.

        Unless `weights` are given, the subjects are weighted as typical ones.
        """
        codes, typical = self.terms.coding.codes, self.family.kernel_from(None)
        centred = self._centred(beta)
        return criteria.outlook(
            self.criterion, typical, information, centred, features, codes, weights, count
        )

    def relax(
        self,
        beta: Floats,
        features: Floats,
        counts: Floats,
        iterations: int = MAX_ITERATIONS,
        weights: Floats | None = None,
        first: int | None = None,
        limited: Limited | None = None,
    ) -> Relaxed:
        """The best design if subjects could be split between arms; see `relaxation.relax`."""
        kinds = self._kinds(beta, features, counts, weights)
        return relax(*self._for_kernels(first), kinds, iterations, limited)

    def log_bound(
        self,
        beta: Floats,
        features: Floats,
        counts: Floats,
        weights: Floats | None,
        uses: Floats | None = None,
    ) -> Floats:
        """[B] a proven lower bound on log Ψ for whole trials; see `bound.log_bound`."""
        return log_bound(*self._for_kernels(0), self._kinds(beta, features, counts, weights), uses)

    def _kinds(
        self, beta: Floats, features: Floats, counts: Floats, weights: Floats | None
    ) -> Kinds:
        given = criteria.NO_WEIGHTS if weights is None else weights
        return Kinds(features, counts, self._centred(beta), given)

    def exchange(
        self, information: Floats, beta: Floats, features: Floats, starts: Floats, first: int
    ) -> tuple[Ints, Floats]:
        """The best arms for a group of subjects, and their log Ψ; see `coordinate_exchange`."""
        return coordinate_exchange(
            *self._for_kernels(first), features, self._centred(beta), information, starts
        )

    def complete(
        self, information: Floats, beta: Floats, features: Floats, first: int, left: Ints | None
    ) -> Floats:
        """[B, M, options] the final log Ψ of M simulated futures, by their first person's option.

        The other subjects of `features` [B, M, T, q] are allocated by the myopic rule, within any
        uses that are `left` [B, options]; see `completion.complete`.
        """
        arms = len(self.terms.coding.codes)
        out = np.empty((*features.shape[:2], arms if left is None else left.shape[1]))
        supplies = None if left is None else left[:, :arms].astype(np.float64, order="C")
        kernels, centred = self._for_kernels(first), self._centred(beta)
        if self.criterion.stacked:
            supplies = np.full((len(out), arms), np.inf) if supplies is None else supplies
            by_subject = np.ascontiguousarray(np.moveaxis(features, 2, 0))
            complete_together(*kernels, information, centred, by_subject, supplies, out)
        else:
            complete(*kernels, information, centred, features, supplies, out)
        return out

    def _for_kernels(self, first: int | None) -> tuple[Criterion, Response, Floats]:
        return self.criterion, self.family.kernel_from(first), self.terms.coding.codes

    def _centred(self, beta: Floats) -> Floats:
        if self.family.weights_vary:
            beta = self.basis.coefficients(beta)
        # Numba treats a read-only array as another type, and would compile each kernel again.
        return beta if beta.flags.writeable else beta.copy()
