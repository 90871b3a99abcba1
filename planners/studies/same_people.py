"""Re-randomising a trial that screens: everybody comes again, and the same people are enrolled.

A declined person has no response, so the test must hold fixed who was declined. Each of the others
then gets the rule's chances of the arms, given that the person is enrolled. Those are the right
chances only if the chance of being declined is the same in every re-randomisation.
"""

import numpy as np

from planners.core.play import given_enrolled
from seqdesign_env.common.arrays import Floats
from seqdesign_env.trial.state import TrialState

_ROUNDING = 1e-9


class DecliningDiffers(ValueError):
    """The rule's chance of declining a person is not what it was in the real trial."""


class SamePeople:
    """Changes the chances that the rule `name` gives, so that it enrols the people of `trial`."""

    def __init__(self, trial: TrialState, name: str) -> None:
        assert trial.screened is not None
        people, initial = trial.screened.people[0, : trial.subject], trial.protocol.initial
        if initial and people[initial - 1] >= initial:
            raise ValueError(
                f"the initial design enrols the first {initial} people, but one of them is listed "
                "as declined; remove that row"
            )
        self._name, self._nobody_declined = name, not trial.declined
        self._options = np.full(trial.protocol.people, len(trial.protocol.arms))
        self._options[people] = trial.treatments[0]
        self._declining: dict[int, float] = {}  # Each person's chance of that in the real trial

    def as_recorded(self, state: TrialState, chances: Floats) -> Floats:
        """[1, options] the real trial's own decision. Play this first, to learn its chances."""
        person = state.arrivals.item(0)
        self._declining[person] = chances.item(0, -1)
        return self._surely(person, chances)

    def __call__(self, state: TrialState, chances: Floats) -> Floats:
        """[B, options] from the rule's own `chances` for the arriving person."""
        person, arms = state.arrivals.item(0), chances.shape[1] - 1
        real = self._declining.setdefault(person, chances.item(0, -1))
        enrolled = self._options[person] < arms
        if enrolled and real > (_ROUNDING if self._nobody_declined else 1 - _ROUNDING):
            raise ValueError(
                f"re-randomisation needs everybody who came, but {self._name} could have declined "
                f"person {person + 1}, who is listed as enrolled; give each declined person a row, "
                "in order, and check that the rule and the scenario are those that ran"
            )
        if np.abs(chances[:, -1] - real).max() > _ROUNDING:
            raise DecliningDiffers(
                f"re-randomisation is not valid under {self._name}: whether it declines person "
                f"{person + 1} depends on its earlier random draws, and a declined person has no "
                "response. Use the planned analysis without re-randomisation"
            )
        if enrolled:
            return np.pad(given_enrolled(chances), ((0, 0), (0, 1)))
        return self._surely(person, chances)

    def _surely(self, person: int, chances: Floats) -> Floats:
        sure = np.zeros_like(chances)
        sure[:, self._options[person]] = 1.0
        return sure
