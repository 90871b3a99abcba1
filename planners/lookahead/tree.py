"""Everything that may happen over the next few subjects, with its chance and its final Ψ.

A node is one imagined history: the real trial, and some imagined subjects and responses. The tree
is built forwards, here. `recursion` and `exact` then work backwards through it.
"""

from typing import NamedTuple

import numpy as np

from planners.lookahead.futures import Nodes
from planners.lookahead.imagine import ImaginedTrials
from planners.lookahead.lattice import Step, layer
from seqdesign_env.common.arrays import Array, Floats, Ints, exp_finite
from seqdesign_env.trial.state import TrialState


class Branching(NamedTuple):
    """An imagined binary response, which leads from each of N nodes to one of two others."""

    chance: Floats  # [B, N] that it is 1, at the node's own estimate (equation 12)
    if_0: Ints  # [N] the next node if it is 0
    if_1: Ints  # [N] the next node if it is 1


class Subject(NamedTuple):
    """An imagined subject, who may arrive at any of N nodes."""

    responses_before: list[Branching]  # The responses that come in since the previous subject
    chances: Floats  # [B, points] of each value z of its covariates
    children: Ints  # [N, points, arms] the next node, by its covariates and its arm
    nodes: Array  # [N, subjects] the histories at which it arrives, in the code of `lattice`


class Tree:
    """The imagined futures of B trials. They share their nodes, and differ in their numbers.

    Attributes:
        first_arms: [arms] the node that each arm of the arriving subject leads to.
        first_subject: The arriving subject.
        later_subjects: The subjects after the arriving one, in order.
        chances_by_person: The chances of each person's covariates, from the arriving one on. They
            go on past the last subject by as many people as may be declined.
        left: [B, options] how many more times each option may be taken.
        log_unit: [B, 1]. Every Ψ here is divided by exp(`log_unit`), so that none overflows.
    """

    def __init__(
        self, state: TrialState, law: Nodes, layout: list[range], steps: tuple[Step, ...]
    ) -> None:
        """Take `steps` from `state`. `layout` says which points of `law` each subject can be."""
        size, arms = len(state), len(state.protocol.arms)
        # Real subjects whose responses are still to come have the first steps, one each.
        pending = sum(bool(step.slots) for step in steps) - len(layout)
        self.chances_by_person, self.left = law.probabilities, state.left
        self._new_slots = arms * law.points.shape[1]
        chances = iter([np.ones((size, 1))] * pending + law.probabilities)
        self._imagined = imagined = ImaginedTrials(state, law.points, pending)
        refits = not all(step.slots for step in steps)
        beta, information = state.estimate[:, None], None
        subjects, responses = list[Subject](), list[Branching]()
        for k, step in enumerate(steps[:-1]):
            before, after = layer(steps[:k]), layer(steps[: k + 1])
            if not step.slots:
                rows = imagined.rows.take(before.nodes[:, before.answered] // 3, axis=1)
                chance = state.protocol.family.mean(np.einsum("bnq,bnq->bn", rows, beta))
                responses.append(Branching(chance, *after.children.T))
            else:
                shape = len(before.nodes), -1, 1 if k < pending else arms
                children = after.children.reshape(shape)
                subjects.append(Subject(responses, next(chances), children, before.nodes))
                responses = []
            if refits:
                beta = beta.take(after.parents, axis=1)
                if not step.slots or k == len(steps) - 2:
                    information = imagined.refit(after.nodes, beta)

        # The last subject's nodes are not merged or stored: Ψ there is a rank-one update.
        nodes = layer(steps[:-1]).nodes
        children = np.arange(len(nodes) * len(steps[-1].slots)).reshape(len(nodes), -1, arms)
        subjects.append(Subject(responses, next(chances), children, nodes))
        last = imagined.outlook(nodes, beta, information, layout[-1])
        log_psi = last.log_psi.reshape(size, len(nodes), 1)
        self.first_arms: Ints = subjects[pending].children[0, 0]
        self.first_subject, *self.later_subjects = subjects[pending:]
        self.log_unit: Floats = log_psi[:, 0]
        self._beta = beta
        self._log_psi = log_psi - self.log_unit[:, None]
        self._ratios = last.ratios.reshape(size, len(nodes), -1)

    def final_psi(self) -> Floats:
        """[B, final nodes] Ψ at each node's estimate, once its last subject has an arm (Ψ_0)."""
        psi: Floats = exp_finite(self._log_psi) * self._ratios
        return psi.reshape(len(psi), -1)

    def final_log_psi(self) -> Floats:
        """The logarithm of `final_psi`."""
        log_psi: Floats = self._log_psi + np.log(self._ratios)
        return log_psi.reshape(len(log_psi), -1)

    def arm_counts(self, subject: Subject) -> Ints:
        """[N, arms] the imagined subjects on each arm, at the nodes where this subject arrives."""
        slots, arms = subject.nodes[..., None] // 3, len(self.first_arms)
        counts: Ints = np.sum((slots % arms == np.arange(arms)) & (slots < self._new_slots), axis=1)
        return counts

    def log_psi_before(self, subject: Subject) -> Floats:
        """[B, N] log Ψ if the trial ends just before this subject. The estimate must be frozen."""
        log_psi = self._imagined.outlook(subject.nodes, self._beta, None, range(0)).log_psi
        return np.subtract(log_psi.reshape(len(self.log_unit), -1), self.log_unit)
