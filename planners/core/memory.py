"""What a built-in planner keeps in `state.memory`, so that it reads each subject only once."""

import copy
from typing import Any, ClassVar, Self

from seqdesign_env.common.arrays import Array
from seqdesign_env.trial.state import TrialState


class Memory:
    """Running totals for a batch of trials, which go on when some of those trials end."""

    by_trial: ClassVar[tuple[str, ...]]
    """The attributes that have an entry for each trial; all the trials share the others. Each is an
    array or another `Memory`, or a list or named tuple of those."""

    @classmethod
    def of(cls, state: TrialState, *settings: Any) -> Self:
        """The one that `state` holds for these settings. The first is `cls(state, *settings)`."""
        key = cls, *settings
        if key not in state.memory:
            state.memory[key] = cls(state, *settings)  # type: ignore[call-arg]
        kept: Self = state.memory[key]
        return kept

    def for_trials(self, chosen: Array | slice) -> Self:
        """A copy for some of the trials."""
        part = copy.copy(self)
        vars(part).update({name: _part(getattr(self, name), chosen) for name in self.by_trial})
        return part


def _part(item: Any, chosen: Array | slice) -> Any:
    if isinstance(item, Memory):
        return item.for_trials(chosen)
    if isinstance(item, list | tuple):
        return getattr(item, "_make", list)(_part(x, chosen) for x in item)
    return item[chosen].copy() if isinstance(chosen, slice) else item[chosen]
