"""Which columns hold the response, its family, and which way is good."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.checks import unknown
from seqdesign_env.drafting import names
from seqdesign_env.drafting.choices import GIVEN, Choices, Guesses, pick
from seqdesign_env.drafting.columns import Column, categorical
from seqdesign_env.drafting.events import event_label, times_from_dates
from seqdesign_env.drafting.explained import excess_events
from seqdesign_env.model.families import families, usual_family
from seqdesign_env.model.families.base import Family, Holds
from seqdesign_env.tables.cells import canonical, is_duration, readings, yes_or_no
from seqdesign_env.tables.dates import SERIALS
from seqdesign_env.tables.names import words
from seqdesign_env.tables.table import Table

_LONGEST_SCALE = 10  # Whole numbers up to this may be the steps of an ordinal scale


@dataclass
class ResponseGuess:
    """What was decided about the response: the keys of [response] and [table] that describe it."""

    family: type[Family]
    good: int | str
    column: Column | None = None  # None if the table has no response
    event: Column | None = None
    outcomes: list[Any] | None = None  # How the table spells 0 and 1, if in another way
    censored: list[Any] = field(default_factory=list)
    start: str | None = None  # The column of the dates from which the times are counted
    exposure: str | None = None  # The column of the times over which a count was taken

    @property
    def columns(self) -> list[Column]:
        """The columns that hold the outcome: the response's own, and then any event's."""
        return [column for column in (self.column, self.event) if column]

    @property
    def scores(self) -> Floats:
        """One number for each row's response, with NaN for a gap. With no response, a single 0."""
        if self.column is None:
            return np.zeros(1)
        if self.event is None or self.outcomes is None:
            return self.column.values
        events = np.where(np.isnan(self.event.values), np.nan, self.event.has(self.outcomes[1]))
        return excess_events(self.column.values, events)


def guess_response(table: Table, taken: Sequence[str], guesses: Guesses) -> ResponseGuess:
    """Decide on the response, among the columns that are not `taken` by the arms."""
    choices = guesses.given
    family = family_asked(choices)
    timed = family is not None and family.holds is Holds.TIMES
    named = choices.response, choices.start, choices.exposure, *choices.covariates
    titles = choices.candidates(table, *taken, *named)
    # A response of "lost" is a gap, while in a column of events that word marks a censored time.
    answers = table.blanked({"*": ["lost"]})
    free = [Column(answers, title, words_missing=True) for title in titles]
    markers = [categorical(table, title) for title in titles]
    event_name, event_value = _split_event(table, choices.event)
    column, why = Column(answers, choices.response or "", words_missing=True), GIVEN
    if not choices.response:
        found, why = _find(free, markers, timed or not family, timed or bool(event_name), guesses)
        if found is None:
            guesses.lines.append("no response column was recognised; name it with --response")
            return unseen(family or usual_family(Holds.BINARY), choices.good)
        column = found
    guesses.lines.append(f"column {column.name!r} is the response: {why}{column.how_read()}")
    start = None
    if choices.start or column.dated:
        column, start = times_from_dates(column, free, guesses)
        timed = timed or family is None
    guesses.doubts += column.doubts()

    events = [categorical(table, event_name)] if event_name else []
    if not events and (timed or (family is None and _is_time(column))):
        events = _events(markers, column)
    if events:
        days = column.levels if column.numeric and not start else [0]
        if SERIALS[0] < days[0] and days[-1] < min(SERIALS[1], 1.25 * days[0]):
            raise ValueError(
                f"the times in {column.name!r} look like a spreadsheet's numbers for dates; name "
                "the column of start dates with --start"
            )
        family = family or usual_family(Holds.TIMES)
        return replace(_survival(family, column, events, event_value, guesses), start=start)
    if timed:
        raise ValueError(
            f"name the column that says which times in {column.name!r} are events, with --event"
        )
    column.refuse_mistypings()
    reason = GIVEN
    if family is None:
        family, reason = _family(column, guesses)
    guesses.lines.append(f"  the family is {family.name}: {reason}")
    if family.holds is Holds.BINARY:
        return _binary(family, column, guesses)
    if column.value_labels and not column.numeric:  # A scale whose every step has a label
        guesses.lines.append(f"  its codes are used: {column.legend}")
        column = column.holding(answers.numbers(column.name, missing=True))
    sense = names.sense(column.name)
    good, reason = ("high" if sense > 0 else "low"), "by its name (--good)"
    if choices.good:
        good, reason = pick("--good", choices.good, ["low", "high"]), GIVEN
    elif not sense:
        doubt = f"whether a low or a high {column.name!r} is good"
        good, reason = guesses.settle(doubt, "--good", ["low", "high"], "low")
    guesses.lines.append(f"  the good outcome is a {good} value: {reason}")
    exposure = _exposure(column, free, guesses) if "exposure" in family.keys else None
    return ResponseGuess(family, good, column, start=start, exposure=exposure)


