"""How far a lookahead reaches, and the order in which its subjects and responses come."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from planners.lookahead import futures
from planners.lookahead.lattice import Step, count_states
from planners.lookahead.tree import Tree
from seqdesign_env.common.arrays import Floats, slices
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState


@dataclass(frozen=True)
class Search:
    """A lookahead over the arriving subject and the next `horizon`, cut at subject n.

    The fields mean what they do in `BackwardInduction`. `declines` is how many people it may
    decline.
    """

    horizon: int
    future: str = "assumed"
    refit: bool = False
    nodes: int | None = None
    declines: int = 0

    def steps(
        self, protocol: TrialProtocol, subject: int, waiting: int
    ) -> tuple[list[range], tuple[Step, ...]]:
        """The covariate points that each subject can be, and the steps in the trial's order.

        `subject` is the arriving subject's index, and `waiting` the number of subjects whose
        covariates are known but who have no arm yet.

        A response is imagined only at the moment when it would be due. Under Poisson arrivals that
        moment is unknown, so none is imagined. Real subjects whose responses fall due within the
        horizon take the first steps, each in a slot of its own.
        """
        count = min(self.horizon + 1, protocol.subjects - subject)
        arms = len(protocol.arms)
        layout = self._spans(protocol, subject, waiting)
        if self.declines:  # The first subject is the arriving person, or else one who comes later.
            layout = [range(layout[1].stop), *layout[2:]]
        due = protocol.schedule.due[subject : subject + count].tolist()
        timed = protocol.schedule.arrival_rate is None and subject >= protocol.initial
        if not (self.refit and protocol.family.imagined and timed):
            due = [due[0]] * count  # No response falls due, so the estimate stays frozen.
        spare = arms * max(span.stop for span in layout)
        steps = [
            Step(range(spare + k, spare + k + 1), True)
            for k in range(min(due[-1], subject) - due[0])
        ]
        for k, span in enumerate(layout):
            steps += [Step()] * (due[k] - due[max(k - 1, 0)])
            steps.append(Step(range(span.start * arms, span.stop * arms), subject + k < due[-1]))
        return layout, tuple(steps)

    def _spans(self, protocol: TrialProtocol, subject: int, waiting: int) -> list[range]:
        count = min(self.horizon + 1, protocol.subjects - subject) + bool(self.declines)
        return futures.spans(protocol, self.future, self.nodes, waiting, count)

    def states(self, protocol: TrialProtocol, subject: int, waiting: int) -> int:
        """At most how many states the search from this subject visits."""
        return count_states(self.steps(protocol, subject, waiting)[1]) * (1 + self.declines)

    def solve(
        self, state: TrialState, streams: Streams, recursion: Callable[[Tree], Floats]
    ) -> Floats:
        """[B, arms] what `recursion` makes of the trials' tree, built a few trials at a time."""
        place = state.protocol, state.subject, state.waiting
        (layout, steps), spans, values = self.steps(*place), self._spans(*place), []
        for part in slices(len(state), count_states(steps) * (1 + self.declines)):
            trials = state[part]
            law = futures.quadrature(
                trials, self.future, self.nodes, streams[part], spans, self.declines
            )
            values.append(recursion(Tree(trials, law, layout, steps)))
        return np.concatenate(values)
