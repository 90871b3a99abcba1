"""A real trial's table and rule, and the check that the one could have come from the other."""

import contextlib
import copy
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from planners.core.catalogue import Calibrate, parse_planner, planner_text
from planners.core.policy import Planner, consult
from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.streams import Streams, WatchedStreams
from seqdesign_env.common.warn import warn
from seqdesign_env.scenario.laws import Cohort
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.records import Records, as_columns, read_records
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.tables.decoding import warn_of_table
from seqdesign_env.trial.draws import same_subjects
from seqdesign_env.trial.replay import state_of
from seqdesign_env.trial.simulator import Simulator
from seqdesign_env.trial.state import TrialState

NO_RULE = (
    "re-randomisation needs the rule that allocated the trial; name it in the scenario, as in "
    'planner = "balanced", or give --planner'
)
_NEVER = 1e-12  # A smaller probability is 0, but for rounding.
_STREAM = Streams.of_replicates(0, 0, 1)


class Rule(NamedTuple):
    """The planner that allocates a real trial, and what messages call it."""

    name: str
    planner: Planner


class Replayed(NamedTuple):
    """What was found by giving a trial's recorded arms again, and asking its rule before each."""

    exact: bool  # Whether the table holds all that the rule went by
    impossible_row: int | None  # Of the first arm that the rule could not have given
    note: str

    @property
    def notes(self) -> list[str]:
        """The note, unless it has been given as a warning."""
        return [] if self.impossible_row else [self.note]


@contextlib.contextmanager
def warnings_given() -> Iterator[list[str]]:
    """A list that, once the block ends, holds each of its warnings for the user. All are issued."""
    messages: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield messages
    finally:
        for text, x in {str(x.message): x for x in caught}.items():
            messages += [text] * issubclass(x.category, UserWarning)
            warnings.warn_explicit(x.message, x.category, x.filename, x.lineno)


def trial_rule(
    scenario: Scenario, given: str | Planner | None, calibrate: Calibrate | None = None
) -> Rule | None:
    """The `given` planner or planner's text, or else the scenario's. It warns if they differ."""
    calibrate = calibrate or (lambda kind, settings: kind.calibrate(scenario, **settings))
    named, text = None, scenario.protocol.spec.planner
    try:
        if text is not None:
            named = Rule(text, parse_planner(text, calibrate))
            named.planner.check(scenario.protocol)
    except ValueError as error:
        raise ValueError(f"the scenario's planner, {text!r}: {error}") from None
    if given is None or given == text:
        return named
    planner = parse_planner(given, calibrate) if isinstance(given, str) else given
    name = given if isinstance(given, str) else planner_text(planner) or type(planner).__name__
    planner.check(scenario.protocol)
    if named and planner != named.planner:
        warn(
            f"the scenario's planner is {text}, but {name} was given and is used in its place; "
            "give no planner to keep to the trial's rule"
        )
    return Rule(name, planner)


def read_trial(protocol: TrialProtocol, table: Any) -> Records:
    """Read the table of a real trial's subjects, whose rows are in order of enrolment."""
    return read_records(protocol.spec, table, "the table", typical=protocol.typical_subjects(1025))


def history_at(protocol: TrialProtocol, records: Records, count: int) -> dict[str, Any]:
    """The history observation once `count` people have an arm, with all that the table has of them.

    It also shows the next person and the rest of that batch, as far as the table has them.
    """
    known = count + 1 if protocol.screens else protocol.schedule.known[count]
    seen = records.only(np.arange(len(records.table)) < known)
    return protocol.observe(
        as_columns(protocol.spec, seen, outcomes=False),
        records.treatments[:count],
        records.responses[:count],
        lost=records.lost[:count],
        labels=False,
    )


def finished(protocol: TrialProtocol, records: Records) -> TrialState:
    """The state of a trial in which everybody has an arm, or was declined."""
    if len(records.table) > protocol.people:
        raise ValueError(
            f"{records.table.source} has {len(records.table)} rows, but the scenario plans for "
            f"{protocol.people}; raise {'screened' if protocol.screens else 'subjects'}"
        )
    return state_of(protocol, history_at(protocol, records, len(records.table)))


