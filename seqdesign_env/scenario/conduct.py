"""How a trial is run: when covariates and responses become known, and when it may stop."""

import math
from dataclasses import dataclass

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats, Ints
from seqdesign_env.scenario.spec import ScenarioSpec


@dataclass(frozen=True, eq=False)
class Schedule:
    """What is known at each point of a trial. Entry i of an array holds once i have an arm."""

    known: Ints  # The number of subjects whose covariates are known
    due: Ints  # The number whose follow-up is over; under Poisson arrivals, at most this
    arrival_rate: float | None
    follow_up: float
    dropout: float
    least: int  # The smallest size at which enrolment may close

    @staticmethod
    def of(spec: ScenarioSpec, subjects: int) -> "Schedule":
        """The scenario's schedule, checked, for a trial of this many `subjects`."""
        delay, initial = spec.delay, spec.initial
        if (delay.arrival_rate is None) != (delay.follow_up is None):
            raise ValueError("delay: arrival_rate and follow_up go together; give both")
        if delay.lag and delay.arrival_rate:
            raise ValueError("delay has both a lag and an arrival_rate; keep one")
        index = np.arange(subjects + 1)
        start = np.where(index < initial, 0, index - (index - initial) % spec.batch)
        known = np.minimum(np.where(index < initial, initial, start + spec.batch), subjects)
        due = np.maximum(start - delay.lag, 0)
        due[-1] = subjects
        least = max(math.ceil((1 - spec.shortfall) * subjects - 1e-9), 1)
        if spec.shortfall and least <= initial:
            raise ValueError(
                f"shortfall lets the trial close at {least} subjects, within its initial design of "
                f"{initial}; lower one of them"
            )
        follow_up = delay.follow_up or 0.0
        return Schedule(known, due, delay.arrival_rate, follow_up, spec.dropout, least)

    def due_at(self, arrivals: Floats) -> Ints:
        """`due`, if subjects arrive at these times. A batch gets its arms when its last arrives."""
        due = np.searchsorted(arrivals + self.follow_up, arrivals[self.known - 1], side="right")
        due[-1] = len(arrivals)
        return np.minimum(due, self.due)

    def expected_due(self) -> Ints:
        """`due` in a typical trial, in which any random arrivals are evenly spaced."""
        if self.arrival_rate is None:
            return self.due
        return self.due_at(np.arange(1, len(self.known)) / self.arrival_rate)


@dataclass(frozen=True, eq=False)
class Stopping:
    """The rule for ending a trial early: interim looks, or a target for the standard error."""

    looks: Ints  # The number of subjects followed up at each interim look, or of events
    futility: Bools  # Whether futility applies at each
    precision: float | None
    by_events: bool = False  # Whether the looks count events, as they do under a calendar

    def sizes(self, schedule: Schedule) -> Ints:
        """How many subjects are expected to have an arm at each look that comes before the end."""
        if self.by_events:  # That depends on the hazard, which the protocol does not know.
            return np.empty(0, np.int64)
        allocated = np.arange(1, len(schedule.known) - 1)
        pauses = allocated[schedule.known[allocated - 1] == allocated]
        first = np.unique(np.searchsorted(schedule.expected_due()[pauses], self.looks))
        sizes: Ints = pauses[first[first < len(pauses)]]
        return sizes

    @staticmethod
    def of(spec: ScenarioSpec, subjects: int) -> "Stopping | None":
        """The scenario's rule, checked; or None if the trial never ends early by one."""
        rule = spec.stopping
        bounded = rule.efficacy or rule.futility
        if rule.futility_looks and not (
            rule.futility and set(rule.futility_looks) <= set(rule.looks)
        ):
            raise ValueError(
                f"stopping.futility_looks needs a futility rule, and must be among the looks "
                f"{rule.looks}; correct it"
            )
        if rule.precision and (rule.looks or bounded):
            raise ValueError("stopping has both a precision and interim looks; keep one")
        if rule.precision:
            return Stopping(np.empty(0, np.int64), np.empty(0, np.bool_), rule.precision)
        if not (rule.looks or bounded):
            return None
        if not (rule.looks and bounded):
            raise ValueError("stopping needs looks, and an efficacy or a futility rule; give both")
        unit, planned = (
            ("events", spec.calendar.events) if spec.calendar else ("subjects", subjects)
        )
        if planned is None:
            raise ValueError("stopping.looks are fractions of calendar.events; add that key")
        looks = np.rint(np.array(rule.looks) * planned).astype(np.int64)
        if np.any(np.diff([spec.initial, *looks, planned]) <= 0):
            raise ValueError(
                f"stopping.looks fall at {unit} {looks.tolist()}; they must increase, and lie "
                f"between initial ({spec.initial}) and {unit} ({planned})"
            )
        times = (*(looks / planned).tolist(), 1.0)
        if np.diff(times).min() < 0.01 - 1e-9:
            raise ValueError("stopping.looks must be at least 0.01 apart, and at most 0.99")
        futility = np.isin(rule.looks, rule.futility_looks or rule.looks)
        return Stopping(looks, futility, None, by_events=spec.calendar is not None)
