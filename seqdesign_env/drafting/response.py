"""Which columns hold the response, its family, and which way is good."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seqdesign_env.common.checks import one_of
from seqdesign_env.drafting import names
from seqdesign_env.drafting.choices import GIVEN, Choices, Guesses, pick
from seqdesign_env.drafting.columns import Column
from seqdesign_env.model.families import families, usual_family
from seqdesign_env.model.families.base import Family, Holds
from seqdesign_env.tables.cells import canonical, readings
from seqdesign_env.tables.table import Table


@dataclass
class Response:
    """The keys of [response] and [table] that describe it."""

    family: type[Family]
    good: int | str
    column: Column | None = None
    event: Column | None = None
    outcomes: list[Any] | None = None  # How the table spells 0 and 1, unless in a usual way
    censored: list[Any] = field(default_factory=list)


def guess_response(
    table: Table, choices: Choices, taken: Sequence[str], guesses: Guesses
) -> Response:
    """`taken` are the columns that have another part."""
    family = _named(choices.family) if choices.family else None
    timed = family is not None and family.holds is Holds.TIMES
    if choices.event and family and not timed:
        raise ValueError(f"--event is for survival times, not --family {family.name}; remove one")
    table = table.blanked({"*": ["lost"]})
    spoken_for = [canonical(name) for name in (*taken, *choices.covariates)]
    free = [Column(table, x, True) for x, _ in table.columns if canonical(x) not in spoken_for]
    event_name, event_value = _split_event(table, choices.event)
    column, why = Column(table, choices.response or "", True), GIVEN
    if not choices.response:
        found, why = _find(free, timed or not family, timed or bool(event_name), guesses)
        if found is None:
            guesses.lines.append("no response column was recognised; name it with --response")
            return _unseen(family or usual_family(Holds.BINARY), choices.good)
        column = found
    guesses.lines.append(f"column {column.name!r} is the response: {why}{column.about_na()}")
    guesses.doubts += column.odd_codes()

    events = [Column(table, event_name, True)] if event_name else []
    if not events and (timed or (family is None and _is_time(column))):
        events = _events(free, column)
    if events:
        family = family or usual_family(Holds.TIMES)
        return _survival(family, column, events, event_value, choices, guesses)
    if timed:
        raise ValueError(
            f"name the column that says which times in {column.name!r} are events, with --event"
        )
    if fault := column.typo():
        raise fault
    reason = GIVEN
    if family is None:
        family, reason = _family(column, guesses)
    guesses.lines.append(f"  the family is {family.name}: {reason}")
    if family.holds is Holds.BINARY:
        return _binary(family, column, choices.good, guesses)
    sense = _sense(column.name)
    good, reason = ("high" if sense > 0 else "low"), "by its name (--good)"
    if choices.good:
        good, reason = pick("--good", choices.good, ["low", "high"]), GIVEN
    elif not sense:
        doubt = f"whether a low or a high {column.name!r} is good"
        good, reason = guesses.settle(doubt, "--good", ["low", "high"], "low")
    guesses.lines.append(f"  the good outcome is a {good} value: {reason}")
    return Response(family, good, column)


def _named(name: str) -> type[Family]:
    """The family that --family names. A kind of response, such as "binary", means its usual one."""
    known = {holds.value: usual_family(holds) for holds in Holds} | families()
    if name not in known:
        one_of("value of --family:", name, list(families()))
    return known[name]


def _unseen(family: type[Family], good: str | None) -> Response:
    options: list[Any] = [0, 1] if family.holds in (Holds.BINARY, Holds.TIMES) else ["low", "high"]
    return Response(family, options[0] if good is None else pick("--good", good, options))


def _split_event(table: Table, given: str | None) -> tuple[str | None, str | None]:
    """--event is COLUMN or COLUMN=VALUE."""
    if given is None or table.has(given) or "=" not in given:
        return given, None
    name, value = given.rsplit("=", 1)
    return name, value


def _is_time(column: Column) -> bool:
    named = names.TIME.occurs_in(column.name) and not names.BASELINE.occurs_in(column.name)
    return named and column.numeric and len(column.counts) > 3


def _events(free: Sequence[Column], time: Column) -> list[Column]:
    """The columns that could mark this time's events; those that share a word with it, if any."""
    kinds = names.EVENT, names.CENSORED, names.EITHER_WAY
    shared = set(names.words(time.name).split())
    few = [x for x in free if x.has_levels(2, 3) and x.name != time.name]
    named = [x for x in few if any(kind.occurs_in(x.name) for kind in kinds)]
    paired = [x for x in named if shared & set(names.words(x.name).split())]
    return paired or [x for x in few if any(kind.names(x.name) for kind in kinds)]