def replay(protocol: TrialProtocol, rule: Rule, records: Records) -> Replayed:
    """Look for the first recorded arm that the rule could not have given, and warn of it.

    The initial design is not checked. Nor is a decision that rests on something that a table does
    not hold: the rule's own random draws, or what had come in by the time that it was made.
    """
    count = int(np.count_nonzero(~np.isnan(records.treatments)))
    if count <= protocol.initial:
        return Replayed(True, None, "The rule has given no arm yet, so there is nothing to replay.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The whole table has given its own.
        person, chances = _last_decision(protocol, rule.planner, records, count)
        exact = chances is not None and _is_settled(
            protocol, rule.planner, records, person, chances
        )
    option, row = int(records.treatments[person]), records.table.rows[person]
    impossible = chances is not None and chances[option] < _NEVER
    note = f"The recorded arms cannot be replayed exactly, since {rule.name} "
    if chances is None:
        note += "may make random draws that the table does not hold."
    elif not exact:
        unknown = "each response came in" + ", or each batch was listed" * (protocol.spec.batch > 1)
        note += f"goes by what was known at the time, and the table does not say when {unknown}."
        if impossible and (records.lost | ~np.isnan(records.responses[:, 0]))[:person].all():
            note += f" The scenario's own timing explains the arms only above row {row}."
    elif impossible:
        note = (
            f"{records.table.source}, row {row}: {rule.name} could not have given "
            f"{protocol.options[option]!r} after the rows above. Check that the rows are unchanged "
            "and in order of enrolment, and that the rule and the scenario are those that ran: a "
            "change to subjects or to the covariates' assumed law can change the rule."
        )
    else:
        note = (
            f"Each recorded arm is one that {rule.name} could have given. That does not show that "
            "the rule or the scenario stayed the same: raising subjects midway, for one, mostly "
            "goes unseen."
        )
    if _is_the_cohort(protocol, records):
        note += (
            " The scenario's cohort seems to be this very table. A rule that uses the covariates' "
            "assumed law, as the balanced coin does, is then not the one that ran; use the "
            "scenario file that allocated the trial."
        )
    if exact and impossible:
        warn_of_table(note)
    return Replayed(exact, row if exact and impossible else None, note)


def _last_decision(
    protocol: TrialProtocol, planner: Planner, records: Records, count: int
) -> tuple[int, Floats | None]:
    """Replay until a recorded option had no chance, or to the end, under the scenario's timing.

    Returns that person, and the options' chances; or None for those if the planner drew at random.
    """
    simulator, reads = _simulator(protocol, records, count), list[bool]()
    for person in range(protocol.initial, count):
        state = dataclasses.replace(simulator.state, protocol=protocol)
        plan = consult(planner, state, WatchedStreams(lambda: _STREAM, 1, reads))
        if reads or not plan.stated:  # An agent may draw from a generator of its own.
            return person, None
        option = records.treatments[person : person + 1].astype(np.int64)
        if plan.probabilities[0, option[0]] < _NEVER or simulator.step(option):
            break
    return person, plan.probabilities[0]


def _simulator(protocol: TrialProtocol, records: Records, count: int) -> Simulator:
    """The trial at its start, with the table's people to come. No stopping rule ends it."""
    trial = state_of(protocol, history_at(protocol, records, count))
    rate = protocol.schedule.arrival_rate
    gaps = np.full((1, protocol.subjects), 1 / rate) if rate else np.empty((1, 0))
    draws = same_subjects(trial, gaps, _STREAM, exchange=False)
    enrolled = records.treatments[:count] < len(protocol.arms)
    answers = records.responses[:count][enrolled]
    draws.noise[0, : len(answers)] = np.where(records.lost[:count][enrolled], np.nan, 0.0)
    # A blank is no dropout, so it needs a stand-in, and 1 is valid for every part of any response.
    draws.responses[0, : len(answers)] = np.nan_to_num(answers, nan=1.0)
    people = np.pad(records.covariates, ((0, protocol.people - len(records.table)), (0, 0)))
    size = min(len(answers) + max(trial.waiting, protocol.screens), protocol.subjects)
    unstopped = copy.copy(protocol)
    unstopped.stopping = None
    return Simulator(unstopped, draws._replace(covariates=people[None], sizes=np.array([size])))


def _is_settled(
    protocol: TrialProtocol, planner: Planner, records: Records, person: int, chances: Floats
) -> bool:
    """Whether this person had these `chances`, whichever responses and later rows were known."""
    unknown = records._replace(responses=records.responses * np.nan, lost=records.lost & False)
    bare, policy = unknown.only(np.arange(len(records.table)) <= person), planner.bind(protocol, 0)
    most, least = (policy.decide(history_at(protocol, x, person)) for x in (records, bare))
    alike = np.allclose([most.probabilities, least.probabilities], chances, rtol=0, atol=1e-7)
    return alike and np.allclose(most.values, least.values, rtol=1e-9, atol=0, equal_nan=True)


def _is_the_cohort(protocol: TrialProtocol, records: Records) -> bool:
    """Whether the assumed law is a cohort as long as this table, with most of the same subjects."""
    rows = protocol.law.rows if isinstance(protocol.law, Cohort) else np.empty(0)
    shared = set(map(tuple, records.covariates)) & set(map(tuple, rows))
    return len(rows) == len(records.table) and len(shared) > len(rows) / 2
