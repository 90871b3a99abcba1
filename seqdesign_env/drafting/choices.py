"""What the user has said about a table, and the record of what was guessed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from seqdesign_env.common.checks import unknown
from seqdesign_env.tables.cells import same, yes_or_no

Ask: TypeAlias = Callable[[str, Sequence[str], str], str]
"""From a question, its possible answers and the likeliest of them, to the user's."""

GIVEN = "as you said"


class Choices(NamedTuple):
    """The flags of `seqdesign init`. Whatever is empty is guessed."""

    treatments: Sequence[str] = ()
    response: str | None = None
    covariates: Sequence[str] = ()
    controls: Sequence[str] = ()
    good: str | None = None
    family: str | None = None
    event: str | None = None


@dataclass
class Guesses:
    """The summary so far. A doubt is a question if there is someone to `ask`, or else is noted."""

    ask: Ask | None = None
    lines: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def column(
        self, what: str, flag: str, likely: Sequence[str], others: Sequence[str]
    ) -> str | None:
        """One of several `likely` columns, or of the `others`. It takes a user to say which."""
        if self.ask is None or not (likely or others):
            if likely:
                self.doubts.append(f"cannot tell {what}; give {flag} ({_listed(likely)})")
            return None
        options = [*dict.fromkeys([*likely, *others]), "(none)"]
        answer = self.ask(f"{what[0].upper()}{what[1:]}?", options, [*likely, "(none)"][0])
        return None if answer == "(none)" else answer

    def settle(self, doubt: str, flag: str, options: Sequence[Any], guess: Any) -> tuple[Any, str]:
        """One of the options, and why."""
        if self.ask is None:
            self.doubts.append(
                f"cannot tell {doubt}, so {guess!r} is assumed; give {flag} ({_listed(options)})"
            )
            return guess, f"a guess, which {flag} changes"
        answer = self.ask(f"{doubt[0].upper()}{doubt[1:]}?", list(map(str, options)), str(guess))
        return pick(flag, answer, options), GIVEN


def _listed(options: Sequence[Any]) -> str:
    return ", ".join(map(str, options[:12])) + (", ..." if options[12:] else "")


def pick(flag: str, answer: str, options: Sequence[Any]) -> Any:
    """The option that an answer spells."""
    found = [option for option in options if same(answer, option)]
    if not found and yes_or_no(answer) is not None:
        found = [option for option in options if yes_or_no(option) == yes_or_no(answer)]
    if not found:
        raise unknown(f"value of {flag}:", answer, options)
    return found[0]