def _find(
    free: Sequence[Column], timed: bool, surely_timed: bool, guesses: Guesses
) -> tuple[Column | None, str]:
    usual = [x for name in names.USUAL_RESPONSES for x in free if canonical(x.name) == name]
    times = [x for x in free if timed and _is_time(x) and (surely_timed or _events(free, x))]
    plain = [x for x in times if names.words(x.name) in ("time", "futime")]
    kinds = names.OUTCOME, names.GOOD, names.BAD
    later = [x for x in free if not names.BASELINE.occurs_in(x.name) and x.has_levels(2, np.inf)]
    named = [x for x in later if any(kind.occurs_in(x.name) for kind in kinds)]
    likely = [x for x in usual if canonical(x.name) != "event" and not surely_timed][:1]
    likely = likely or plain or times or usual[:1] or named
    doubtful = likely is times and not names.FOLLOW_UP.names(times[0].name)
    if len(likely) == 1 and not doubtful:
        return likely[0], "by its name"
    options = [x.name for x in likely], [x.name for x in free]
    name = guesses.column("which column is the response", "--response", *options)
    return next((x for x in free if x.name == name), None), GIVEN


def _family(column: Column, guesses: Guesses) -> tuple[type[Family], str]:
    levels = column.levels
    measured, counted = usual_family(Holds.MEASUREMENTS), usual_family(Holds.COUNTS)
    if len(levels) == 2 or column.answers:
        return usual_family(Holds.BINARY), "it has two values (--family)"
    if not all(map(readings, levels)):
        raise ValueError(
            f"column {column.name!r} has the values {levels[:8]}; a response needs two labels, or "
            "numbers. Recode it, or mark a label as missing with --missing"
        )
    if _is_time(column):
        guesses.doubts.append(
            f"{column.name!r} looks like a time, but no column of events was recognised, so none "
            "is taken as censored; name that column with --event, or confirm with --family"
        )
    if not column.whole or levels[0] < 0:
        return measured, "it holds measurements (--family)"
    values = column.values[~np.isnan(column.values)]
    if names.COUNT.occurs_in(column.name):
        return counted, "by its name and its whole numbers (--family)"
    skewed = np.mean((values - values.mean()) ** 3) > 0.7 * values.std() ** 3
    if len(levels) <= 5 or (skewed and levels[0] <= 1):
        doubt = f"whether {column.name!r}, with whole numbers from {levels[0]} to {levels[-1]}, is "
        doubt += "a measurement or a count (codes of states are neither: recode them to two)"
        guess = counted if skewed and levels[0] == 0 and len(levels) > 3 else measured
        name, why = guesses.settle(doubt, "--family", [measured.name, counted.name], guess.name)
        return families()[name], why
    return measured, "it holds whole numbers that are not skewed like counts (--family)"


def _sense(label: Any) -> int:
    """1 if it names something good, −1 if something bad, and otherwise 0."""
    sense = names.GOOD.occurs_in(label) - names.BAD.occurs_in(label)
    return -sense if names.NEGATED.occurs_in(label) else sense


