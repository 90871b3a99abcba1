"""What the single and the vector environment have in common."""

import dataclasses
from typing import Any, ClassVar

from gymnasium.envs.registration import EnvSpec

from seqdesign_env.common import checks
from seqdesign_env.episodes.batch import Episodes
from seqdesign_env.scenario.scenario import Scenario


class TrialEnvBase:
    """The attributes that both environments offer."""

    RENDER_MODES: ClassVar[list[str]] = ["ansi", "rgb_array"]
    _episodes: Episodes
    _spec: EnvSpec | None = None

    def _configure(self, render_mode: str | None, settings: dict[str, Any]) -> None:
        checks.one_of("render_mode", render_mode, [None, *self.RENDER_MODES])
        for key in settings:
            checks.one_of(
                "argument", key, ["scenario", "observation", "reward", "dense", "failure_price"]
            )
        self.render_mode = render_mode
        self._episodes = Episodes(**settings)
        self.protocol = self._episodes.scenario.protocol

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
