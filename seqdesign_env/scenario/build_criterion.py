"""From the criterion section of a scenario to the form that kernels read."""

from collections.abc import Mapping, Sequence

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.model.basis import Basis
from seqdesign_env.model.design import callback, criteria
from seqdesign_env.model.design.criteria import Criterion
from seqdesign_env.model.terms import Terms
from seqdesign_env.scenario.candidates import MAX_CANDIDATES
from seqdesign_env.scenario.spec import CriterionSpec

_KEYS = {
    "D": [],
    "DA": ["contrasts"],
    "A": ["contrasts"],
    "L": ["contrasts", "weights"],
    "G": ["candidates"],
}


def contrast_matrix(
    field: str, contrasts: Sequence[Mapping[str, float]] | None, terms: Terms
) -> Floats:
    """[m, q] the contrasts as rows of weights; by default, one for each treatment term."""
    if contrasts is None:
        return np.eye(len(terms.names))[terms.of_treatment]
    matrix = np.array([terms.vector(f"{field}[{k}]", row) for k, row in enumerate(contrasts)])
    empty = ~matrix.any(axis=1)
    if empty.any():
        k = empty.argmax()
        raise ValueError(f"{field}[{k}] is zero, so its rank is deficient; give a term a weight")
    return matrix


def build_criterion(
    spec: CriterionSpec, terms: Terms, basis: Basis, ridge: Floats, candidates: Floats
) -> Criterion:
    """The criterion that `[criterion]` describes, in the centred coordinates of `basis`.

    Only type G uses the `candidates` [points, covariates], at which it measures predictions.
    """
    q = len(terms.names)
    allowed = [] if spec.function else _KEYS[spec.type]
    for key in ("contrasts", "weights", "candidates"):
        if getattr(spec, key) is not None and key not in allowed:
            kind = "a function" if spec.function else f"type {spec.type!r}"
            raise ValueError(f"criterion.{key} does not go with {kind}; remove it")
    if spec.function is not None:
        return _from_function(spec.function, spec.stacked, ridge)
    if spec.stacked:
        raise ValueError("criterion.stacked describes a criterion.function; give one, or remove it")
    if spec.type == "D":
        return Criterion(criteria.DETERMINANT, np.empty((0, q)), q, ridge)
    if spec.type == "G":
        rows = terms.features(candidates, basis.origin)[:, None] * terms.coding.codes
        rows = np.unique(rows.reshape(-1, q), axis=0)
        if not 0 < len(rows) <= MAX_CANDIDATES:
            raise ValueError(
                f"criterion.candidates give {len(rows)} rows; use 1 to {MAX_CANDIDATES:,}"
            )
        return Criterion(criteria.LARGEST, np.ascontiguousarray(rows), 1, ridge)
    if spec.type == "A" and spec.contrasts is None:
        return Criterion(criteria.TRACE, basis.vectors(np.eye(q)), 1, ridge)

    vectors = contrast_matrix("criterion.contrasts", spec.contrasts, terms)
    if spec.type == "DA":
        if spec.contrasts is not None:  # Centring leaves the treatment terms' determinant as it is.
            vectors = basis.vectors(vectors)
        scaled = vectors / np.sqrt(np.diag(ridge))
        rank = np.linalg.matrix_rank(scaled / np.abs(scaled).max(axis=1, keepdims=True))
        if rank < len(vectors):
            raise ValueError(
                f"criterion.contrasts have deficient rank: {len(vectors)} contrasts of rank "
                f"{rank}; drop those that follow from the others"
            )
        return Criterion(criteria.CONTRASTS, vectors, len(vectors), ridge)
    weights = spec.weights or [1.0] * len(vectors)
    if len(weights) != len(vectors):
        raise ValueError(
            f"criterion.weights has {len(weights)} entries for {len(vectors)} contrasts"
        )
    return Criterion(criteria.TRACE, basis.vectors(vectors) * np.sqrt(weights)[:, None], 1, ridge)


def _from_function(function: callback.CriterionFunction, stacked: bool, ridge: Floats) -> Criterion:
    """Wrap a user's function, after trying it. Its degree m is learnt from Ψ(2C) = 2^m Ψ(C)."""
    q = len(ridge)
    if not callable(function):
        raise ValueError("criterion.function can only be given in Python; a file names a type")
    # There are more matrices than terms, so that a function that mistakes the axes is caught.
    tried = np.eye(q) * np.arange(1, q + 3 if stacked else 3)[:, None, None]
    try:
        values = callback.evaluate(function, stacked, tried.copy())
        alone = callback.evaluate(function, stacked, tried[1:2])
    except Exception as error:
        what = f"a stack of {q} × {q} covariances" if stacked else f"a {q} × {q} covariance"
        raise ValueError(f"criterion.function failed on {what}: {error!r}") from error
    if stacked and not np.isclose(alone[0], values[1], atol=0):
        raise ValueError(
            "criterion.function gives a matrix one value alone and another in a stack; keep the "
            "matrices apart, along the first axis"
        )
    degree = max(1, round(np.log2(values[1] / values[0])))
    address = callback.address(function, stacked, q)
    return Criterion(criteria.FUNCTION, np.empty((0, q)), degree, ridge, address, stacked)
