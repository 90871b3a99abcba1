"""Averages of the covariates and the model's features, over a law and over the trial."""

from collections.abc import Sequence

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.warn import warn
from seqdesign_env.model.terms import Part, Terms
from seqdesign_env.scenario.laws import Block, Law

_PERIODS = 128
_DIGITS = 11  # Later digits of an average are rounding error, so they are dropped.
_FAR = 1e4


def spread_over(subjects: int) -> Ints:
    """The indices of up to 128 subjects, spread evenly over a trial of this size."""
    count = min(subjects, _PERIODS)
    return (2 * np.arange(count) + 1) * subjects // (2 * count)


class Moments:
    """Averages under a law of the covariates, over a whole trial of this many `subjects`.

    Attributes:
        means: [covariates] each one's mean. A labelled covariate counts as its level's index.
        variances: [covariates] each one's variance.
    """

    def __init__(self, law: Law, covariates: int, subjects: int) -> None:
        self._blocks = law.blocks(spread_over(subjects))
        self.means = np.zeros(covariates)
        self.variances = np.zeros(covariates)
        for block in self._blocks:
            first = block.points[0, block.weights[0].argmax()]  # Keeps a constant exact.
            means = first + _average(block, block.points - first)
            variances = _average(block, (block.points - means) ** 2)
            self.means[block.columns] = np.where(means**2 > 1e-20 * variances, means, 0.0)
            self.variances[block.columns] = variances

    def at_means(self, terms: Terms) -> Floats:
        """[q] the features with each covariate at its mean, and each level at its share."""
        features = np.ones(len(terms.names))
        for block in self._blocks:
            for j, parts in enumerate(terms.columns):
                for part in _within(block, parts):
                    if part.level < 0:
                        features[j] *= self.means[part.covariate]
                    else:
                        indicator = _values(block, part, self.means)
                        features[j] *= _average(block, indicator[..., None])[0]
        return _rounded(features)

    def of_features(self, terms: Terms, origin: Floats) -> Floats:
        """[q, q] E[ff'] for the features f, measured from `origin`."""
        product = np.ones((1, len(terms.names), len(terms.names)))
        for block in self._blocks:
            own = [_within(block, parts) for parts in terms.columns]
            kinds = list(dict.fromkeys(own))
            values = np.ones((*block.points.shape[:2], len(kinds)))
            for k, parts in enumerate(kinds):
                for part in parts:
                    values[..., k] *= _values(block, part, origin)
            second = (values * block.weights[..., None]).swapaxes(1, 2) @ values
            index = np.array([kinds.index(parts) for parts in own])
            product = product * second[:, index[:, None], index]
        moments = product.mean(axis=0)
        sizes = np.sqrt(np.diag(moments))
        scale = np.outer(sizes, sizes)
        correlations = np.divide(moments, scale, out=np.zeros_like(scale), where=scale > 0)
        sizes = _rounded(sizes)
        rounded: Floats = correlations.round(_DIGITS) * np.outer(sizes, sizes)
        return rounded

    def warn_if_far(self, names: Sequence[str], means: Floats, variances: Floats) -> None:
        """Warn if real subjects, with these means and variances, are far from this law.

        The ridge is scaled to the assumed law, so it would swamp subjects in much smaller units.
        """
        reach = self.variances + (means - self.means) ** 2
        for k in np.flatnonzero((variances > 0) & (reach > _FAR * variances)).tolist():
            warn(
                f"covariate {names[k]!r} has mean {means[k]:.4g} and SD {variances[k] ** 0.5:.3g}, "
                f"but its assumed law has {self.means[k]:.4g} and {self.variances[k] ** 0.5:.3g}. "
                f"Ψ and the decisions will be off; state the law in covariates.{names[k]}"
            )


def _within(block: Block, parts: tuple[Part, ...]) -> tuple[Part, ...]:
    return tuple(part for part in parts if part.covariate in block.columns)


def _values(block: Block, part: Part, origin: Floats) -> Floats:
    column = block.points[..., block.columns.index(part.covariate)]
    values: Floats = (
        column - origin[part.covariate] if part.level < 0 else 1.0 * (column == part.level)
    )
    return values


def _average(block: Block, values: Floats) -> Floats:
    average: Floats = np.sum(values * block.weights[..., None], axis=1).mean(axis=0)
    return average


def _rounded(values: Floats) -> Floats:
    return np.array([float(f"{x:.{_DIGITS}e}") for x in values])
