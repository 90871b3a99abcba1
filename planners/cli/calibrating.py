"""Turns `optimal:guess_rate=…` into a price, and says what it found."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from planners.core.catalogue import planner_text
from planners.core.policy import Planner
from seqdesign_env.scenario.scenario import Scenario


@dataclass
class Calibrator:
    """Calibrates planners for `parse_planner`, and keeps a note of each price that it finds.

    The calibration's seed is fixed, so the same command line always means the same rule.
    """

    scenario: Callable[[], Scenario]
    notes: list[str] = field(default_factory=list)

    def __call__(self, kind: Any, settings: dict[str, Any]) -> Planner:
        scenario = self.scenario()
        planner: Planner = kind.calibrate(scenario, **settings)
        self.notes.append(
            f"For a guess rate of at most {settings['guess_rate']} with "
            f"{scenario.protocol.subjects:,} subjects, calibration found {planner_text(planner)}"
        )
        return planner
