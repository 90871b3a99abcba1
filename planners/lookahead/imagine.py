"""Trials with imagined subjects added: the data behind each node of a lattice."""

import numpy as np

from seqdesign_env.common.arrays import Array, Floats, slices
from seqdesign_env.compiled.jit import kernel
from seqdesign_env.model.design.criteria import Outlook
from seqdesign_env.model.design.information import add_outer
from seqdesign_env.model.fitting.sample import Sample, find_row
from seqdesign_env.model.response import ANSWERED, ENROLLED, TOTAL
from seqdesign_env.trial.state import TrialState


class ImaginedTrials:
    """B real trials, to which imagined subjects can be added.

    A slot is a kind of subject that can be added, and `rows` [B, slots, q] holds their model rows.
    There is a slot for every one of the `points` on every arm. Then there is one for each of the
    first `pending` real subjects whose responses are still to come.
    """

    def __init__(self, state: TrialState, points: Floats, pending: int) -> None:
        protocol, problem = state.protocol, state.protocol.problem
        self._state = state
        self._features = problem.features(points)
        start = protocol.schedule.due[state.subject]
        real = slice(start, start + pending)
        new = protocol.model.rows(points).reshape(len(state), -1, len(protocol.terms))
        old = protocol.model.rows_taken(state.covariates[:, real], state.treatments[:, real])
        self.rows: Floats = np.concatenate([new, old], axis=1)
        # Whether a slot adds a subject to the information, and whether it adds a response.
        self._adds = np.ones((*self.rows.shape[:2], 2))
        self._adds[:, new.shape[1] :, ENROLLED] = 0.0
        self._adds[:, new.shape[1] :, ANSWERED] = state.pending[:, real]

    def refit(self, nodes: Array, beta: Floats) -> Floats:
        """Refit `beta` [B, N, q] in place to each node's data. Returns information [B·N, q, q]."""
        protocol, real = self._state.protocol, self._state.sample
        family = protocol.family
        q = beta.shape[2]
        flat = beta.reshape(-1, q)
        information = np.empty((len(flat), q, q))
        room = int(real.cells.max()) + nodes.shape[1]
        parts = slices(len(flat), room * (q + 3))
        sample = family.new_sample(parts[0].stop, room, q)
        responses = np.array(family.imagined)
        for part in parts:
            size = part.stop - part.start
            _pool(real, self.rows, self._adds, responses, nodes, part.start, size, sample)
            protocol.regression.update(sample, np.arange(size), flat[part], information[part])
        return information

    def outlook(
        self, nodes: Array, beta: Floats, information: Floats | None, span: range
    ) -> Outlook:
        """Ψ at each node, and how a subject at each point of `span` would change it on each arm.

        `information` is what `refit` returned, or None to keep the real trials' estimate.
        """
        protocol = self._state.protocol
        q = beta.shape[2]
        averaged = self._state.weights(self._features)
        if information is None:
            weights = protocol.family.weights(np.sum(self.rows * beta, axis=2))
            if averaged is not None:
                weights = averaged.reshape(len(beta), -1)
            information = np.empty((len(beta) * len(nodes), q, q))
            centred = protocol.problem.basis.vectors(self.rows)
            _accumulate(self._state.information, centred, weights, nodes, information)
            beta = np.repeat(beta, len(nodes), axis=1)
        features = self._features[:, span.start : span.stop].reshape(-1, q)
        if averaged is not None:
            averaged = averaged[:, span.start : span.stop]
        flat = beta.reshape(-1, q)
        return protocol.problem.outlook(information, flat, features, averaged, len(span))


@kernel
def _pool(
    real: Sample,
    slot_rows: Floats,
    adds: Floats,
    responses: Floats,
    nodes: Array,
    start: int,
    count: int,
    out: Sample,
) -> None:
    """Write to `out` the real and imagined data, for `count` (trial, node) pairs from `start`."""
    rows, counts, used = out.rows, out.counts, out.cells
    q = rows.shape[2]
    for item in range(count):
        trial, node = divmod(start + item, len(nodes))
        size = real.cells[trial]
        for cell in range(size):
            for j in range(q):
                rows[item, cell, j] = real.rows[trial, cell, j]
        for cell in range(counts.shape[1]):
            for j in range(3):
                counts[item, cell, j] = real.counts[trial, cell, j] if cell < size else 0.0
        for k in range(nodes.shape[1]):
            slot, outcome = divmod(nodes[node, k], 3)
            cell = find_row(rows[item], size, slot_rows[trial, slot])
            size += cell == size
            for j in range(q):
                rows[item, cell, j] = slot_rows[trial, slot, j]
            counts[item, cell, ENROLLED] += adds[trial, slot, ENROLLED]
            if outcome and adds[trial, slot, ANSWERED]:
                counts[item, cell, ANSWERED] += 1.0
                counts[item, cell, TOTAL] += responses[outcome - 1]
        used[item] = size


@kernel
def _accumulate(
    base: Floats, slot_rows: Floats, weights: Floats, nodes: Array, out: Floats
) -> None:
    """Write to `out` each (trial, node) pair's information: `base`, plus the node's subjects."""
    q, length = base.shape[1], nodes.shape[1]
    for item in range(len(out)):
        trial, node = divmod(item, len(nodes))
        for j in range(q):
            for k in range(q):
                out[item, j, k] = base[trial, j, k]
        start = 0
        for stop in range(1, length + 1):
            if stop == length or nodes[node, stop] != nodes[node, start]:
                slot = nodes[node, start] // 3
                add_outer(out[item], slot_rows[trial, slot], (stop - start) * weights[trial, slot])
                start = stop
