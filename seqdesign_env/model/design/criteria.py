"""The design criteria Ψ, for which smaller is better, and what one more subject does to them.

Let C = I⁻¹ be the covariance of the coefficients, and let the columns of A be the contrasts a_1 …
a_m. The equation numbers are those of Tackney, Woods and Shpitser.

    D:        det C               (equation 5)
    D_A:      det(A'CA)           (equations 6 and 7)
    A and L:  trace(A'CA)
    G:        max_k a_k' C a_k    (the a_k are then candidate rows of the model)

Adding a row x of weight w changes C to C − w u u'/d, where u = Cx and d = 1 + w x'u. So each arm
can be tried without inverting a matrix again.
"""

from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import allocator, helper, kernel, routine, unchecked
from seqdesign_env.compiled.lanes import WIDTH, LaneArray, Lanes, maximum
from seqdesign_env.model.design.callback import CriterionError
from seqdesign_env.model.design.information import dot, invert
from seqdesign_env.model.response import NORMAL, Response, weight

DETERMINANT, CONTRASTS, TRACE, LARGEST, FUNCTION = range(5)
"""The kinds of criterion: D, D_A, A or L, G, and a user's Python function."""

NO_WEIGHTS = np.empty((0, 0, 0))
"""Passed in place of an array of weights, it tells a kernel to compute them from β."""

TIE = 1e-9
"""Values of Ψ within this relative distance are equal."""


class Criterion(NamedTuple):
    """A criterion as plain numbers and arrays, which is the form that compiled code can read."""

    kind: int
    vectors: Floats  # [m, q], the columns of A
    degree: int  # Ψ(cI) = Ψ(I)/c^degree
    ridge: Floats  # [q, q], added to the information so that it can always be inverted
    callback: int = 0  # For a user's function, the address of its C wrapper
    stacked: bool = False  # Whether that function takes many matrices at once


class Design(NamedTuple):
    """A kernel's working copy of one design in each lane: its C, and what Ψ is computed from."""

    covariance: LaneArray  # [q, q]
    metric: LaneArray  # For D_A, (A'CA)⁻¹. For a user's function, C with one more row tried.
    by_term: LaneArray  # [3, q]
    by_contrast: LaneArray  # [3, m]
    psi: LaneArray  # [2]: Ψ (unused by D and D_A), then a user's function's Ψ with one more row


CHANGE, PIVOTS, SPARE = range(3)
"""The names of the three rows of `Design.by_term` and `Design.by_contrast`.

CHANGE holds u = Cx in the first, and A'u in the second, for the row x that was last tried. PIVOTS
holds the pivots of I in the first, and those of A'CA in the second; their product is the
determinant. For A, L and G, the second holds the diagonal of A'CA instead. SPARE is scratch space.
"""


@allocator
def new_design(criterion: Criterion) -> Design:
    """Allocate an uninitialised `Design` with the shapes that this criterion needs."""
    m, q = criterion.vectors.shape
    side = q if criterion.kind == FUNCTION else min(m, q)
    return Design(
        lanes.matrix(q, q),
        lanes.matrix(side, side),
        lanes.matrix(3, q),
        lanes.matrix(3, m),
        lanes.vector(2),
    )


@helper
def _quadratic_form(vectors: Floats, a: int, b: int, covariance: LaneArray) -> Lanes:
    """vectors[a]' C vectors[b]. It skips zeros, which are most of a contrast's entries."""
    total = lanes.of(0.0)
    for j in range(len(covariance)):
        if vectors[a, j] != 0.0:
            for k in range(len(covariance)):
                if vectors[b, k] != 0.0:
                    total += vectors[a, j] * vectors[b, k] * covariance[j, k]
    return maximum(total, 1e-300) if a == b else total


@helper
def call_function(callback: int, covariance: LaneArray, out: LaneArray, count: int) -> Lanes:
    """Write a user's Ψ of `count` matrices in each lane to `out`, and return the first."""
    out[0] = count
    lanes.call(callback, covariance, out)
    if lanes.pick(out[0], 0) < 0.0:
        raise CriterionError
    return out[0]


@helper
def update_criterion(criterion: Criterion, design: Design) -> None:
    """Bring the design's other fields up to date, after its covariance has changed."""
    kind, vectors = criterion.kind, criterion.vectors
    if kind == CONTRASTS:
        for a in range(len(vectors)):
            for b in range(a + 1):
                design.metric[a, b] = _quadratic_form(vectors, a, b, design.covariance)
        if len(vectors) == 1:  # The usual case: one contrast needs no matrix inversion.
            design.by_contrast[PIVOTS, 0] = design.metric[0, 0]
            design.metric[0, 0] = 1.0 / design.metric[0, 0]
        else:
            invert(design.metric, design.by_contrast[PIVOTS], design.by_contrast[SPARE], 0)
    elif kind == FUNCTION:
        call_function(criterion.callback, design.covariance, design.psi, 1)
    elif kind != DETERMINANT:
        psi = lanes.of(0.0)
        for a in range(len(vectors)):
            variance = design.by_contrast[PIVOTS, a] = _quadratic_form(
                vectors, a, a, design.covariance
            )
            psi = psi + variance if kind == TRACE else maximum(psi, variance)
        design.psi[0] = psi


