"""The data of a batch of trials, reduced to what a fit needs.

If the weights depend on β, a fit needs the distinct model rows with their counts. Each such row is
called a cell. Otherwise the cross-products are enough. The arrays that a family does not use are
empty.
"""

import math
from typing import NamedTuple

from seqdesign_env.common.arrays import Array, Floats, Ints
from seqdesign_env.compiled.jit import helper, kernel
from seqdesign_env.model.design.information import add_outer
from seqdesign_env.model.response import ANSWERED, ENROLLED, TOTAL, Response, arm_weight, statistic


class Sample(NamedTuple):
    """The subjects of B trials, as up to R cells for each trial, or as cross-products."""

    cells: Ints  # [B], the number of rows in use
    rows: Floats  # [B, R, q]
    counts: Floats  # [B, R, 2 + parts]: subjects enrolled, subjects who answered, response totals
    gram: Floats  # [B, q + 1, q + 1], [X y]'W[X y]: X is centred, W is by arm
    efforts: Array  # [B], the iterations that the last fit took


@helper
def find_row(rows: Floats, used: int, row: Floats) -> int:
    """The first index of `row` among the first `used` of `rows`, or `used` if it is not there."""
    found = used
    for cell in range(used):
        differences = 0
        for j in range(1, rows.shape[1]):
            differences += rows[cell, j] != row[j]
        found = min(found, cell + used * differences)  # Any difference puts it past `used`.
        if cell >= 8 and found < used:  # Leaving a short search early would only mislead the CPU.
            break
    return found


@helper
def count_subject(
    sample: Sample, trial: int, subject: int, row: Floats, pooled: bool, times: float
) -> int:
    """Add `times` to the number enrolled in a subject's cell, and return that cell's index.

    A new row opens a new cell, and the result is −1 if there is no room for one. If the sample
    keeps only cross-products, nothing is counted and the result is 0.
    """
    if not sample.rows.shape[1]:
        return 0
    cell = find_row(sample.rows[trial], sample.cells[trial], row) if pooled else subject
    if cell == sample.rows.shape[1]:
        return -1
    if cell == sample.cells[trial]:
        sample.cells[trial] += 1
        for j in range(sample.rows.shape[2]):
            sample.rows[trial, cell, j] = row[j]
    sample.counts[trial, cell, ENROLLED] += times
    return cell


@helper
def count_response(
    kind: Response, sample: Sample, trial: int, cell: int, row: Floats, arm: int, response: Floats
) -> None:
    """Add a subject's response to its cell, or to the cross-products if the sample keeps those.

    `row` [q + 1] is the subject's centred model row, with a spare last place for the response.
    """
    if sample.rows.shape[1]:
        sample.counts[trial, cell, ANSWERED] += 1.0
        for part in range(len(response)):
            sample.counts[trial, cell, TOTAL + part] += statistic(kind, part, response[part])
    else:
        row[-1] = response[0]
        add_outer(sample.gram[trial], row, arm_weight(kind, arm))


@kernel
def collect(
    kind: Response,
    rows: Floats,
    centred: Floats,
    arms: Ints,
    responses: Floats,
    pooled: bool,
    sample: Sample,
) -> None:
    """Fill an empty sample with the subjects of B trials, except those whose response is NaN.

    `rows` [B, n, q] are their model rows, `centred` [B, n, q + 1] are the centred rows with a spare
    last place, and `responses` is [B, n, parts].
    """
    for trial in range(len(rows)):
        for subject in range(rows.shape[1]):
            row = rows[trial, subject]
            answered = not math.isnan(responses[trial, subject, 0])
            cell = count_subject(sample, trial, subject, row, pooled, 1.0 if answered else 0.0)
            if answered:
                arm, y = arms[trial, subject], responses[trial, subject]
                count_response(kind, sample, trial, cell, centred[trial, subject], arm, y)


@kernel
def restate(kind: Response, responses: Floats, used: int, counts: Floats) -> None:
    """Renew the `counts` of the first `used` subjects, a row each, from their responses."""
    for trial in range(len(counts)):
        for subject in range(used):
            for part in range(responses.shape[2]):
                value = statistic(kind, part, responses[trial, subject, part])
                counts[trial, subject, TOTAL + part] = value
