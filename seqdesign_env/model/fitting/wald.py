"""What a family's final fit returns: the estimated contrasts, with their standard errors."""

from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats


class Fitted(NamedTuple):
    """The final fit of each of B trials, and its m contrasts, which are the effects to test."""

    effects: Floats  # [B, m]
    errors: Floats  # [B, m], their standard errors
    freedom: Floats  # [B, 1 or m] degrees of freedom; infinite unless σ is estimated
    separated: Bools  # [B, m] no maximum likelihood estimate exists, so the Cauchy fit stands in
    beta: Floats  # [B, q] of the centred model, at the maximum or far on the way to it


def contrast(contrasts: Floats, beta: Floats) -> Floats:
    """[B, m] the value a'β of each of the `contrasts` [m, q], for each `beta` [B, q]."""
    values: Floats = np.sum(beta[:, None, :] * contrasts, axis=2)
    return values