def _exposure(count: Column, free: Sequence[Column], guesses: Guesses) -> str | None:
    """The column that says how long each subject's count was taken over, or None."""
    name, why = guesses.given.exposure, GIVEN
    if name is None:  # A mistyped time is refused, since leaving it out could change the effect.
        dropped = guesses.given.dropped(count.table)
        times = [
            x.name
            for x in free
            if x.name != count.name and canonical(x.name) not in dropped
            if (_is_time(x) or names.EXPOSURE.occurs_in(x.name)) and x.numeric
            if len(x.levels) > 2 and x.levels[0] >= 0
        ]
        named = list(filter(names.EXPOSURE.occurs_in, times))
        if len(named) == 1:
            name, why = named[0], "by its name (--exposure, or --drop)"
        elif times:
            what = "which column, if any, says how long each count was taken over"
            name = guesses.column(what, "--exposure", named or times, [])
    if name:
        guesses.lines.append(f"column {name!r} is the exposure, so the model is of a rate: {why}")
    return name


def family_asked(choices: Choices) -> type[Family] | None:
    """The family that --family names or --exposure implies, or None if it is left to be guessed.

    The name of a kind of response, such as "binary", means that kind's usual family.
    """
    name = choices.family or (choices.exposure and Holds.COUNTS.value)
    if not name:
        return None
    known = {holds.value: usual_family(holds) for holds in Holds} | families()
    if name not in known:
        raise unknown("value of --family:", name, families())
    family = known[name]
    if choices.exposure and "exposure" not in family.keys:
        raise ValueError(f"--exposure is for counts, not --family {family.name}; remove one")
    if choices.event and family.holds is not Holds.TIMES:
        raise ValueError(f"--event is for survival times, not --family {family.name}; remove one")
    return family


def unseen(family: type[Family], good: str | None) -> ResponseGuess:
    """The response of a table that has none: a starting point for the user to edit."""
    options: list[Any] = [0, 1] if family.holds in (Holds.BINARY, Holds.TIMES) else ["low", "high"]
    return ResponseGuess(family, options[0] if good is None else pick("--good", good, options))


def _split_event(table: Table, given: str | None) -> tuple[str | None, str | None]:
    """The column and the value in --event, which is COLUMN or COLUMN=VALUE."""
    if given is None or table.has(given) or "=" not in given:
        return given, None
    name, value = given.rsplit("=", 1)
    return name, value


def _is_time(column: Column) -> bool:
    """Whether it may hold survival times: it has durations, or numbers under a time's name."""
    timed = names.TIME.occurs_in(column.name) or any(map(is_duration, column.counts))
    later = not names.BASELINE.occurs_in(column.name)
    return timed and later and column.numeric and len(column.counts) > 3


