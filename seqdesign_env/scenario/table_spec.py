"""The `[table]` section of a scenario file."""

from collections.abc import Mapping
from typing import Any, Literal

import pydantic
from pydantic import Field

from seqdesign_env.common.fields import Label
from seqdesign_env.model.families.base import Family
from seqdesign_env.scenario.section import Section
from seqdesign_env.tables.table import Reading


class TableSpec(Section):
    """How the trial's tables are laid out: the cohort, and the subjects enrolled so far."""

    treatment: str = "treatment"
    response: str = "response"
    event: str = "event"
    outcomes: list[Label] = Field(default=[0, 1], min_length=2, max_length=2)
    censored: list[Label] = []
    missing: dict[str, list[Label]] = {}
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None

    @pydantic.field_validator("missing", mode="before")
    @classmethod
    def _by_column(cls, codes: Any) -> Any:
        by_column = codes if isinstance(codes, Mapping) else {"*": codes}
        return {key: x if isinstance(x, list) else [x] for key, x in by_column.items() if x != []}

    @property
    def reading(self) -> Reading:
        return Reading(self.encoding, self.decimal, self.sheet, self.missing)

    def response_columns(self, family: Family) -> list[str]:
        """The column of each part of a response."""
        return [self.response, self.event][: len(family.parts)]
