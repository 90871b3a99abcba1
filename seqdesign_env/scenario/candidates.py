"""The default points at which the G criterion measures the variance of a prediction.

That variance is convex in a covariate that enters linearly, so it peaks at an end of its range.
"""

import math

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.warn import warn
from seqdesign_env.model.design.information import standardised
from seqdesign_env.model.terms import Terms
from seqdesign_env.scenario.laws import Cohort, Law, layout_streams
from seqdesign_env.scenario.moments import spread_over

MAX_CANDIDATES = 10_000
"""The most rows at which G is measured. Each candidate subject gives one row for each arm."""


def default_candidates(law: Law, terms: Terms, subjects: int, typical: Floats) -> Floats:
    """[points, covariates] a cohort's rows, or every combination of the covariates' extremes.

    A covariate with no extremes, such as a normal one, takes its values from the `typical` rows.
    """
    limit = MAX_CANDIDATES // len(terms.coding.codes)
    if isinstance(law, Cohort):
        return _most_extreme(law.points, terms, limit)
    extremes = enumerate(law.extremes(spread_over(subjects)))
    grids = {k: _grid(values, _power(terms, k)) for k, values in extremes if values is not None}
    bases = typical if len(grids) < typical.shape[1] else typical[:1]
    shape = [len(bases), *map(len, grids.values())]
    if math.prod(shape) <= 20 * limit:
        choices = np.indices(shape).reshape(len(shape), -1)
    else:
        uniforms = layout_streams().uniform(len(shape), 20 * limit)[0]
        choices = (uniforms * np.array(shape)[:, None]).astype(np.int64)
    points = bases[choices[0]]
    for (column, values), choice in zip(grids.items(), choices[1:], strict=True):
        points[:, column] = values[choice]
    return _most_extreme(points, terms, limit)


def _power(terms: Terms, covariate: int) -> int:
    """The covariate's highest power in the model."""
    return max(
        sum(part.covariate == covariate and part.level < 0 for part in parts)
        for parts in terms.columns
    )


def _grid(values: Floats, power: int) -> Floats:
    """The values to try for one covariate. If it is squared, the variance can peak between them."""
    return np.linspace(values.min(), values.max(), 4 * power + 1) if power > 1 else values


def _most_extreme(points: Floats, terms: Terms, limit: int) -> Floats:
    """All the points if there are at most `limit`, and otherwise those with the most leverage."""
    if len(points) <= limit:
        return points
    warn(
        f"G is taken over the {limit:,} most extreme points found, as the law has more corners or "
        "rows than that; choose the points with criterion.candidates"
    )
    features = standardised(terms.features(points))[0]
    leverage = np.sum(features * np.linalg.pinv(features, 1e-10).T, axis=1)
    return points[np.argsort(-leverage.round(10), kind="stable")[:limit]]
