"""The coordinates in which information is kept, so that no result depends on units or origins.

Covariates are measured from their means. That leaves the model as it is, and keeps a calendar year
from being all but collinear with the intercept. With x a model row and c the centred one, x = Tc.
Estimates stay in the user's coordinates, and those of the centred model are T'β.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.model.terms import Terms, key_of

RIDGE = 1e-5
"""The share of one average subject that is added to the information, to keep it invertible."""

_SINGULAR = 1e-9


class Basis(NamedTuple):
    """The change between the user's coordinates and the centred ones, and the design's ridge.

    The matrices T and T⁻¹ are [q, q], or empty if no covariate is moved.
    """

    origin: Floats  # [covariates], the value from which each covariate is measured
    to_raw: Floats  # T
    to_centred: Floats  # T⁻¹
    ridge: Floats  # [q, q], RIDGE × E[cc'] under the assumed law and even arms

    def vectors(self, raw: Floats) -> Floats:
        """Turn model rows or contrasts [..., q] from the user's coordinates into centred ones."""
        return _times(raw, self.to_centred.T)

    def coefficients(self, raw: Floats) -> Floats:
        """Turn β [..., q] from the user's coordinates into the β of the centred model."""
        return _times(raw, self.to_raw)

    def raw_coefficients(self, centred: Floats) -> Floats:
        """Turn the β [..., q] of the centred model into the user's coordinates."""
        return _times(centred, self.to_centred)


def raw_basis(terms: int) -> Basis:
    """A basis that moves no covariate and has no ridge, for a fit whose information is not used."""
    return Basis(np.empty(0), np.empty((0, 0)), np.empty((0, 0)), np.zeros((terms, terms)))


def origin_of(terms: Terms, means: Floats) -> Floats:
    """[covariates] the value to measure each covariate from, which is usually its mean.

    It is 0 for a covariate that is coded by its levels. It is also 0 where a shift would change the
    model, as when the model has z² but not z.
    """
    origin = means.copy()
    for parts in terms.columns:
        for k, part in enumerate(parts):
            fixed = part.level >= 0 or key_of(parts[:k] + parts[k + 1 :]) not in terms.keys
            if fixed and part.covariate >= 0:
                origin[part.covariate] = 0.0
    return origin


def build_basis(terms: Terms, origin: Floats, moments: Floats) -> Basis:
    """The basis that measures the covariates from `origin`.

    `moments` [q, q] is E[ff'] for the features f, measured from there. It sets the ridge.
    """
    codes = terms.coding.codes
    ridge = RIDGE * _floored(moments * (codes.T @ codes / len(codes)))
    if not origin.any():
        return raw_basis(0)._replace(origin=origin, ridge=ridge)
    return Basis(origin, _shift(terms, origin), _shift(terms, -origin), ridge)


def _shift(terms: Terms, by: Floats) -> Floats:
    """The matrix [q, q] that gives the model's columns after `by` is added to the covariates.

    Row j multiplies out the shifted column j, as (z + b)² = z² + 2bz + b².
    """
    index = terms.keys
    matrix = np.zeros((len(index), len(index)))
    for j, parts in enumerate(terms.columns):
        moved = [k for k, part in enumerate(parts) if part.covariate >= 0 and by[part.covariate]]
        for size in range(len(moved) + 1):
            for constant in itertools.combinations(moved, size):
                rest = tuple(part for k, part in enumerate(parts) if k not in constant)
                matrix[j, index[key_of(rest)]] += math.prod(
                    by[parts[k].covariate] for k in constant
                )
    return matrix


def _floored(moments: Floats) -> Floats:
    """Make the second moments positive definite, so that the ridge is too.

    Where columns are constant at 0 or collinear under the assumed law, some direction has no
    variation. It is given a second moment of 1, on the scale where the diagonal is 1.
    """
    size = np.sqrt(np.diag(moments))
    size = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(moments / np.outer(size, size))
    empty = vectors[:, values < _SINGULAR] * size[:, None]
    floored: Floats = moments + empty @ empty.T
    return floored


def _times(vectors: Floats, matrix: Floats) -> Floats:
    """`vectors @ matrix`, where an empty matrix stands for the identity.

    It avoids BLAS, whose last digit depends on the number of rows, and so on the batch's size.
    """
    if not matrix.size:
        return vectors
    product: Floats = np.einsum("...j,jk->...k", vectors, np.ascontiguousarray(matrix), order="C")
    return product
