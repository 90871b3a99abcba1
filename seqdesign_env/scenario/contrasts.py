"""The contrasts that an analysis tests by default, and what any contrast says about the arms.

A contrast is a weighted sum of the model's coefficients. The same comparison of arms has different
weights under each coding, so the functions here work from the arms and not from the weights.
"""

from collections.abc import Iterator

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.model.terms import Part, Terms, key_of
from seqdesign_env.scenario.variables import Arms


def default_contrasts(terms: Terms, at_means: Floats) -> tuple[Floats, list[str]]:
    """[m, q] one contrast for each treatment term, and their names. Main effects come first.

    An arm's effect is taken at the covariates' means, wherever their origin lies. In a factorial, a
    factor's effect is averaged over the levels of the other factors, whatever their coding.

    Args:
        terms: The model's columns.
        at_means: [q] the covariates' part of each column, with every covariate at its mean.
    """

    def parts(column: int) -> tuple[set[Part], list[Part]]:
        """The column's arm factors, and its covariates."""
        own = terms.columns[column]
        return {x for x in own if x.codes}, [x for x in own if not x.codes]

    def same_powers(own: int, other: int) -> bool:
        """Whether the other column has each of this one's factors as often: a dose can recur."""
        one, two = terms.columns[own], terms.columns[other]
        return all(one.count(x) == two.count(x) for x in one if x.codes)

    def complexity(column: int) -> tuple[bool, int]:
        return column in terms.of_covariates, sum(bool(x.codes) for x in terms.columns[column])

    columns = sorted(np.flatnonzero(terms.of_treatment).tolist(), key=complexity)
    matrix = np.zeros((len(columns), len(terms.names)))
    for row, own in zip(matrix, columns, strict=True):
        factors, covariates = parts(own)
        for other in columns:
            more_factors, more_covariates = parts(other)
            same_subjects = not covariates or key_of(covariates) == key_of(more_covariates)
            if factors <= more_factors and same_powers(own, other) and same_subjects:
                average = np.prod([x.codes for x in more_factors - factors], axis=0).mean()
                row[other] = average * (1.0 if covariates else at_means[other])
    return matrix + 0.0, [terms.names[column] for column in columns]  # Adding 0 clears any −0.


def contrast_name(weights: Floats, terms: Terms) -> str:
    """A contrast written out, such as "treatment[high] − 0.5 treatment[low]"."""
    parts = []
    for weight, term in zip(weights, terms.names, strict=True):
        if weight:
            size = "" if abs(weight) == 1 else f"{abs(weight):g} "
            parts.append(f"{'+' if weight > 0 else '−'} {size}{term}")
    return " ".join(parts).removeprefix("+ ")


def arm_weights(contrast: Floats, terms: Terms) -> Floats:
    """[arms] the weights, summing to 0, with which a contrast compares the arms' predictors.

    The plain difference of two arms has −1 and +1. Under signed coding the coefficient of
    `treatment` has −½ and +½. A contrast of interactions with a covariate compares the arms' slopes
    in the same way, and one that involves no arm has zeros.
    """
    return next(weights_by_covariates(contrast, terms), np.zeros(len(terms.coding.codes)))


def weights_by_covariates(contrast: Floats, terms: Terms) -> Iterator[Floats]:
    """Those weights for each part of the contrast: the arms' own terms, and then their slopes."""
    groups: dict[object, list[int]] = {key_of([]): []}
    for column in np.flatnonzero(terms.of_treatment).tolist():
        covariates = key_of(part for part in terms.columns[column] if not part.codes)
        groups.setdefault(covariates, []).append(column)
    for columns in groups.values():
        if contrast[columns].any():
            codes = terms.coding.codes[:, columns]
            weights: Floats = np.linalg.pinv(codes - codes.mean(axis=0)).T @ contrast[columns]
            yield weights.round(12)


def span(contrast: Floats, terms: Terms) -> float:
    """The contrast's value when the arms that it compares differ by 1: ½ under signed coding."""
    return round(float(np.maximum(arm_weights(contrast, terms), 0).sum()), 9) or 1.0


def side_of_control(contrast: Floats, terms: Terms, arms: Arms) -> float:
    """+1 if the contrast is other arms less the control, −1 if the reverse, and 0 if neither.

    In a factorial, each factor's first level is its control. So a main effect gives +1, and an
    interaction gives 0, as does the difference of two active arms.
    """
    of_arms_alone = np.delete(contrast * terms.of_treatment, terms.of_covariates)
    if not of_arms_alone.any():
        return 0.0
    levels = np.indices([len(x) for x in arms.factors.values()])
    active_factors = np.count_nonzero(levels, axis=0).ravel()
    return float(np.sign((arm_weights(contrast, terms) @ active_factors).round(9)))
