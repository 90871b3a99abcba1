"""The parts of a survival response: which value marks an event, and when the times start."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from seqdesign_env.drafting import names
from seqdesign_env.drafting.choices import GIVEN, Guesses, pick
from seqdesign_env.drafting.columns import Column, stored_code
from seqdesign_env.tables.dates import days_between


def times_from_dates(
    end: Column, columns: Sequence[Column], guesses: Guesses
) -> tuple[Column, str]:
    """The days up to the dates in `end`, and the name of the column from which they are counted.

    Unless --start names it, that is one of the `columns` whose dates are never later.
    """
    table, start, why = end.table, guesses.given.start, GIVEN
    if start is None:
        spans, problem = {}, ""
        for column in columns:
            if column.name != end.name and column.dated:
                try:
                    spans[column.name] = days_between(table, column.name, end.name)
                except ValueError as fault:
                    problem = f" ({fault})"
        if not spans:
            raise ValueError(
                f"column {end.name!r} holds dates; name the column of the dates from which the "
                f"times are counted, with --start{problem}"
            )
        # The likeliest has the fewest gaps, and is then the latest: not the date of birth.
        start = min(spans, key=lambda x: (np.isnan(spans[x]).sum(), np.nansum(spans[x])))
        start, why = guesses.settle("on which date the times start", "--start", [*spans], start)
    days = days_between(table, start, end.name)
    guesses.lines.append(f"  the time is in days from {start!r}: {why}")
    return end.holding(days), start


def event_label(
    event: Column, time: Column, value: str | None, guesses: Guesses
) -> tuple[Any, str]:
    """The level of the `event` column that marks an event, and the reason.

    Unless the user gave its `value`, the labels or the codes decide. If a file has both and they
    disagree, or if neither is clear, the user is asked or warned.
    """
    levels, flag = event.levels, f"--event {event.name}=VALUE"
    if value is not None:
        return pick("--event", value, levels), GIVEN
    if not levels:
        raise ValueError(f"column {event.name!r} is empty; name the events' column with --event")
    if len(levels) > 2 and guesses.ask is None:
        raise event.fault(
            levels[2],
            f"is a third value; correct it, or say which value is the event with {flag}, and the "
            "others count as censored",
        )
    # By convention the higher code, or yes, is the event; in a column of censoring, the lower.
    side = 0 if names.CENSORED.occurs_in(event.name) else -1
    conventional = len(levels) < 3 and not (side and names.EITHER_WAY.occurs_in(event.name))
    by_code = by_label = None
    if conventional and (event.numeric or event.value_labels):
        by_code = sorted(levels, key=stored_code)[side]
    if conventional and (event.answers or event.numeric):
        by_label = levels[side]
    elif len(levels) < 3 and not (event.numeric or event.answers):
        by_label = _by_words(levels)
    if by_label is not None and by_code in (None, by_label):
        basis = "convention" if event.answers or event.numeric else "the labels"
        return by_label, f"by {basis} ({flag})"
    doubt = f"which value of {event.name!r} is the event"
    if by_code is not None:
        unclear = "are unclear" if by_label is None else f"say {by_label!r}"
        doubt += f" (the codes say {by_code!r}, but the labels {unclear})"
    guess = by_label or by_code
    if guess is None:  # Events tend to come sooner than the end of the follow-up.
        guess = min(levels, key=lambda x: np.nanmean([*time.values[event.has(x)], 0.0]))
    return guesses.settle(doubt, flag, levels, guess)


def _by_words(labels: Sequence[str]) -> str | None:
    """The label whose words show that it is the event, or None if they do not show it.

    It is the only one that does not say "censored", "alive" or "no", or else the only bad one.
    "Alive" must be the whole label, since "discharged alive" may well be the event.
    """
    censoring = names.CENSORED.names, names.EITHER_WAY.occurs_in, names.NEGATED.occurs_in
    uncensored = [label for label in labels if not any(says(label) for says in censoring)]
    bad = [label for label in labels if names.sense(label) < 0]
    return next((found[0] for found in (uncensored, bad) if len(found) == 1), None)
