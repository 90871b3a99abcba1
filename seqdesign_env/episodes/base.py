"""What the single and the vector environment have in common."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar

from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded

from seqdesign_env.common import checks
from seqdesign_env.episodes.batch import Episodes
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.trial.simulator import Simulator


class ArgumentError(TypeError, ValueError):
    """An unexpected keyword. Libraries expect Python's TypeError, and programs a ValueError."""


class TrialEnvBase:
    """The attributes that both environments offer."""

    RENDER_MODES: ClassVar[list[str]] = ["ansi", "rgb_array"]
    _episodes: Episodes
    _spec: EnvSpec | None = None

    def _configure(self, render_mode: str | None, settings: dict[str, Any]) -> None:
        checks.one_of("render_mode", render_mode, [None, *self.RENDER_MODES])
        known = inspect.signature(Episodes).parameters
        for key in settings:
            if key not in known:
                raise ArgumentError(
                    f"{type(self).__name__}.__init__() got an unexpected keyword argument "
                    f"{key!r}: {checks.unknown('argument', key, known)}"
                )
        self.render_mode = render_mode
        self._episodes = Episodes(**settings)
        self.protocol = self._episodes.scenario.protocol

    @staticmethod
    def _check_options(options: Mapping[str, Any] | None, *known: str) -> None:
        for key in options or ():
            if key != "minari_autoseed":  # Minari's collector passes its own option on.
                checks.one_of("option of reset:", key, known)

    @property
    def action_kind(self) -> str:
        """The `action` argument: "arm", "coin" or "probabilities"."""
        return self._episodes.actions.kind

    @property
    def observation_kind(self) -> str:
        """The `observation` argument: "history", "summary" or "balance"."""
        return self._episodes.observation

    @property
    def scenario(self) -> Scenario:
        """The scenario, truth included. Give planners and agents the `protocol` alone."""
        return self._episodes.scenario

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's record of the arguments, with the scenario in a form that JSON can hold."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None and not isinstance(spec.kwargs.get("scenario", ""), str):
            spec = dataclasses.replace(
                spec, kwargs=spec.kwargs | {"scenario": self.scenario.to_dict()}
            )
        self._spec = spec

    def _simulator(self, method: str) -> Simulator:
        try:
            return self._episodes.simulator
        except AttributeError:
            raise ResetNeeded(f"{method}() before reset(); call reset() first") from None
