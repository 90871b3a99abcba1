"""Which columns are baseline covariates, and of which type."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats
from seqdesign_env.common.fields import MAX_LEVELS
from seqdesign_env.common.text import listed
from seqdesign_env.drafting import leaks, names
from seqdesign_env.drafting.choices import GIVEN, MOST_NAMED, Ask, Guesses
from seqdesign_env.drafting.columns import MOST_LABELS, Column, categorical
from seqdesign_env.drafting.explained import Explained
from seqdesign_env.drafting.response import ResponseGuess
from seqdesign_env.scenario.spec import MAX_COVARIATES
from seqdesign_env.tables.cells import OWN_LEVEL, canonical
from seqdesign_env.tables.names import IDENTIFIER, SITE, SUBJECT, words
from seqdesign_env.tables.table import Table
from seqdesign_env.tables.visits import after_the_arm

_MOST_SHOWN = 6  # Of the columns that explain the response


class Baseline(NamedTuple):
    """The covariates that were chosen."""

    entries: dict[str, dict[str, Any]]  # The scenario's [covariates]
    strata: list[str]  # Those that have too many levels to be terms of the model
    left_out: list[str]  # A note on each of the other columns


def guess_covariates(
    table: Table, factors: Sequence[str], arms: Floats, response: ResponseGuess, guesses: Guesses
) -> Baseline:
    """The columns that --covariate names, or else all that look like baseline covariates.

    `factors` are the columns that hold the arms, and `arms` is each row's arm, or NaN.
    """
    choices, asked, outcomes = guesses.given, guesses.given.covariates, response.columns
    roles = set(map(canonical, [*factors, *(x.name for x in outcomes)]))
    parts = roles | {canonical(response.start), canonical(response.exposure)}
    titles = [x for x in asked or table.titles if canonical(x) not in parts]
    dropped = choices.dropped(table)
    if clash := roles & set(map(canonical, choices.drop)):
        raise ValueError(
            f"--drop {min(clash)} removes a covariate, but that column holds the arms or the "
            "response; name the right ones with --treatment, --response or --event"
        )
    reasons = {title: GIVEN for title in titles if canonical(title) in dropped}
    usable = set(asked or choices.candidates(table))
    for title in [x for x in dict.fromkeys(titles) if x not in usable and x not in reasons]:
        reasons[title] = "it says which visit or endpoint a row is for"
        if (count := table.titles.count(title)) > 1:
            reasons[title] = f"{count} columns have this name"
            guesses.doubts.append(
                f"{count} columns are called {title!r}, so none is used; rename any that you need"
            )
    fitted = ~np.isnan(arms + response.scores)
    arm_columns = [categorical(table, name) for name in factors]
    columns, entries = {}, {}
    for title in [title for title in titles if title not in reasons]:
        column = Column(table, title)
        table.cells(title)  # Refuses a formula with no result.
        try:
            entry = _entry(column, bool(asked), fitted)
            reason = _against(column, "levels" in entry, arm_columns, outcomes)
        except ValueError as fault:
            if asked:
                raise
            reason = str(fault)
            if column.numeric and not column.has_levels(0, np.inf):  # A cell such as <33
                guesses.doubts.append(f"{reason}. Until then, the column is left out")
        if reason and not asked:
            reasons[title] = reason
            continue
        if reason:
            guesses.doubts.append(f"column {title!r} is kept as you said, though {reason}")
        columns[title], entries[title] = column, entry

    most = min(MOST_LABELS, max(6, len(table) // 5))
    strata = [title for title, entry in entries.items() if len(entry.get("levels", ())) > most]
    terms = {x: (columns[x].values, "levels" in entries[x]) for x in entries if x not in strata}
    shares = {}
    if response.column and len(terms) <= MAX_COVARIATES:
        explained = Explained(response.scores, arms, terms)
        reasons |= {} if asked else _later(explained, list(terms), guesses.ask)
        shares = explained.notable([title for title in terms if title not in reasons])
    entries = {title: entry for title, entry in entries.items() if title not in reasons}

    for title, entry in entries.items():
        guesses.doubts += columns[title].doubts()
        about = _describe(columns[title], entry, strata)
        guesses.lines.append(f"column {title!r} is a covariate: {about}")
    left_out = [f"column {title!r} is left out: {reason}" for title, reason in reasons.items()]
    guesses.lines += left_out
    if shares:
        _show(shares, list(entries), bool(asked or guesses.ask), guesses)
    if titles and not asked:
        guesses.lines.append(
            "Every covariate must be known before the allocation. Remove any that is not with "
            "--drop, or name each one to keep with --covariate."
        )
    return Baseline(entries, strata, left_out)


def _later(explained: Explained, titles: Sequence[str], ask: Ask | None) -> dict[str, str]:
    """The columns to leave out for what they explain of the response, each with its reason.

    If there is someone to `ask`, they are asked about each column that explains much of it, unless
    the column's name says that it is a baseline measurement.
    """
    confirmed = set(filter(names.BASELINE.occurs_in, titles))
    completing = explained.completing(sorted(titles, key=lambda title: title not in confirmed))
    reasons = dict.fromkeys(completing, "with other columns, it gives away the response")
    while ask:  # Each removal changes the others' shares, so they are worked out again.
        shares = explained.notable([title for title in titles if title not in reasons])
        title = next((x for x in [*shares][:_MOST_SHOWN] if x not in confirmed), None)
        if title is None:
            break
        question = (
            f"Column {title!r} explains {shares[title]:.0%} of the response's variance. Was it "
            "known before the allocation?"
        )
        if ask(question, ["yes", "no"], "yes") == "yes":
            confirmed.add(title)
        else:
            reasons[title] = "you said that it was measured after the allocation"
    return reasons


def _show(shares: dict[str, float], kept: Sequence[str], chosen: bool, guesses: Guesses) -> None:
    """Name the covariates that explain the most of the response, with their `shares`.

    This is a warning, unless the user has `chosen` them or their names all say baseline.
    """
    shown = [*shares][:_MOST_SHOWN]
    text = (
        "these covariates explain the most of the response's variance, alone or after the others: "
        + ", ".join(f"{title!r} {shares[title]:.0%}" for title in shown)
    )
    if chosen or all(map(names.BASELINE.occurs_in, shares)):
        guesses.lines.append(text)
        return
    rest = [title for title in dict.fromkeys([*shares, *kept]) if title not in shown]
    guesses.doubts.append(
        f"{text}. If one was measured after the allocation, the trial will look smaller than it "
        "needs to be; remove it with --drop"
        + (f". Check the rest too: {listed(rest, most=MOST_NAMED)}" if rest else "")
    )


def _entry(column: Column, asked: bool, fitted: Bools) -> dict[str, Any]:
    """The column's entry in [covariates]. A ValueError says why it cannot be a covariate.

    Gaps get a level of their own only if some of the `fitted` rows, which have an arm and a
    response, have one. Otherwise nothing could estimate that level's effect.
    """
    name, levels, size = column.name, column.levels, len(column.table)
    if len(levels) < 2:
        raise ValueError(f"{name!r} has fewer than two values")
    if not asked and _identifies(column):
        raise ValueError("it looks like an identifier or a row number")
    if not asked and column.dated:
        raise ValueError("it holds dates")
    if not asked and column.gaps > size / 2:
        raise ValueError(f"{column.gaps} of its {size} values are missing")
    coded = SITE.names(name) and (column.whole or not column.numeric)
    if column.numeric and len(levels) > 2 and not (coded and len(levels) < MAX_LEVELS):
        return {"type": "continuous"}
    many = len(levels) > MOST_LABELS or len(levels) == size > 2
    if len(levels) + bool(column.gaps) > MAX_LEVELS or (many and not (asked or coded)):
        raise ValueError(
            f"{name!r} has {len(levels)} different labels; a category may have up to "
            f"{MAX_LEVELS:,}, and past {MOST_LABELS} it must be named with --covariate"
        )
    if np.isnan(column.values[fitted]).any() and OWN_LEVEL not in levels:
        levels = [*levels, OWN_LEVEL]
    binary = len(levels) == 2 and not (coded and column.numeric)
    return {"type": "binary" if binary else "categorical", "levels": levels}


def _identifies(column: Column) -> bool:
    """Whether it identifies the rows: by its name, or as it counts upwards."""
    name, size = column.name, len(column.table)
    if SUBJECT.names(name) and len(column.levels) > 2:
        return True
    if len(column.levels) <= 0.9 * size or (column.numeric and not column.whole):
        return False
    if IDENTIFIER.occurs_in(name):
        return True
    if not column.whole or size < 5 or names.BASELINE.occurs_in(name):
        return False
    consecutive = column.levels[-1] - column.levels[0] == size - 1 == len(column.levels) - 1
    return consecutive or bool(np.all(np.diff(column.values) > 0))


def _against(
    column: Column, labels: bool, factors: Sequence[Column], outcomes: Sequence[Column]
) -> str | None:
    """A reason to think that the column is no baseline covariate, or None."""
    reasons = [leaks.about_the_arms(column, factor.values, labels) for factor in factors]
    for factor in factors if column.table.origins else ():
        later = after_the_arm(column.table, column.name, factor.name).sum()
        if later > (len(column.table) - column.gaps) / 2:
            reasons.append("its values stand in later rows than the arm")
    if not names.BASELINE.occurs_in(column.name):
        reasons += [leaks.about_the_response(column, x.values, labels) for x in outcomes]
        if names.LATER.occurs_in(column.name) or words(column.name) in ("time", "event"):
            reasons.append("its name says that it was measured after the allocation")
        timed = outcomes[1:] and column.numeric and names.TIME.occurs_in(column.name)
        if timed and leaks.within_follow_up(column, outcomes[0].values):
            reasons.append("it holds times within the follow-up")
    return next(filter(None, reasons), None)


def _describe(column: Column, entry: dict[str, Any], strata: Sequence[str]) -> str:
    """A covariate's type, its values and its gaps, for the summary."""
    levels = entry.get("levels")
    if not levels:
        text = f"continuous, from {column.levels[0]:.6g} to {column.levels[-1]:.6g}"
    else:
        text = ", ".join(map(str, levels)) if len(levels) <= 4 else f"{len(levels)} levels"
        text = f"{entry['type']} ({text})"
    if column.name in strata:
        text += "; rules may stratify by it, but it has too many levels for a model term"
    if column.gaps:
        rule = "the commonest level" if levels else "the mean"
        rule = "a level of their own" if OWN_LEVEL in (levels or ()) else rule
        text += f"; {column.gaps} missing, filled with {rule}"
    return text + column.how_read()