def _events(markers: Sequence[Column], time: Column) -> list[Column]:
    """Those `markers` that could mark this time's events; first, any whose name shares a word."""
    kinds = names.EVENT, names.CENSORED, names.EITHER_WAY
    shared = set(words(time.name).split())
    named = [x for x in markers if any(kind.occurs_in(x.name) for kind in kinds)]
    named = [x for x in named if x.has_levels(2, 3) and x.name != time.name]
    paired = [x for x in named if shared & set(words(x.name).split())]
    return paired or [x for x in named if any(kind.names(x.name) for kind in kinds)]


def _find(
    free: list[Column], markers: list[Column], timed: bool, surely_timed: bool, guesses: Guesses
) -> tuple[Column | None, str]:
    """The column that seems to be the response, or None, and the reason.

    `markers` are the `free` columns, read as they would be if they marked events.
    `timed` says that the response may be a survival time, and `surely_timed` that it must be.
    """
    usual = [x for name in names.USUAL_RESPONSES for x in free if canonical(x.name) == name]
    times = [x for x in free if timed and _is_time(x) and (surely_timed or _events(markers, x))]
    dates = [x for x in free if timed and x.dated]
    ends = reversed(dates[1:])  # The first column of dates is taken to be a start.
    times = times or [x for x in ends if surely_timed or _events(markers, x)]
    plain = [x for x in times if words(x.name) in ("time", "futime")]
    kinds = names.OUTCOME, names.GOOD, names.BAD
    later = [x for x in free if not names.BASELINE.occurs_in(x.name) and x.has_levels(2, np.inf)]
    named = [x for x in later if any(kind.occurs_in(x.name) for kind in kinds)]
    likely = [x for x in usual if canonical(x.name) != "event" and not surely_timed][:1]
    likely = likely or plain or times or usual[:1] or named
    doubtful = likely is times and not names.FOLLOW_UP.names(times[0].name)
    if len(likely) == 1 and not doubtful:
        return likely[0], "by its name"
    options = [*dict.fromkeys(x.name for x in likely + named)], [x.name for x in free]
    name = guesses.column("which column is the response", "--response", *options)
    return next((x for x in free if x.name == name), None), GIVEN


def _family(column: Column, guesses: Guesses) -> tuple[type[Family], str]:
    """The family that suits the column's values, and the reason."""
    measured, counted = usual_family(Holds.MEASUREMENTS), usual_family(Holds.COUNTS)
    if len(column.levels) == 2 or column.answers:
        return usual_family(Holds.BINARY), "it has two values (--family)"
    if not (all(map(readings, column.levels)) or _is_labelled_scale(column)):
        raise ValueError(
            f"column {column.name!r} has the values {column.levels[:8]}; a response needs two "
            "labels, or numbers, as there is no ordinal family. Recode it, or mark a label as "
            "missing with --missing"
        )
    if _is_time(column):
        guesses.doubts.append(
            f"{column.name!r} looks like a time, but no column of events was recognised, so none "
            "is taken as censored; name that column with --event, or confirm with --family"
        )
    values = column.table.numbers(column.name, missing=True)
    values = values[~np.isnan(values)]
    steps, sizes = np.unique(values, return_counts=True)
    low, high = steps[0], steps[-1]
    if np.any(steps % 1) or low < -_LONGEST_SCALE:
        return measured, "it holds measurements (--family)"
    named = names.COUNT.occurs_in(column.name)
    skewed = np.mean((values - values.mean()) ** 3) > 0.7 * values.std() ** 3
    short = high <= _LONGEST_SCALE or not column.numeric or len(steps) <= 5
    # Small counts start at 0 and thin out. A scale has a top step, which many subjects reach.
    thins = sizes[-1] <= max(2, len(values) / 50, sizes[-2] / 2) and high not in column.value_labels
    counts = (low == 0 and thins) if short else low >= 0
    if named and counts and (skewed or not short):
        return counted, "by its name and its whole numbers (--family)"
    if not short and not (skewed and 0 <= low <= 1):
        return measured, "it holds whole numbers that are not skewed like counts (--family)"
    scale = f"a scale (there is no ordinal family, so {measured.name} takes its steps as equal)"
    doubt = f"whether {column.name!r}, with whole numbers from {low:g} to {high:g}, is a count or "
    doubt += scale if short else "a measurement"
    guess = counted if counts and (named or (skewed and low == 0 and len(steps) > 3)) else measured
    name, why = guesses.settle(doubt, "--family", [measured.name, counted.name], guess.name)
    return families()[name], why


