import numpy as np
import pytest
from helpers import CONTINUOUS

from seqdesign_env import load_scenario
from seqdesign_env.common.streams import Streams
from seqdesign_env.trial.draws import draw_trials
from seqdesign_env.trial.simulator import Simulator


@pytest.mark.parametrize("every", [1, 7])
def test_whenever_it_is_read_the_record_is_the_truth_censored_at_the_clock(every):
    scenario = load_scenario(
        {
            "subjects": 90,
            "covariates": {"x": CONTINUOUS},
            "response": "survival",
            "calendar": {"accrual": 3, "events": 50, "dropout": {"share": 0.2, "by": 1}},
            "stopping": {"looks": [0.3, 0.6], "efficacy": "pocock"},
            "truth": {"coefficients": {"x": 1, "treatment": -0.3}},
        }
    )
    trials = Simulator(scenario.protocol, draw_trials(scenario, Streams.of_replicates(0, 0, 12)))
    for subject in range(90):
        trials.step(np.full(12, subject % 2))
        if subject % every:
            continue
        clocks, (times, flags) = trials.hidden.clocks, trials.hidden.outcomes.transpose(2, 0, 1)
        entered = np.arange(90) < trials.allocated[:, None]
        ended = clocks.entries + times <= clocks.now
        history = trials.state.history()
        expected = np.where(ended, times, np.maximum(clocks.now - clocks.entries, 0)) * entered
        assert np.array_equal(history["responses"], expected)
        assert np.array_equal(history["events"], flags * ended)
        assert np.array_equal(trials.state.failures, (flags * ended).sum(axis=1))
    assert len(set(trials.hidden.stop)) > 1
