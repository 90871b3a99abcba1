"""The paper's backward recursion (Tackney, Woods and Shpitser, equations 11 to 16).

Ψ_N(t_i) is the criterion to expect if subject i gets arm t_i, and the N subjects after it are
allocated as well as they can be. Given the history before subject i,

    Ψ_0(t_i) = Ψ(t_i)                                                              (16)
    Ψ_N(t_i) = E_{y_i} Σ_z P(z_{i+1} = z) min_t Ψ_{N−1}(t | z_{i+1} = z, t_i, y_i)   (15)

The minimum is equation 11. The response y_i is 1 with the chance π_i of equation 12, and the model
is refitted to it. Equations 13 and 14 are the case N = 1.
"""

import numpy as np

from planners.lookahead.tree import Subject, Tree
from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.compiled.jit import kernel


def backward_induction(tree: Tree) -> Floats:
    """[B, arms] log Ψ_N for each arm of the arriving subject, in each of B trials.

    `psi[trial, node]` holds the value of every imagined history of one length. Each pass of the
    loop takes one subject off the end of those histories.
    """
    psi = tree.final_psi()  # Ψ_0
    for subject in reversed(tree.later_subjects):
        psi = expected_minimum(psi, subject.children, subject.chances)  # Σ_z P(z) min_t
        psi = before_responses(psi, subject)  # E_y
    return np.add(tree.log_unit, np.log(psi[:, tree.first_arms]))


def before_responses(psi: Floats, subject: Subject) -> Floats:
    """[B, nodes] the mean of `psi` over the responses that come in just before this subject."""
    for response in reversed(subject.responses_before):  # Just y_i, unless there is a delay
        if_0, if_1 = psi.take(response.if_0, axis=1), psi.take(response.if_1, axis=1)
        psi = if_0 + response.chance * (if_1 - if_0)
    return psi


@kernel
def expected_minimum(psi: Floats, children: Ints, chances: Floats) -> Floats:
    """[B, nodes] Σ_z chances[trial, z] × min_t psi[trial, children[node, z, t]]."""
    nodes, points, arms = children.shape
    expected = np.empty((len(psi), nodes))
    for trial in range(len(psi)):
        for node in range(nodes):
            total = 0.0
            for z in range(points):
                least = np.inf
                for t in range(arms):
                    least = min(least, psi[trial, children[node, z, t]])
                total += chances[trial, z] * least
            expected[trial, node] = total
    return expected
