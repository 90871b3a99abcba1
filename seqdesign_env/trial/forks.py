"""A trial with the same past and truth as another, and a future of its own."""

import numpy as np

from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.history import UNSEEN
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.trial.draws import Draws, draw_chances, draw_sizes, with_truth
from seqdesign_env.trial.ledger import RESOLVED
from seqdesign_env.trial.simulator import Simulator


def fork(scenario: Scenario, old: Simulator, streams: Streams) -> Simulator:
    """A copy of one running trial, in which all that is not yet known is drawn from `streams`."""
    protocol, ledger, past = scenario.protocol, old.state.ledger, old.offered()
    new = draw_chances(scenario, streams)
    new.sizes[:] = draw_sizes(protocol, streams, old.state.subject)
    seen = np.count_nonzero(ledger.status != UNSEEN)
    came = seen + old.state.arrivals.item() - old.state.subject  # With those who were declined
    settled = ledger.tallies[0, RESOLVED]
    new.covariates[:, :came] = past.covariates[:, :came]
    new.gaps[:, :seen] = past.gaps[:, :seen]
    new.frailties[:, :settled] = past.frailties[:, :settled]
    if protocol.calendar:
        _redraw_remaining_times(old, new, settled)
    else:
        new.noise[:, :settled] = past.noise[:, :settled]
        new.exposures[:, :came] = past.exposures[:, :came]
    draws, state = with_truth(scenario, new, past.truth), old.state[np.arange(1)]
    twin = Simulator(protocol, draws, old.selection_bias, state, old.hidden.selected)
    twin.hidden.looks[:] = old.hidden.looks
    return twin


@np.errstate(divide="ignore")  # A subject who has just entered has a cumulative hazard of 0.
def _redraw_remaining_times(old: Simulator, new: Draws, entered: int) -> None:
    """Give each subject whose event or dropout is still to come a new one, beyond the present.

    Both the cumulative hazard at the event and the time to dropout are exponential. So what remains
    of either has the same law as a fresh draw.
    """
    past, protocol = old.draws, old.protocol
    who = np.s_[:, :entered]
    elapsed = old.hidden.clocks.now - old.hidden.clocks.entries[who]
    dropouts = past.exposures[who]
    new.exposures[who] = np.where(dropouts <= elapsed, dropouts, elapsed + new.exposures[who])

    so_far, had_event = np.moveaxis(old.state.recorded()[who], 2, 0)
    eta = old.true_predictors()[who] + (old.hidden.selected[who] if old.selection_bias else 0.0)
    survived = eta + protocol.family.kernel.parameter * np.log(so_far)  # A log cumulative hazard
    new.noise[who] = np.where(had_event, past.noise[who], np.logaddexp(survived, new.noise[who]))