@helper
def set_covariance(criterion: Criterion, design: Design, information: LaneArray, skip: int) -> None:
    """Set the design's covariance alone, apart from its first `skip` rows and columns."""
    for j in range(len(information)):
        for k in range(j):
            design.covariance[j, k] = information[j, k] + criterion.ridge[j, k]
        design.covariance[j, j] = maximum(information[j, j], 0.0) + criterion.ridge[j, j]
    invert(design.covariance, design.by_term[PIVOTS], design.by_term[SPARE], skip)


@routine
def set_information(criterion: Criterion, design: Design, information: LaneArray) -> None:
    """Set the design's covariance to the inverse of `information` plus the ridge.

    Only the lower triangle of `information` is read. The design's other fields are updated too.
    """
    set_covariance(criterion, design, information, 0)
    update_criterion(criterion, design)


@routine
def log_psi_of(criterion: Criterion, design: Design, information: LaneArray) -> Lanes:
    """log Ψ of this information. It inverts only what Ψ needs, with `design` as scratch space."""
    unused = 0 if criterion.kind == FUNCTION else len(information)
    for a in range(0 if criterion.kind == DETERMINANT else len(criterion.vectors)):
        for j in range(unused):
            if criterion.vectors[a, j] != 0.0:
                unused = j
                break
    set_covariance(criterion, design, information, unused)
    update_criterion(criterion, design)
    return log_psi(criterion, design)


@routine
def log_psi(criterion: Criterion, design: Design) -> Lanes:
    """log Ψ of the design, as it stood after the last call of `set_information`."""
    if criterion.kind > CONTRASTS:
        return lanes.log(design.psi[0])
    pivots = design.by_term[PIVOTS] if criterion.kind == DETERMINANT else design.by_contrast[PIVOTS]
    total = lanes.of(0.0)
    for k in range(len(pivots)):
        total += lanes.log(pivots[k])
    return -total if criterion.kind == DETERMINANT else total


@helper
def project(design: Design, rows: LaneArray, row: int, w: Lanes) -> Lanes:
    """Return the leverage w x'Cx of x = `rows[row]`, and store u = Cx in the design."""
    leverage = lanes.of(0.0)
    for j in range(len(design.covariance)):
        u = design.by_term[CHANGE, j] = dot(rows, row, design.covariance[j])
        leverage += u * rows[row, j]
    return maximum(w * leverage, 0.0)


@helper
def downdate(target: LaneArray, design: Design, factor: Lanes) -> None:
    """Set `target` to C − factor · u u', with the u that `project` stored.

    With factor = w/(1 + leverage), that is the covariance after the row is added.
    """
    for j in range(len(target)):
        scaled = factor * design.by_term[CHANGE, j]
        for k in range(j + 1):
            target[j, k] = target[k, j] = (
                design.covariance[j, k] - scaled * design.by_term[CHANGE, k]
            )


@helper
def try_row(
    criterion: Criterion, design: Design, rows: LaneArray, row: int, w: Lanes
) -> tuple[Lanes, Lanes]:
    """What adding x = `rows[row]`, with weight w, would do to Ψ. The design's C is not changed.

    Returns two numbers. The ratio is Ψ after the row over Ψ before it. The sensitivity is (1 + w
    x'Cx)(1 − ratio). For the smooth criteria that equals the rate at which log Ψ falls as a small
    share of the row is added, which for D_A is Atkinson's w x'CA (A'CA)⁻¹ A'Cx.
    """
    kind = criterion.kind
    vectors = criterion.vectors
    leverage = project(design, rows, row, w)
    shrink = 1.0 / (1.0 + leverage)
    if kind == DETERMINANT:
        return shrink, leverage
    if kind == FUNCTION:
        downdate(design.metric, design, w * shrink)
        ratio = call_function(criterion.callback, design.metric, design.psi[1:], 1) / design.psi[0]
        return ratio, maximum(1.0 - ratio, 0.0) / shrink

    by_contrast, total = design.by_contrast, lanes.of(0.0)
    for a in range(len(vectors)):
        along = lanes.of(0.0)
        for j in range(vectors.shape[1]):
            along += vectors[a, j] * design.by_term[CHANGE, j]
        by_contrast[CHANGE, a] = along
        if kind == CONTRASTS:
            total += along * along * design.metric[a, a]
            for b in range(a):
                total += 2.0 * along * by_contrast[CHANGE, b] * design.metric[a, b]
        elif kind == TRACE:
            total += along * along
        else:
            total = maximum(total, by_contrast[PIVOTS, a] - w * shrink * along * along)
    if kind == LARGEST:
        ratio = maximum(total / design.psi[0], shrink)
        return ratio, maximum(1.0 - ratio, 0.0) / shrink
    sensitivity = w * total if kind == CONTRASTS else w * total / design.psi[0]
    return maximum(1.0 - sensitivity * shrink, shrink), maximum(sensitivity, 0.0)