def _binary(family: type[Family], column: Column, given: str | None, guesses: Guesses) -> Response:
    levels = sorted(column.levels, key=lambda label: not names.NEGATED.occurs_in(label))
    usual = column.answers
    if usual and len(levels) < 2:
        levels = [0, 1]
    if len(levels) != 2:
        raise ValueError(
            f"--family {family.name} needs two values, but {column.name!r} has {levels[:8]}; "
            "recode it"
        )
    present = usual or names.NEGATED.occurs_in(levels[0])  # The second label says yes to the name.
    lead = _sense(levels[1]) - _sense(levels[0]) or present * _sense(column.name)
    good, reason = levels[lead > 0], "by the names (--good)"
    if given:
        good, reason = pick("--good", given, levels), GIVEN
    elif not lead:
        guess = levels[present and canonical(column.name) == "response"]
        good, reason = guesses.settle(f"which {column.name!r} is good", "--good", levels, guess)
    guesses.lines.append(f"  the good outcome is {good!r}: {reason}")
    return Response(family, levels.index(good), column, outcomes=None if usual else levels)


def _survival(
    family: type[Family],
    time: Column,
    events: Sequence[Column],
    value: str | None,
    choices: Choices,
    guesses: Guesses,
) -> Response:
    event, why = events[0], GIVEN if choices.event else "by its name (--event)"
    if events[1:]:
        options = {column.name: column for column in events}
        name, why = guesses.settle(
            "which column marks the events", "--event", [*options], event.name
        )
        event = options[name]
    levels = event.levels
    marks, reason = _event_label(event, time, value, guesses)
    others = [level for level in levels if level != marks] or [0 if marks != 0 else 1]
    early, merit = (
        _sense(event.name) > 0 and not names.CENSORED.names(event.name),
        "by default (--good)",
    )
    if choices.good:
        spellings = ["high", "low", "long", "short", 0, 1]
        early, merit = spellings.index(pick("--good", choices.good, spellings)) % 2 == 1, GIVEN
    guesses.lines += [
        f"  the family is {family.name}: its times come with events (--family)",
        f"  the good outcome is {'a short' if early else 'a long'} time: {merit}",
        f"column {event.name!r} marks the events: {why}",
        f"  {marks!r} is an event, and {', '.join(map(repr, others))} a censored time: {reason}",
    ]
    return Response(family, int(early), time, event, [others[0], marks], others[1:])


def _event_label(
    event: Column, time: Column, value: str | None, guesses: Guesses
) -> tuple[Any, str]:
    levels, flag = event.levels, f"--event {event.name}=VALUE"
    if value is not None:
        return pick("--event", value, levels), GIVEN
    if len(levels) > 2:
        index = int(np.argmax(event.values == (levels[2] if event.numeric else 2)))
        if guesses.ask is None:
            raise event.table.fault(
                event.name,
                index,
                f"{levels[2]!r} is a third value; correct it, or say which value is the event with "
                f"{flag}, and the others count as censored",
            )
    elif not levels:
        raise ValueError(f"column {event.name!r} is empty; name the events' column with --event")
    elif not event.numeric and not event.answers:
        bad = [x for x in levels if _sense(x) < 0] or [x for x in levels if not _is_censored(x)]
        if len(bad) == 1:
            return bad[0], f"by the labels ({flag})"
    elif names.CENSORED.occurs_in(event.name):
        return levels[0], f"by its name ({flag})"
    elif not names.EITHER_WAY.occurs_in(event.name):
        return levels[-1], f"by convention ({flag})"
    codes = levels if event.numeric else range(len(levels))
    lengths = [np.nanmean([*time.values[event.values == code], 0.0]) for code in codes]
    doubt = f"which value of {event.name!r} is the event"
    return guesses.settle(doubt, flag, levels, levels[int(np.argmin(lengths))])


def _is_censored(label: Any) -> bool:
    return any(kind.occurs_in(label) for kind in (names.CENSORED, names.EITHER_WAY, names.NEGATED))
