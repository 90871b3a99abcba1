"""The data and scratch space of eight fits, one in each lane, and the sums over their rows."""

from typing import NamedTuple

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import allocator, helper, routine
from seqdesign_env.compiled.lanes import LaneArray
from seqdesign_env.model.design.information import add_multiples, add_rows, dots
from seqdesign_env.model.fitting.sample import Sample
from seqdesign_env.model.response import Response, likelihood


class Fit(NamedTuple):
    """The data, result and scratch space of one fit in each lane."""

    rows: LaneArray  # [R, q], the first column all ones
    counts: LaneArray  # [R, 2 + parts], as in `Sample.counts`
    beta: LaneArray  # [q], the starting value, which the fit replaces with its result
    covariance: LaneArray  # [q, q], V for θ; it is V for β outside the first row and column
    summed: LaneArray  # [q, q], the responses' information for θ, as the last iteration found it
    observed: LaneArray  # [q, q], V by the actual curvature, if that is not the expected one
    centred: LaneArray  # [R, q], the rows with their covariates centred
    vectors: LaneArray  # [10, q], with the rows that `fixed_point` names
    residuals: LaneArray  # [R], the slope in η of each row's log likelihood
    curvatures: LaneArray  # [R], minus its second derivative


@allocator
def new_fit(rows: int, terms: int, counts: int) -> Fit:
    """Allocate an uninitialised `Fit` for this many distinct rows, terms and columns of counts."""
    return Fit(
        lanes.matrix(rows, terms),
        lanes.matrix(rows, counts),
        lanes.vector(terms),
        lanes.matrix(terms, terms),
        lanes.matrix(terms, terms),
        lanes.matrix(terms, terms),
        lanes.matrix(rows, terms),
        lanes.matrix(10, terms),
        lanes.vector(rows),
        lanes.vector(rows),
    )


@routine
def load_trials(fit: Fit, sample: Sample, beta: Floats, trials: Ints, first: int) -> None:
    """Copy the data and β of the trials listed from `trials[first]` on into the fit's lanes.

    Spare lanes repeat the last trial. A trial with fewer rows than the fit has counts of zero in
    the others, so they add nothing.
    """
    lanes.gather(fit.rows, sample.rows, trials, first)
    lanes.gather(fit.counts, sample.counts, trials, first)
    lanes.gather(fit.beta, beta, trials, first)


@routine
def centre_rows(centred: LaneArray, rows: LaneArray, to_centred: Floats) -> None:
    """Fill the start of `centred` with the `rows` in the centred coordinates of `model.basis`.

    It does nothing if `to_centred` is empty, since the rows are then already in them.
    """
    for j in range(len(to_centred)):
        shift, scale = to_centred[j, 0] if j else 0.0, to_centred[j, j]  # Column 0 is all ones.
        for r in range(len(rows)):
            centred[r, j] = shift + scale * rows[r, j]
        for k in range(1, len(to_centred)):
            if k != j and to_centred[j, k] != 0.0:
                for r in range(len(rows)):
                    centred[r, j] += to_centred[j, k] * rows[r, k]


@helper
def add_likelihood(
    response: Response, fit: Fit, rows: LaneArray, used: int, beta: LaneArray, score: LaneArray
) -> None:
    """Add the log likelihood's gradient at `beta` to `score`, over the first `used` rows.

    Its information is added to `fit.covariance`, which the caller then inverts in place.
    """
    residuals, curvatures = fit.residuals, fit.curvatures
    dots(residuals, rows, used, beta)
    # With a loop to themselves, the processor can work on several rows' exponentials at once.
    for r in range(used):
        residuals[r], curvatures[r] = likelihood(response, residuals[r], fit.counts, r)
    add_multiples(score, rows, used, residuals)
    add_rows(fit.covariance, rows, used, curvatures)
