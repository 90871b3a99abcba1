"""An estimate of a trial's final extra subjects, whose changes make the dense reward.

It is the extra subjects of the first i of n subjects, times (i/n)⁴, since later subjects can repair
an imbalance. `trial.extra_subjects` defines them, and reads every subject to find them. If the
analysis is plain least squares, running totals give the same figure far sooner.
"""

from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Array, Bools, Floats, Ints
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import kernel, unchecked
from seqdesign_env.compiled.lanes import WIDTH
from seqdesign_env.episodes.shaping import URGENCY
from seqdesign_env.model.design.information import add_outer, sweep
from seqdesign_env.model.fitting.newton import FAINT
from seqdesign_env.scenario.history import OBSERVED, PENDING
from seqdesign_env.trial.draws import true_predictors
from seqdesign_env.trial.extra_subjects import MOST, Split
from seqdesign_env.trial.ledger import ALLOCATED
from seqdesign_env.trial.simulator import Simulator

_SPLIT, _DESIGN = range(2)


class CrossProducts(NamedTuple):
    """The running totals of B trials: with each subject split between the arms, and on its own arm.

    Each is the lower triangle of Σ r r', where r is a subject's model row and then its true mean
    over σ. The primary contrast makes a last row. Eliminating the model's columns then leaves minus
    the expected estimate, and minus its variance, at the end of that row.
    """

    sums: Floats  # [B, 2, q + 2, q + 2]
    added: Bools  # [B, n] whether the subject is in them
    features: Floats  # [B, n, q] those of the analysis, each read once its subject has an arm
    means: Floats  # [B, n, arms] the true means, likewise


def new_cross_products(simulator: Simulator) -> CrossProducts | None:
    """Totals to which no subject has been added yet; None unless the analysis is least squares.

    It is None if the arms' σ are not all the assumed one. It is None under limits too, since
    then the reference's subjects or ratio are not fixed.
    """
    protocol, draws, plan = simulator.protocol, simulator.draws, simulator.protocol.analysis
    if not protocol.family.has_scale or draws.dispersion.size or plan.marginal or protocol.limits:
        return None
    basis = plan.regression.basis
    features = plan.regression.terms.features(draws.covariates, basis.origin)
    size, n, q = features.shape
    sums = np.zeros((size, 2, q + 2, q + 2))
    sums[..., :q, :q] = np.diag(FAINT * np.diag(basis.ridge))  # The same prior as in `Split`
    sums[..., -1, :q] = basis.vectors(plan.contrasts)[0]
    means = true_predictors(protocol, draws, protocol.problem.features(draws.covariates))
    means = np.ascontiguousarray(means - means[:, :1, :1])  # A far origin would cost digits.
    return CrossProducts(sums, np.zeros((size, n), np.bool_), features, means)


def projected_extra_subjects(totals: CrossProducts | None, simulator: Simulator) -> Floats:
    """[B] the estimate. A subject who will drop out counts until that is known."""
    protocol, sizes = simulator.protocol, simulator.allocated
    if totals is None:
        draws = simulator.offered()._replace(noise=np.where(simulator.counted(), 0.0, np.nan))
        now = Split(protocol, draws, sizes).extra_subjects(**simulator.decisions())[:, 0]
    else:
        ledger, now = simulator.state.ledger, np.empty(len(sizes))
        subjects = ledger.tallies, ledger.status, ledger.treatments, simulator.hidden.selected
        codes = protocol.analysis.regression.terms.coding.codes
        _extra_subjects(codes, protocol.shares, float(protocol.sigma), subjects, totals, now)
    projected: Floats = now * (sizes / np.maximum(protocol.schedule.least, sizes)) ** URGENCY
    return projected


@unchecked
@kernel
def _extra_subjects(
    codes: Floats,
    shares: Floats,
    sigma: float,
    subjects: tuple[Ints, Array, Ints, Floats],
    totals: CrossProducts,
    out: Floats,
) -> None:
    """Bring each trial's totals up to date, and write its extra subjects so far."""
    (tallies, status, treatments, selected), (arms, q) = subjects, codes.shape
    row, sums = np.zeros(q + 2), lanes.matrix(2 * (q + 2), q + 2)
    split, design = sums[: q + 2], sums[q + 2 :]
    pivots, spare = lanes.vector(q), lanes.vector(q + 2)
    for first in range(0, len(out), WIDTH):
        trials = range(first, min(first + WIDTH, len(out)))
        for trial in trials:
            for i in range(tallies[trial, ALLOCATED]):
                counted = status[trial, i] == PENDING or status[trial, i] == OBSERVED
                if counted == totals.added[trial, i]:
                    continue
                totals.added[trial, i], sign = counted, 1.0 if counted else -1.0
                for arm in range(arms):
                    for j in range(q):
                        row[j] = totals.features[trial, i, j] * codes[arm, j]
                    row[q] = totals.means[trial, i, arm] / sigma
                    add_outer(totals.sums[trial, _SPLIT], row, sign * shares[arm])
                    if arm == treatments[trial, i]:
                        row[q] += selected[trial, i] / sigma if selected.size else 0.0
                        add_outer(totals.sums[trial, _DESIGN], row, sign)

        lanes.load(sums, totals.sums, first, 1)
        for matrix in (split, design):
            sweep(matrix, pivots, spare, q, q)
        bias = design[q + 1, q] - split[q + 1, q]
        ratio = (design[q + 1, q + 1] - bias * bias) / split[q + 1, q + 1]
        for trial in trials:
            out[trial] = min(lanes.pick(ratio, trial - first) - 1, MOST) * tallies[trial, ALLOCATED]
