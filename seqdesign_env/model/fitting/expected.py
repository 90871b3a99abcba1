"""The fit that an analysis would make if every response were equal to its true mean.

A subject's score is the slope of its log likelihood in the linear predictor η. The fit makes the
expected scores sum to 0, and the scores' true variances say how far a real fit strays from it.
"""

from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.model.design.information import solve


class Kinds(NamedTuple):
    """R kinds of subject in each of B trials, and how they really respond."""

    rows: Floats  # [B, R, q] their rows in the analysis's model
    counts: Floats  # [B, R] how many there are of each, which may be a fraction
    eta: Floats  # [B, R] their true linear predictors
    offsets: Floats  # [B, R] what their exposures add to η, which the analysis knows
    places: Ints  # [R] their indices in the trial, which set their planned follow-up
    arms: Ints  # [B or 1, R]
    strata: Floats  # [B, R] for a survival time, the number of each one's stratum within its trial

    def start(self, given: Floats | None, prior: Floats) -> tuple[Floats, Floats]:
        """Coefficients [B, q] near the fit, and their η [B, R]. Any that are `given` are used."""
        if given is None:  # Least squares on η is the answer if the model is right.
            given = least_squares(self.rows, self.counts, self.eta, prior)[0]
        return given, (self.rows @ given[..., None])[..., 0]


class ExpectedFit(NamedTuple):
    """The fits of B trials, each with R model rows of q columns."""

    beta: Floats  # [B, q]
    information: Floats  # [B, q, q]
    rows: Floats  # [B, R, q] what each row's score multiplies: the row, less its stratum's mean
    means: Floats  # [B, R] the true mean response; for a survival time, the chance of an event
    score_slopes: Floats  # [B, R] what one unit more of that response adds to the score
    score_variances: Floats  # [B, R] under the truth, for one subject


def least_squares(
    rows: Floats, weights: Floats, values: Floats, prior: Floats
) -> tuple[Floats, Floats]:
    """The weighted least squares coefficients [B, q] of `values`, and their information."""
    weighted = rows * weights[..., None]
    information = weighted.swapaxes(1, 2) @ rows
    return solve(information + np.diag(prior), values[:, None] @ weighted)[:, 0], information