@helper
def arm_rows(rows: LaneArray, features: LaneArray, subject: int, codes: Floats) -> None:
    """Set `rows[t]` to the model row that this subject would have on arm t, for every arm."""
    for arm in range(len(codes)):
        for j in range(codes.shape[1]):
            rows[arm, j] = features[subject, j] * codes[arm, j]


class Outlook(NamedTuple):
    """Ψ of B designs as they stand, and how it would change with one more subject on each arm.

    Each design is tried with S different subjects, one at a time. Usually S is 1.
    """

    log_psi: Floats  # [B], before the subject is added
    ratios: Floats  # [B·S, arms], Ψ after over Ψ before, for each of S subjects
    sensitivities: Floats  # [B·S, arms], as `try_row` defines them

    def log_values(self) -> Floats:
        """[B, arms] log Ψ with the subject added on each arm. It needs S = 1.

        This is the log of the myopic value: Tackney, Woods and Shpitser, equation 8.
        """
        values: Floats = np.log(self.ratios)
        _add_to_rows(values, self.log_psi)
        return values


@kernel
def _add_to_rows(values: Floats, shifts: Floats) -> None:
    """Add `shifts[row]` to each row in place. NumPy is slow to broadcast along a short axis."""
    for row in range(len(values)):
        for column in range(values.shape[1]):
            values[row, column] += shifts[row]


def outlook(
    criterion: Criterion,
    response: Response,
    information: Floats,
    beta: Floats,
    features: Floats,
    codes: Floats,
    weights: Floats | None = None,
    count: int = 1,
) -> Outlook:
    """Try adding a subject on each arm to each of B designs.

    The designs are `information` [B, q, q] at `beta` [B, q]. Usually each has one subject of its
    own, and `features` is [B, q].

    A lookahead can try `count` = S subjects on each design, and share them between designs. The B
    designs then fall into G consecutive groups of equal size, and `features` [G·S, q] holds each
    group's S subjects. If `weights` [G, S, arms] are given, they replace the weights at β.
    """
    size = len(information)
    shape = size * count, len(codes)
    result = Outlook(np.empty(size), np.empty(shape), np.empty(shape))
    _outlook(
        criterion,
        response,
        np.ascontiguousarray(information, np.float64),
        np.ascontiguousarray(beta, np.float64),
        np.ascontiguousarray(features, np.float64),
        codes,
        NO_WEIGHTS if weights is None else np.ascontiguousarray(weights, np.float64),
        count,
        result,
    )
    return result


def log_criterion(criterion: Criterion, information: Floats) -> Floats:
    """[B] log Ψ of the designs with this `information` [B, q, q]."""
    empty = np.empty((0, information.shape[1]))
    return outlook(criterion, Response(NORMAL), information, empty, empty, empty, count=0).log_psi


@unchecked
@kernel
def _outlook(
    criterion: Criterion,
    response: Response,
    information: Floats,
    betas: Floats,
    features: Floats,
    codes: Floats,
    weights: Floats,
    count: int,
    out: Outlook,
) -> None:
    (arms, q) = codes.shape
    run = len(information) * count // max(len(features), 1)
    design = new_design(criterion)
    rows = lanes.matrix(arms, q)
    beta = lanes.vector(q)
    subjects = lanes.matrix(count, q)
    given = lanes.matrix(count, arms)
    for first in range(0, len(information), WIDTH):
        filled = min(WIDTH, len(information) - first)
        lanes.load(design.covariance, information, first, 1)
        set_information(criterion, design, design.covariance)
        value = log_psi(criterion, design)
        for lane in range(filled):
            out.log_psi[first + lane] = lanes.pick(value, lane)
        if count:
            lanes.load(beta, betas, first, 1)
            lanes.load(subjects, features, first, run)
        if weights.size:
            lanes.load(given, weights, first, run)
        for subject in range(count):
            arm_rows(rows, subjects, subject, codes)
            for arm in range(arms):
                w = given[subject, arm] if weights.size else weight(response, rows, arm, beta, 0)
                ratio, sensitivity = try_row(criterion, design, rows, arm, w)
                for lane in range(filled):
                    row = (first + lane) * count + subject
                    out.ratios[row, arm] = lanes.pick(ratio, lane)
                    out.sensitivities[row, arm] = lanes.pick(sensitivity, lane)
