"""The imagined histories of a lookahead, with equal ones merged. It depends on no trial's data.

A lookahead is a sequence of steps: a subject gets an arm, or the oldest pending response comes in.
A node is one history. It lists the subjects added so far, each as 3·slot + outcome. The slot is
point·arms + arm, where the point stands for the covariates. The outcome is 0 (pending), 1 (y = 0)
or 2 (y = 1). Order matters only among subjects whose responses are still to come in, so the others
are sorted, and equal lists become one node. For the paper's trial and a horizon of N, that leaves
at most C(N + 8, 8) nodes of the 8^N histories.
"""

import functools
import math
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Array, Ints


class Step(NamedTuple):
    """A subject takes one of these `slots`; or, with no slots, a response comes in."""

    slots: range = range(0)
    responds: bool = False  # Whether this subject's response comes in at a later step


class Layer(NamedTuple):
    """The nodes after a step."""

    nodes: Array  # [N, subjects]
    answered: int  # The first so many subjects have a response
    queued: int  # The subjects from `answered` up to this index will get a response
    children: Ints  # [nodes before the step, choices], indices into `nodes`
    parents: Ints  # [N], one of the nodes that lead to each


@functools.lru_cache(maxsize=512)
def layer(steps: tuple[Step, ...]) -> Layer:
    """The nodes after these steps. Shorter horizons share the layers of longer ones."""
    if not steps:
        return Layer(
            np.empty((1, 0), np.int32), 0, 0, np.empty((0, 0), np.int64), np.zeros(1, np.int64)
        )
    before, step = layer(steps[:-1]), steps[-1]
    answered = before.answered
    queued = before.queued
    choices = len(step.slots) or 2
    nodes = np.repeat(before.nodes, choices, axis=0)
    if step.slots:
        codes = np.tile(3 * np.array(step.slots, np.int32), len(before.nodes))
        nodes = np.column_stack([nodes, codes])
        queued += step.responds
        nodes[:, queued:].sort(axis=1)
    else:
        nodes[:, answered] += np.tile(np.array([1, 2], np.int32), len(before.nodes))
        answered += 1
        nodes[:, :answered].sort(axis=1)
    as_bytes = nodes.view(f"V{nodes.itemsize * nodes.shape[1]}").ravel()
    _, first, children = np.unique(as_bytes, return_index=True, return_inverse=True)
    return Layer(nodes[first], answered, queued, children.reshape(-1, choices), first // choices)


def count_states(steps: Sequence[Step]) -> int:
    """An upper bound on the nodes of all layers, with the last step's choices counted in full.

    It stops counting past 10^30.
    """
    answered = Counter[range]()
    unanswered = Counter[range]()
    queue = deque[range]()
    total, size, orders = 0, 1, 1
    for step in steps[:-1]:
        if not step.slots:
            orders //= len(queue[0])
            answered[queue.popleft()] += 1
        elif step.responds:
            orders *= len(step.slots)
            queue.append(step.slots)
        else:
            unanswered[step.slots] += 1
        size = orders * _multisets(answered, 2) * _multisets(unanswered, 1)
        total += size
        if total > 10**30:
            return 10**30
    return total + size * len(steps[-1].slots)


def _multisets(subjects: Counter[range], outcomes: int) -> int:
    """The ways to give these subjects slots and outcomes, if order within a span is ignored."""
    return math.prod(math.comb(outcomes * len(slots) + k - 1, k) for slots, k in subjects.items())
