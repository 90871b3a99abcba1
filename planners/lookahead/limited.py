"""The backward recursion of `recursion`, when arms can run out and people can be declined.

An imagined history now also counts the people k who were declined along it. With a subject's
covariates z, and t ranging over the arms that the history has not used up,

    Ψ(history, k) = Σ_z P(z) min(min_t Ψ(history + (z, t), k), Ψ(history, k + 1)).

The last term is for declining, and is left out once no more may be declined.
"""

import numpy as np

from planners.lookahead.recursion import before_responses
from planners.lookahead.tree import Tree
from seqdesign_env.common.arrays import Floats


def within_limits(tree: Tree, declines: int) -> Floats:
    """[B, options] log Ψ_N for each option of the arriving person, if so many may be declined."""
    arms, subjects = len(tree.first_arms), [tree.first_subject, *tree.later_subjects]
    psi = [tree.final_psi()] * (declines + 1)  # By k
    for index, subject in reversed(list(enumerate(subjects))):
        allowed = tree.arm_counts(subject) < tree.left[:, None, :arms]  # [B, nodes, arms]
        if_declined = np.full(allowed.shape[:2], np.inf)
        for k in reversed(range(not index, declines + 1)):  # The arriving person's z is known.
            chances = tree.chances_by_person[index + k]
            after = psi[k].take(subject.children[:, -chances.shape[1] :], axis=1)
            best = np.where(allowed[:, :, None], after, np.inf).min(axis=3)
            if_declined = np.sum(chances[:, None] * np.fmin(best, if_declined[..., None]), axis=2)
            psi[k] = before_responses(if_declined, subject) if index else if_declined
    values = np.column_stack([psi[0][:, tree.first_arms], if_declined])
    log_values: Floats = tree.log_unit + np.log(values[:, : tree.left.shape[1]])
    return log_values
