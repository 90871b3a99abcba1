"""Re-randomisation of a trial that screens."""

import numpy as np
import pytest
from helpers import CONTINUOUS

from planners import Planner, Rationing, rerandomisation_test
from seqdesign_env import load_scenario

SCENARIO = load_scenario(
    {"subjects": 10, "screened": 24, "response": "normal", "covariates": {"z": CONTINUOUS}}
    | {"terms": ["z", "treatment", "z:treatment"]}
)


class Choosy(Planner):
    """It mostly declines a middling z, and favours each arm in turn among all who come."""

    def plan(self, state, streams):
        declines = 0.8 * (np.abs(state.covariates[:, -1, 0]) < 0.7)
        treats = np.where(state.arrivals % 2, 0.8, 0.2)
        return np.column_stack([(1 - declines) * (1 - treats), (1 - declines) * treats, declines])


class ByLastArm(Planner):
    def plan(self, state, streams):
        declines = 0.5 * state.treatments[:, -1:].sum(axis=1)
        return np.column_stack([(1 - declines) / 2, (1 - declines) / 2, declines])


def played(planner, seed):
    """The covariates, options and responses of everybody who came to a trial with no effect."""
    rng, policy = np.random.default_rng(seed), planner.bind(SCENARIO, seed)
    z, options, responses = [], [], []
    while len(options) - options.count(2) < 10:
        z.append(rng.normal())
        options.append(int(policy(SCENARIO.protocol.observe({"z": z}, options, responses))))
        responses.append(np.nan if options[-1] == 2 else len(z) % 2 * 3 + rng.normal())
    return np.array(z), np.array(options), np.array(responses)


def p_value(planner, z, options, responses):
    return rerandomisation_test(SCENARIO, planner, {"z": z}, options, responses, 39).p_value


def test_a_rule_that_does_not_toss_has_a_p_of_1_and_needs_everybody_who_came():
    trial = played(Rationing(), 0)
    assert p_value(Rationing(), *trial) == 1
    with pytest.raises(ValueError, match="needs everybody who came"):
        p_value(Rationing(), *(x[trial[1] < 2] for x in trial))


def test_a_rule_that_tosses_and_declines_by_the_arms_is_refused():
    with pytest.raises(ValueError, match="depends on its earlier random draws"):
        p_value(ByLastArm(), *played(ByLastArm(), 0))


@pytest.mark.slow
def test_the_level_holds_when_the_arms_depend_on_who_was_declined():
    trials = [played(Choosy(), seed) for seed in range(400)]
    p = np.array([p_value(Choosy(), *x) for x in trials if 2 in x[1]])
    assert np.mean(p <= 0.05) < 0.08
    assert np.mean(p <= 0.5) == pytest.approx(0.5, abs=0.07)