def _is_labelled_scale(column: Column) -> bool:
    """Whether its labels have consecutive codes, and are not yes, no and a reason for a gap."""
    codes = sorted(column.value_labels)
    answers = any(yes_or_no(label) is not None for label in column.levels)
    return len(codes) > 2 and bool(np.all(np.diff(codes) == 1)) and not answers


def _binary(family: type[Family], column: Column, guesses: Guesses) -> ResponseGuess:
    """A response with two values. The one that says no, if either does, is response 0."""
    levels = sorted(column.levels, key=lambda label: not names.NEGATED.occurs_in(label))
    usual = column.answers
    if usual and len(levels) < 2:
        levels = [0, 1]
    if len(levels) != 2:
        raise ValueError(
            f"--family {family.name} needs two values, but {column.name!r} has {levels[:8]}; "
            "recode it"
        )
    present = usual or names.NEGATED.occurs_in(levels[0])  # As in died: no, yes
    lead = names.sense(levels[1]) - names.sense(levels[0]) or present * names.sense(column.name)
    good, reason = levels[lead > 0], "by the names (--good)"
    if guesses.given.good:
        good, reason = pick("--good", guesses.given.good, levels), GIVEN
    elif not lead:
        guess = levels[present and canonical(column.name) == "response"]
        good, reason = guesses.settle(f"which {column.name!r} is good", "--good", levels, guess)
    guesses.lines.append(f"  the good outcome is {good!r}: {reason}")
    outcomes = None if levels == [0, 1] else levels
    return ResponseGuess(family, levels.index(good), column, outcomes=outcomes)


def _survival(
    family: type[Family], time: Column, events: list[Column], value: str | None, guesses: Guesses
) -> ResponseGuess:
    """A survival response. `events` may mark its events, by `value` if the user gave one."""
    choices, options = guesses.given, {column.name: column for column in events}
    name, why = events[0].name, GIVEN if choices.event else "by its name (--event)"
    if events[1:]:
        name, why = guesses.settle("which column marks the events", "--event", [*options], name)
    event = options[name]
    marks, reason = event_label(event, time, value, guesses)
    guesses.doubts += event.doubts()
    others = [level for level in event.levels if level != marks] or [0 if marks != 0 else 1]
    censored = ~event.has(marks) & ~np.isnan(event.values)
    if censored.any() and np.isnan(time.values[censored]).all():
        raise ValueError(
            f"no censored subject has a value in {time.name!r}; give each the time, or the date, "
            "at which they were last seen"
        )
    early = names.sense(event.name) > 0 and not names.CENSORED.names(event.name)
    merit = "by default (--good)"
    if choices.good:
        spellings = ["high", "low", "long", "short", 0, 1]
        early, merit = spellings.index(pick("--good", choices.good, spellings)) % 2 == 1, GIVEN
    elif names.sense(marks) > 0:
        doubt = f"whether a short or a long time to {marks!r} is good"
        length, merit = guesses.settle(doubt, "--good", ["short", "long"], "short")
        early = length == "short"
    guesses.lines += [
        f"  the family is {family.name}: its times come with events (--family)",
        f"  the good outcome is {'a short' if early else 'a long'} time: {merit}",
        f"column {event.name!r} marks the events: {why}",
        f"  {marks!r} is an event, and {', '.join(map(repr, others))} a censored time: {reason}",
    ]
    return ResponseGuess(family, int(early), time, event, [others[0], marks], others[1:])
