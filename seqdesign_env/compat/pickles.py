"""Brings an object that an earlier release pickled into today's form, as it is loaded.

The classes themselves know nothing of this. A record that is a named tuple needs no more than a
default for each later field, which a repair here then replaces if its shape matters.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pydantic

from seqdesign_env.common import text
from seqdesign_env.episodes.batch import Episodes
from seqdesign_env.episodes.shaping import Projection, new_projection
from seqdesign_env.scenario.section import Section
from seqdesign_env.trial.clock import Clocks, new_clocks
from seqdesign_env.trial.following import new_following
from seqdesign_env.trial.simulator import Simulator


def _section(self: Section, state: dict[Any, Any]) -> None:
    """The keys that came later get their defaults."""
    defaults = {key: field.get_default() for key, field in type(self).model_fields.items()}
    pydantic.BaseModel.__setstate__(self, state | {"__dict__": defaults | state["__dict__"]})


def _simulator(self: Simulator, state: dict[str, Any]) -> None:
    vars(self).update(state)
    if len(self.draws.exposures) != len(self):  # Before exposures and calendars
        none = np.empty((len(self), 0))
        self.draws = self.draws._replace(exposures=none, dispersion=none)
        self.hidden = self.hidden._replace(clocks=Clocks(none, none))
    if len(self.hidden.clocks.queue) != len(self):  # The next step fills an empty queue.
        clocks = new_clocks(self.protocol, self.draws)._replace(now=self.hidden.clocks.now)
        ledger = self.state.ledger._replace(following=new_following(self.protocol, len(self)))
        self.hidden = self.hidden._replace(clocks=clocks)
        self.state = replace(self.state, ledger=ledger)
    if self.hidden.regrets.ndim == 1:  # Before they were kept for every arm
        self.hidden = self.hidden._replace(regrets=np.empty((len(self), 0, 0)))


def _episodes(self: Episodes, state: dict[str, Any]) -> None:
    vars(self).update(state)
    if isinstance(self.projection, Projection) and self.projection.priced.ndim == 1:
        self.projection = new_projection(self.simulator)  # Before limits


def install() -> None:
    """Have each repair made whenever an object of its class is unpickled."""
    repairs: dict[Any, Callable[..., None]] = {
        Section: _section,
        Simulator: _simulator,
        Episodes: _episodes,
    }
    for kind, repair in repairs.items():
        kind.__setstate__ = repair
    vars(text)["Detail"] = str  # The class of some notes in a table of sample sizes, in release 0.3
