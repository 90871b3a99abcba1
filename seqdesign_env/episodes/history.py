"""The space of the "history" observation: the paper's state S_{i−1}, and the estimate."""

from typing import Any

import numpy as np
from gymnasium import spaces

from seqdesign_env.common.fields import MAX_VALUE
from seqdesign_env.model.families.base import LARGEST
from seqdesign_env.scenario.history import LOST
from seqdesign_env.scenario.limits import DECLINED
from seqdesign_env.scenario.protocol import TrialProtocol


def history_space(protocol: TrialProtocol) -> spaces.Dict:
    n, family = protocol.subjects, protocol.family
    parts = zip(family.parts, family.limits, strict=True)
    width = len(protocol.covariates)
    covariates = {"covariates": spaces.Box(-MAX_VALUE, MAX_VALUE, (n, width), np.float64)}
    screening: dict[str, spaces.Space[Any]] = {}
    if protocol.screens:
        screening[DECLINED] = spaces.Discrete(protocol.people - n + 1)
        screening["people"] = spaces.Box(-1, protocol.people - 1, (n,), np.int64)
    if protocol.screens and width:
        screening["screened"] = spaces.Box(
            -MAX_VALUE, MAX_VALUE, (protocol.people, width), np.float64
        )
    return spaces.Dict(
        {
            **(covariates if width else {}),  # Libraries fail on a Box with no entries.
            **screening,
            "estimate": spaces.Box(-LARGEST, LARGEST, (len(protocol.terms),), np.float64),
            **{part: spaces.Box(low, high, (n,), np.float64) for part, (low, high) in parts},
            "status": spaces.Box(0, LOST, (n,), np.int8),
            "subject": spaces.Discrete(n + 1),
            "treatments": spaces.Box(-1, len(protocol.arms) - 1, (n,), np.int64),
        }
    )
