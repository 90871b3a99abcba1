"""Backward induction over a lattice, for a batch of trials."""

from dataclasses import dataclass

import numpy as np

from planners.lookahead import futures
from planners.lookahead.imagine import ImaginedTrials
from planners.lookahead.lattice import Step, count_states, layer
from planners.lookahead.priced import back_up
from seqdesign_env.common.arrays import Floats, exp_finite, slices
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState


@dataclass(frozen=True, eq=False)
class Search:
    """A lookahead over the arriving subject and the next `horizon`, cut at subject n.

    With no price it minimises E Ψ. With one it minimises E (k/n) log Ψ plus the price of its coins,
    where k is the size at which the trial ends, by the chances in `endings`.
    """

    horizon: int
    future: str = "assumed"
    refit: bool = False
    nodes: int | None = None
    price: float | None = None
    cap: float = 1.0
    endings: Floats | None = None  # [n + 1]; it needs a frozen estimate and a horizon up to n

    def steps(
        self, protocol: TrialProtocol, subject: int, waiting: int
    ) -> tuple[list[range], tuple[Step, ...]]:
        """Each subject's span of points, and the steps in the order that the trial takes them.

        A response is imagined only once it would be due. Poisson arrivals give no such moment.
        Real pending subjects whose responses fall due come first, in slots of their own.
        """
        count = min(self.horizon + 1, protocol.subjects - subject)
        arms = len(protocol.arms)
        layout = futures.spans(protocol, self.future, self.nodes, waiting, count)
        due = protocol.schedule.due[subject : subject + count].tolist()
        timed = protocol.schedule.arrival_rate is None and subject >= protocol.initial
        if not (self.refit and protocol.family.imagined and timed):
            due = due[:1] * count
        spare = arms * max(span.stop for span in layout)
        steps = [
            Step(range(spare + k, spare + k + 1), True)
            for k in range(min(due[-1], subject) - due[0])
        ]
        for k, span in enumerate(layout):
            steps += [Step()] * (due[k] - due[max(k - 1, 0)])
            steps.append(Step(range(span.start * arms, span.stop * arms), subject + k < due[-1]))
        return layout, tuple(steps)

    def states(self, protocol: TrialProtocol, subject: int, waiting: int) -> int:
        """At most how many states the search from this subject visits."""
        return count_states(self.steps(protocol, subject, waiting)[1])

    def log_values(self, state: TrialState, streams: Streams) -> Floats:
        """[B, arms] the log of each arm's E Ψ; with a price, its expected total cost."""
        layout, steps = self.steps(state.protocol, state.subject, state.waiting)
        parts = slices(len(state), count_states(steps))
        return np.concatenate(
            [self._solve(state[part], streams[part], layout, steps) for part in parts]
        )

    def _solve(
        self, state: TrialState, streams: Streams, layout: list[range], steps: tuple[Step, ...]
    ) -> Floats:
        points, chances = futures.quadrature(state, self.future, self.nodes, streams, layout)
        pending = sum(bool(step.slots) for step in steps) - len(layout)
        imagined = ImaginedTrials(state, points, pending)
        layers = [layer(steps[:k]) for k in range(len(steps))]

        # Forwards: the estimate at each node, and the chance of each imagined event.
        beta = state.estimate[:, None]
        information = None
        events = {}
        if not all(step.slots for step in steps):  # Otherwise the estimate is frozen.
            for k, step in enumerate(steps[:-1]):
                if not step.slots:
                    slots = layers[k].nodes[:, layers[k].answered] // 3
                    eta = np.einsum("bnq,bnq->bn", imagined.rows.take(slots, axis=1), beta)
                    events[k] = state.protocol.family.mean(eta)
                beta = beta.take(layers[k + 1].parents, axis=1)
                if not step.slots or k == len(steps) - 2:
                    information = imagined.refit(layers[k + 1].nodes, beta)

        last = imagined.outlook(layers[-1].nodes, beta, information, layout[-1])
        log_psi = last.log_psi.reshape(len(state), -1, 1)
        reference = log_psi[:, 0]
        ratios = last.ratios.reshape(*log_psi.shape[:2], -1)
        if self.price is None:
            values = exp_finite(log_psi - reference[:, None]) * ratios
        else:
            values = log_psi - reference[:, None] + np.log(ratios)
        values = values.reshape(len(state), -1)

        # Backwards, down to the arriving subject's step.
        children = np.arange(values.shape[1]).reshape(len(layers[-1].nodes), -1)
        weight = 1.0  # E k/n, given that the trial has come this far
        for k in range(len(steps) - 1, pending, -1):
            if steps[k].slots:
                folded = np.empty((len(state), len(children)))
                back_up(
                    values, children, chances.pop(), float(self.price or 0), float(self.cap), folded
                )
            else:
                no = values.take(children[:, 0], axis=1)
                yes = values.take(children[:, 1], axis=1)
                folded = no + events[k] * (yes - no)
            values = folded
            if self.endings is not None and (ending := self.endings[state.subject + k]):
                share = (state.subject + k) / state.protocol.subjects
                here = imagined.outlook(layers[k].nodes, beta, None, range(0)).log_psi
                cost = share * (here.reshape(len(state), -1) - reference)
                values = ending * cost + (1 - ending) * values
                weight = ending * share + (1 - ending) * weight
            children = layers[k].children
        values = values[:, children[0]]
        return np.add(weight * reference, np.log(values) if self.price is None else values)
