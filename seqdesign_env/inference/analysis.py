"""The analysis of a trial: tests of its contrasts."""

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.model.sample import Sample
from seqdesign_env.model.wald import Analysis
from seqdesign_env.scenario.protocol import TrialProtocol


def analyse(protocol: TrialProtocol, sample: Sample, estimate: Floats) -> Analysis:
    """Analyse the responses that are in, starting from the running `estimate`."""
    estimate_scale = protocol.spec.analysis.estimate_sigma
    return protocol.regression.analyse(sample, estimate, protocol.contrasts, estimate_scale)


def evidence(protocol: TrialProtocol, analysis: Analysis) -> Floats:
    """[B, m] z, large when it counts against the null: |z|, or one-sided towards the good."""
    z = analysis.z()
    return np.abs(z) if protocol.spec.analysis.sides == 2 else protocol.family.good_sign * z
