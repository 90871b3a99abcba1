"""Memory that a copy of `state.memory` shares must not make a planner seem hard to guess."""

from dataclasses import dataclass

import numpy as np
import pytest

from planners import Planner, compare


@dataclass(frozen=True)
class Blocks(Planner):
    """Blocks of two, whose guess rate is 0.75. `deepcopy` does not copy a closure's list."""

    closure: bool

    def plan(self, state, streams):
        first, new = (streams.uniform() < 0.5).astype(int), []
        kept = state.memory.setdefault("queue", (lambda: new) if self.closure else new)
        queue = kept() if self.closure else kept
        if not queue:
            queue += [first, 1 - first]
        return np.eye(2)[queue.pop()]


@pytest.mark.parametrize(("closure", "rate"), [(False, 0.757), (True, 1.0)])
def test_draws_get_credit_only_if_the_planner_repeats_itself(closure, rate):
    study = compare("seqdesign/Small-v0", {"x": Blocks(closure)}, 20, curves=0, bound=False)
    assert study.trials.guess_rate.mean() == pytest.approx(rate, abs=0.01)
