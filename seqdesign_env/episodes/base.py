"""What the single and the vector environment have in common."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar

from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded

from seqdesign_env.common import checks
from seqdesign_env.episodes.batch import Episodes
from seqdesign_env.scenario.scenario import Scenario, ScenarioLike, load_scenario
from seqdesign_env.scenario.spec import ScenarioSpec
from seqdesign_env.trial.rewards import Reward
from seqdesign_env.trial.simulator import Simulator


class ArgumentError(TypeError, ValueError):
    """An unexpected keyword argument.

    RL libraries catch the TypeError that Python would raise. Our other checks raise ValueError.
    """


class TrialEnvBase:
    """The attributes that both environments offer."""

    RENDER_MODES: ClassVar[list[str]] = ["ansi", "rgb_array"]
    _episodes: Episodes
    _spec: EnvSpec | None = None

    def _configure(
        self,
        render_mode: str | None,
        scenario: ScenarioLike,
        scenario_keys: dict[str, Any],
        observation: str,
        action: str,
        reward: Reward,
    ) -> None:
        checks.one_of("render_mode", render_mode, [None, *self.RENDER_MODES])
        for key in scenario_keys.keys() - ScenarioSpec.model_fields.keys():
            parameters = inspect.signature(type(self)).parameters.values()
            known = [x.name for x in parameters if x.kind != x.VAR_KEYWORD]
            raise ArgumentError(
                f"{type(self).__name__}.__init__() got an unexpected keyword argument {key!r}: "
                f"{checks.unknown('argument', key, [*known, *ScenarioSpec.model_fields])}"
            )
        loaded = load_scenario(scenario)
        if scenario_keys:
            loaded = loaded.replace(**scenario_keys)
        self.render_mode = render_mode
        self._episodes = Episodes(loaded, observation, action, reward)
        self.protocol = self._episodes.scenario.protocol

    @staticmethod
    def _check_options(options: Mapping[str, Any] | None, *known: str) -> None:
        for key in options or ():
            if key != "minari_autoseed":  # Minari's collector passes its own option on.
                checks.one_of("option of reset:", key, known)

    def last_observation(self) -> Any:
        """The observation that `reset` or `step` returned last, before any wrapper changed it."""
        self._simulator("last_observation")
        return self._episodes.shown

    @property
    def action_kind(self) -> str:
        """The environment's `action` argument, such as "arm"."""
        return self._episodes.actions.kind

    @property
    def observation_kind(self) -> str:
        """The environment's `observation` argument, such as "history"."""
        return self._episodes.observation

    @property
    def reward_settings(self) -> dict[str, Any]:
        """The environment's arguments that set its rewards, such as `guess_price`, by name."""
        settings = dataclasses.asdict(self._episodes.reward)
        return {"reward": settings.pop("form"), **settings}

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
        if spec is not None:
            others = {k: x for k, x in spec.kwargs.items() if k not in ScenarioSpec.model_fields}
            if len(others) < len(spec.kwargs) or not isinstance(others.get("scenario", ""), str):
                kwargs = others | {"scenario": self.scenario.to_dict()}
                spec = dataclasses.replace(spec, kwargs=kwargs)
        self._spec = spec

    def _simulator(self, method: str) -> Simulator:
        """The running trials, or an error that says that `method` was called too early."""
        try:
            return self._episodes.simulator
        except AttributeError:
            raise ResetNeeded(f"{method}() before reset(); call reset() first") from None
