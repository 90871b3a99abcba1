"""From the `[calendar]` section of a scenario to a `Calendar`."""

import math

import numpy as np

from seqdesign_env.model.calendar import Calendar
from seqdesign_env.model.families.base import Family, Holds
from seqdesign_env.scenario.conduct import Schedule
from seqdesign_env.scenario.spec import ScenarioSpec


def build_calendar(spec: ScenarioSpec) -> Calendar | None:
    """The scenario's calendar, checked; or None if it has none, or its size is not yet known."""
    settings, n = spec.calendar, spec.subjects
    if settings is None or n is None:
        return None
    _refuse_other_clocks(spec)
    if settings.events is None and settings.closes is None:
        raise ValueError("calendar does not say when the trial closes; give events, closes or both")
    if settings.events is not None and not spec.initial < settings.events <= n:
        raise ValueError(
            f"calendar.events is {settings.events}, but it must be above initial ({spec.initial}) "
            f"and at most subjects ({n}), since a subject has one event at most; change one of them"
        )
    schedule = Schedule.of(spec, n)
    entries = settings.accrual * (schedule.known[:-1] - 0.5) / n  # A batch enters with its last.
    closes = settings.closes or math.inf
    if closes <= (first := entries[min(spec.initial, n - 1)]):
        raise ValueError(
            f"calendar.closes is {closes:g}, before the rule's first subject enters at {first:g}; "
            "raise it"
        )
    dropout = settings.dropout
    rate = -math.log1p(-dropout.share) / dropout.by if dropout else 0.0
    return Calendar(
        settings.accrual, entries, settings.events, closes, rate, (n + schedule.least) / 2
    )


def _refuse_other_clocks(spec: ScenarioSpec) -> None:
    conflicts = {
        "[delay]": (
            spec.delay.lag or spec.delay.arrival_rate or spec.delay.follow_up,
            "the calendar already says when each time becomes known",
        ),
        "dropout": (spec.dropout, "use calendar.dropout = { share = …, by = … } instead"),
        "stopping.precision": (spec.stopping.precision, "calendar.events sets the precision"),
    }
    for key, (given, reason) in conflicts.items():
        if given:
            raise ValueError(f"{key} does not go with [calendar]; remove it: {reason}")


def foresight(spec: ScenarioSpec, family: Family) -> str | None:
    """A warning if, with no calendar, an interim decision would see follow-up yet to happen."""
    rule, follow_up = spec.stopping, family.kernel.table
    if spec.calendar or family.holds is not Holds.TIMES or not (rule.looks or rule.precision):
        return None
    delay = spec.delay
    waits = (delay.follow_up or 0) >= follow_up.max() or (delay.lag and not np.ptp(follow_up))
    if waits:
        return None
    clashes = {"stopping.precision": rule.precision, "screened": spec.screened}
    instead = " and ".join(key for key, given in clashes.items() if given)
    return (
        "The interim decisions of this survival trial see each subject's whole follow-up, which "
        "would not have happened yet, so they hold too many events and stop too often. Add a "
        f"[calendar], with accrual and events, {instead and f'in place of {instead}, '}to run the "
        "trial in calendar time."
    )
