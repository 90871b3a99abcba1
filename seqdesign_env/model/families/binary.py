"""What the families of a binary response have in common, whatever their link."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.model.families.base import Family, Holds
from seqdesign_env.tables.table import Table

UNNAMED = ("response 0", "response 1")


class Binary(Family):
    """y = 1 when the subject's uniform deviate is below its mean."""

    holds = Holds.BINARY
    limits: tuple[tuple[float, float], ...] = ((0.0, 1.0),)
    imagined = (0.0, 1.0)
    threshold: float | None = 0.5

    def chance_of_good(self, eta: Floats) -> Floats:
        return self.mean(eta) if self.good_sign > 0 else 1 - self.mean(eta)

    def read(self, table: Table, columns: Sequence[str], labels: Sequence[Any]) -> Floats:
        return table.codes(columns[0], labels, missing=True)[:, None]

    def spell(self, responses: Floats, labels: Sequence[Any]) -> list[list[Any]]:
        return [[None if np.isnan(y) else labels[int(y)] for y in responses[:, 0]]]

    def describe_mean(self, outcomes: Sequence[str] = ()) -> str:
        return f"chance of {(outcomes or UNNAMED)[1]}"

    def describe_good(self, outcomes: Sequence[str] = ()) -> str:
        return (outcomes or UNNAMED)[self.good_sign > 0]
