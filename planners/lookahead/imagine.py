"""Trials with imagined subjects added: the data behind each node of a lattice."""

import numpy as np

from seqdesign_env.arrays import Array, Floats, Ints, slices
from seqdesign_env.compiled.jit import kernel
from seqdesign_env.ledger import PENDING, add_outer, find_row
from seqdesign_env.model.criteria import Outlook, outlook
from seqdesign_env.model.estimate import ANSWERED, ENROLLED, EVENTS, refit
from seqdesign_env.state import TrialState


class Imagination:
    """B trials, and the model row of each slot: every point on every arm, then the real pending."""

    def __init__(self, state: TrialState, points: Floats, pending: int) -> None:
        protocol, ledger = state.protocol, state.ledger
        self._state, self._features = state, protocol.model.features(points)
        codes, start = protocol.model.coding.codes, protocol.schedule.due[state.subject]
        real = slice(start, start + pending)
        new = (self._features[:, :, None, :] * codes).reshape(len(state), -1, codes.shape[1])
        old = (
            protocol.model.features(ledger.covariates[:, real]) * codes[ledger.treatments[:, real]]
        )
        self.rows: Floats = np.concatenate([new, old], axis=1)
        # Whether a slot adds a subject to the information, and whether it adds a response.
        self._adds = np.ones((*self.rows.shape[:2], 2))
        self._adds[:, new.shape[1] :, 0] = 0.0
        self._adds[:, new.shape[1] :, 1] = ledger.status[:, real] == PENDING

    def refit(self, nodes: Array, beta: Floats) -> Floats:
        """Refit `beta` [B, N, q] in place to each node's data. Returns information [B·N, q, q]."""
        ledger, q = self._state.ledger, beta.shape[2]
        base, flat = (ledger.rows, ledger.counts, ledger.cells), beta.reshape(-1, q)
        room, information = int(ledger.cells.max()) + nodes.shape[1], np.empty((len(flat), q, q))
        parts = slices(len(flat), room * (q + 3))
        most, prior = parts[0].stop, self._state.protocol.prior
        rows, counts, used = (
            np.zeros((most, room, q)),
            np.empty((most, room, 3)),
            np.empty(most, np.int64),
        )
        for part in parts:
            size = part.stop - part.start
            _pool(*base, self.rows, self._adds, nodes, part.start, rows, counts, used[:size])
            refit(np.arange(size), rows, counts, used, prior, flat[part], information[part])
        return information

    def outlook(
        self, nodes: Array, beta: Floats, information: Floats | None, span: range
    ) -> Outlook:
        """Try each point of `span` at each node. With no `information` the estimate is frozen."""
        protocol, ledger, q = self._state.protocol, self._state.ledger, beta.shape[2]
        if information is None:
            weights = protocol.family.weights(np.sum(self.rows * beta, axis=2))
            information = np.empty((len(beta) * len(nodes), q, q))
            _accumulate(ledger.information, self.rows, weights, nodes, information)
            beta = np.repeat(beta, len(nodes), axis=1)
        features = self._features[:, span.start : span.stop].copy()
        codes = protocol.model.coding.codes
        return outlook(
            protocol.criterion, protocol.family, information, beta.reshape(-1, q), features, codes
        )


@kernel
def _pool(
    base_rows: Floats,
    base_counts: Floats,
    base_used: Ints,
    slot_rows: Floats,
    adds: Floats,
    nodes: Array,
    start: int,
    rows: Floats,
    counts: Floats,
    used: Ints,
) -> None:
    """The pooled rows and counts of (trial, node) pairs from number `start` on."""
    q = rows.shape[2]
    for item in range(len(used)):
        trial, node = divmod(start + item, len(nodes))
        size = base_used[trial]
        for cell in range(size):
            for j in range(q):
                rows[item, cell, j] = base_rows[trial, cell, j]
        for cell in range(counts.shape[1]):
            for j in range(3):
                counts[item, cell, j] = base_counts[trial, cell, j] if cell < size else 0.0
        for k in range(nodes.shape[1]):
            slot, outcome = divmod(nodes[node, k], 3)
            cell = find_row(rows[item], size, slot_rows[trial, slot])
            size += cell == size
            for j in range(q):
                rows[item, cell, j] = slot_rows[trial, slot, j]
            counts[item, cell, ENROLLED] += adds[trial, slot, 0]
            counts[item, cell, ANSWERED] += adds[trial, slot, 1] * (outcome > 0)
            counts[item, cell, EVENTS] += adds[trial, slot, 1] * (outcome > 1)
        used[item] = size


@kernel
def _accumulate(
    base: Floats, slot_rows: Floats, weights: Floats, nodes: Array, out: Floats
) -> None:
    """Each (trial, node) pair's information at fixed weights. Equal slots are adjacent."""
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
