"""What a fit needs to know of a batch of trials.

If the weights depend on β, that is the distinct model rows with their counts. Otherwise the
cross-products are enough. The arrays that a family does not use are empty.
"""

import math
from typing import NamedTuple

from seqdesign_env.common.arrays import Array, Floats, Ints
from seqdesign_env.compiled.jit import helper, kernel
from seqdesign_env.model.design.information import add_outer
from seqdesign_env.model.response import ANSWERED, ENROLLED, TOTAL, Response, statistic


class Sample(NamedTuple):
    """The subjects of B trials."""

    cells: Ints  # [B], the number of rows in use
    rows: Floats  # [B, R, q]
    counts: Floats  # [B, R, 2 + parts]
    gram: Floats  # [B, q + 1, q + 1], of [X y] with X centred
    efforts: Array  # [B], the iterations that the last fit took


@helper
def find_row(rows: Floats, used: int, row: Floats) -> int:
    """The index of `row` among the first `used` rows, or `used`."""
    for cell in range(used):
        differences = 0
        for j in range(1, rows.shape[1]):
            differences += rows[cell, j] != row[j]
        if not differences:
            return cell
    return used


@helper
def count_subject(
    sample: Sample, trial: int, subject: int, row: Floats, pooled: bool, times: float
) -> int:
    """Count a subject as enrolled `times` more times, and return its cell: −1 if none is free."""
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
    kind: Response, sample: Sample, trial: int, cell: int, row: Floats, response: Floats
) -> None:
    """Count the response of a subject in this cell. Its centred `row` has a spare last place."""
    if sample.rows.shape[1]:
        sample.counts[trial, cell, ANSWERED] += 1.0
        for part in range(len(response)):
            sample.counts[trial, cell, TOTAL + part] += statistic(kind, part, response[part])
    else:
        row[-1] = response[0]
        add_outer(sample.gram[trial], row, 1.0)


@kernel
def collect(
    kind: Response, rows: Floats, centred: Floats, responses: Floats, pooled: bool, sample: Sample
) -> None:
    """Fill an empty sample from [B, n, ·] rows, centred ones with a spare place, and responses."""
    for trial in range(len(rows)):
        for subject in range(rows.shape[1]):
            row = rows[trial, subject]
            answered = not math.isnan(responses[trial, subject, 0])
            cell = count_subject(sample, trial, subject, row, pooled, 1.0 if answered else 0.0)
            if answered:
                y = responses[trial, subject]
                count_response(kind, sample, trial, cell, centred[trial, subject], y)
