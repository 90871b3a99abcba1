"""Each planned contrast as a trialist reads it: a whole difference between named arms."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.text import listed
from seqdesign_env.model.terms import Part, key_of
from seqdesign_env.scenario.contrasts import (
    arm_weights,
    default_contrasts,
    span,
    weights_by_covariates,
)
from seqdesign_env.scenario.protocol import TrialProtocol

_NEAR_ZERO = 0.1  # A mean is near 0 if it is under this share of the root mean square.


class Comparison(NamedTuple):
    """What one contrast compares."""

    words: str  # Such as "treated against control"
    scale: float  # The contrast's value over the whole difference: ½ under signed coding


def comparisons(protocol: TrialProtocol) -> list[Comparison]:
    """One for each contrast of the analysis.

    A stated contrast keeps its name and its own scale, unless it is one of the default contrasts or
    compares just two arms.
    """
    plan = protocol.analysis
    return [_comparison(protocol, *pair) for pair in zip(plan.names, plan.contrasts, strict=True)]


def contrasts_at_zero(protocol: TrialProtocol) -> Iterator[str]:
    """A warning for each stated contrast that takes an arm's effect far from a covariate's mean."""
    plan, moments = protocol.analysis, protocol.moments
    terms = plan.regression.terms
    for name, contrast in zip(plan.names, plan.contrasts, strict=True):
        if not (lacking := _lacking(protocol, contrast)):
            continue
        means = moments.at_means(terms)
        squares = np.diag(moments.of_features(terms, np.zeros(len(protocol.covariates))))
        if any(means[k] ** 2 > _NEAR_ZERO**2 * squares[k] for k in lacking):
            whole = contrast.copy()
            whole[list(lacking)] = [weight * means[k] for k, weight in lacking.items()]
            pairs = ", ".join(f'"{terms.names[k]}" = {whole[k]:g}' for k in np.flatnonzero(whole))
            yield (
                f"analysis.contrasts: {name} is the effect{_where(protocol, contrast)}, since it "
                f"leaves out {listed([terms.names[k] for k in lacking])}. For the effect at the "
                f"covariates' assumed means, write {{{pairs}}}"
            )


def _comparison(protocol: TrialProtocol, name: str, contrast: Floats) -> Comparison:
    terms = protocol.analysis.regression.terms
    weights, where = arm_weights(contrast, terms), _where(protocol, contrast)
    if protocol.spec.doses and not protocol.analysis.marginal:
        return Comparison(f"per unit of {name}{where}", 1.0)
    if not weights.any() or protocol.spec.doses:
        return Comparison(name, 1.0)
    of_two_arms, stated = np.count_nonzero(weights) == 2, protocol.spec.analysis.contrasts
    if stated:
        defaults, _ = default_contrasts(terms, protocol.moments.at_means(terms))
        alike = np.linalg.matrix_rank([*weights_by_covariates(contrast, terms)], 1e-9) == 1
        plain = of_two_arms and alike and not contrast[~terms.of_treatment].any()
        if not (plain or np.isclose(defaults, contrast, atol=0).all(axis=1).any()):
            return Comparison(name + where, 1.0)
    columns = [terms.columns[k] for k in np.flatnonzero(contrast * terms.of_treatment)]
    simplest = min(columns, key=lambda parts: (any(not x.codes for x in parts), len(parts)))
    factors = [x for x in simplest if x.codes]
    if of_two_arms:
        words = f"{protocol.arms[weights.argmax()]} against {protocol.arms[weights.argmin()]}"
    else:
        words = " × ".join(_levels(protocol, x) for x in factors)
    if modifiers := [x for x in simplest if not x.codes]:
        words += f", change {' and '.join(_change(protocol, x) for x in modifiers)}"
    if stated and contrast[terms.of_covariates].any():
        words += f" ({name})"
    # The interaction of two factors is a difference of two differences, and so on.
    return Comparison(words + where, span(contrast, terms) / 2 ** (len(factors) - 1))


def _levels(protocol: TrialProtocol, part: Part) -> str:
    """What a factor's column compares, such as "wool (B against A)"."""
    factors = protocol.factors.factors
    first = np.unravel_index(np.argmax(part.codes), [len(x) for x in factors.values()])
    name, level = list(factors)[np.argmax(first)], int(max(first))
    return f"{name} ({factors[name][level]} against {factors[name][0]})"


def _change(protocol: TrialProtocol, part: Part) -> str:
    """The step in a covariate for which its column gives the change."""
    if part.level < 0:
        return f"per unit of {part.name}"
    item = protocol.covariates[part.covariate]
    return f"from {item.name} = {item.levels[0]} to {item.levels[part.level]}"


def _lacking(protocol: TrialProtocol, contrast: Floats) -> dict[int, float]:
    """The columns by which a covariate that a stated contrast ignores changes its arms' effects.

    Each comes with the weight of the arm's own term.
    """
    terms = protocol.analysis.regression.terms
    if not protocol.spec.analysis.contrasts:
        return {}
    named = np.flatnonzero(contrast * terms.of_treatment)
    used = {x.covariate for k in named for x in terms.columns[k] if not x.codes}
    weights = {key_of(terms.columns[k]): contrast.item(k) for k in named}
    return {
        k: weight
        for k in terms.of_covariates.tolist()
        if (weight := weights.get(key_of(x for x in terms.columns[k] if x.codes)))
        and not used & {x.covariate for x in terms.columns[k]}
    }


def _where(protocol: TrialProtocol, contrast: Floats) -> str:
    """Such as " at age = 0", if a stated contrast leaves out that covariate's interaction."""
    columns = protocol.analysis.regression.terms.columns
    places = {
        f"{item.name} = {0 if part.level < 0 else item.levels[0]}": None
        for k in _lacking(protocol, contrast)
        for part in columns[k]
        if not part.codes and (item := protocol.covariates[part.covariate])
    }
    return f" at {listed(list(places))}" if places else ""
