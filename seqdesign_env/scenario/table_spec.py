"""The `[table]` section of a scenario file."""

from collections.abc import Mapping
from typing import Any, Literal

import pydantic
from pydantic import Field

from seqdesign_env.common.fields import Label
from seqdesign_env.model.families.base import Family, Holds
from seqdesign_env.scenario.section import Section
from seqdesign_env.tables.cells import readings, yes_or_no
from seqdesign_env.tables.table import Reading


class TableSpec(Section):
    """How the trial's tables are laid out: the cohort, and the subjects enrolled so far."""

    treatment: str = "treatment"
    """The column that holds each subject's arm. A factorial trial's table may instead have one
    column for each factor, under the factor's name."""
    response: str = "response"
    """The column that holds each subject's response. For a survival response it holds the time."""
    event: str = "event"
    """For a survival response, the column that says whether the time ended in an event."""
    start: str | None = None
    """For a survival time that is given as two dates, the column of the dates on which it starts.
    The `response` column then holds the dates on which it ends, and the time is in days."""
    outcomes: list[Label] = Field(default=[0, 1], min_length=2, max_length=2)
    """How the table spells the binary responses 0 and 1, or a censored time and an event, in that
    order. Yes and no, or true and false, also match 1 and 0."""
    censored: list[Label] = []
    """Further values of the event column that mean a censored time."""
    missing: dict[str, list[Label]] = {}
    """Codes that stand for a missing value, such as -99. Give one list for all the columns, or a
    list under each column's name."""
    where: dict[str, Label] = {}
    """For a table with a row for each visit or endpoint: the value, under each column's name, that
    marks the row with a subject's response, as in { PARAMCD = "OS" }. The arm and each covariate
    come from the subject's first row that has them."""
    encoding: str | None = None
    """The encoding of the file's text, such as "cp1250". By default it is detected."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark of numbers that are written as text. By default it is detected in a text
    file or a workbook, and is "." in any other table."""
    sheet: str | None = None
    """The sheet of a workbook to read. By default, the one that has the scenario's columns."""

    @pydantic.field_validator(
        "missing", mode="before", json_schema_input_type=dict[str, list[Label]] | list[Label]
    )
    @classmethod
    def _by_column(cls, codes: Any) -> Any:
        """A bare list of codes is for every column, and is stored under "*"."""
        by_column = codes if isinstance(codes, Mapping) else {"*": codes}
        return {key: x if isinstance(x, list) else [x] for key, x in by_column.items() if x != []}

    @property
    def reading(self) -> Reading:
        """The keys that the reader of files needs."""
        return Reading(self.encoding, self.decimal, self.sheet, self.missing)

    def response_columns(self, family: Family) -> list[str]:
        """The columns that hold a response: its own, and then any event's or exposure's."""
        return [self.response, family.exposure or self.event][: len(family.parts)]

    def outcome_names(self, family: Family) -> list[str]:
        """What the table calls the outcomes, for `Family.describe_effect`.

        A binary response has two names, for 0 and for 1, and so has a survival response's event.
        A label such as "Marked" stands alone. A number or a yes follows its column's name, as in
        "died = 1". Any other response has one name, its column's. The list is empty if the
        scenario has no names of its own, and the response has no two outcomes to tell apart.
        """
        column = self.event if family.holds is Holds.TIMES else self.response
        named = column not in ("response", "event")
        if family.holds not in (Holds.BINARY, Holds.TIMES):
            return [column] if named else []
        if family.holds is Holds.TIMES and not named and self.outcomes == [0, 1]:
            return []
        prefix = f"{column} = " if named else f"{column} "
        return [
            f"{prefix}{label}" if readings(label) or yes_or_no(label) is not None else str(label)
            for label in self.outcomes
        ]
