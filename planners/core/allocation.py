"""The next arm in a real trial, from its table of enrolled subjects."""

import secrets
from pathlib import Path
from typing import NamedTuple

import numpy as np

from planners.core.policy import Decision
from planners.core.recorded import Replayed, Rule, history_at, read_trial, replay
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.records import subject_names


class Allocation(NamedTuple):
    """A decision, with what is needed to audit it."""

    subject: int  # Counted from 1
    row: int  # In the file
    identifier: str | None
    pending: int  # Earlier subjects whose responses are still to come
    seed: int
    decision: Decision
    replayed: Replayed


def allocate(protocol: TrialProtocol, enrolled: Path, rule: Rule, seed: int | None) -> Allocation:
    """Choose the arm for the table's first row that has none. With no seed, one is drawn."""
    records = read_trial(protocol, enrolled)
    table, _, treatments, responses, lost = records
    layout = protocol.spec.table
    blank = np.isnan(treatments)
    if not blank.any():
        raise ValueError(
            f"every row of {table.source} has an arm; add a row for the new subject, with "
            f"{layout.treatment!r} left blank"
        )
    subject = int(blank.argmax())
    if not blank[subject:].all():
        late = subject + int(blank[subject:].argmin())
        raise table.fault(
            layout.treatment,
            subject,
            f"no arm, but row {table.rows[late]} has one; put the rows in order of enrolment",
        )
    answered = ~np.isnan(responses[:, 0])
    if answered[subject:].any():
        early = subject + int(answered[subject:].argmax())
        raise table.fault(layout.response, early, "a response without an arm; fill in the arm")
    declined = treatments[:subject] == len(protocol.arms)
    if protocol.screens and (
        subject - declined.sum() >= protocol.subjects or len(table) > protocol.people
    ):
        raise ValueError(
            f"{table.source} has {subject - declined.sum()} subjects among {len(table)} people, "
            f"but the scenario plans for {protocol.subjects} among {protocol.people}; the trial is "
            "full, unless you raise subjects or screened"
        )
    if len(table) > protocol.people:
        raise ValueError(
            f"{table.source} has {len(table)} subjects, but the scenario plans for "
            f"{protocol.subjects}; raise subjects. That changes a rule that plans for the trial's "
            "size, such as the balanced coin, so re-randomisation will not be by the rule that ran"
        )
    history = history_at(protocol, records, subject)
    replayed = replay(protocol, rule, records)
    seed = secrets.randbits(53) if seed is None else seed  # JSON readers keep 53 bits.
    decision = rule.planner.bind(protocol, seed).decide(history)
    pending = int(np.sum(~(answered | lost)[:subject] & ~declined))
    names = subject_names(protocol.spec, table)
    identifier = (names[subject] or None) if names else None
    return Allocation(
        subject + 1, table.rows[subject], identifier, pending, seed, decision, replayed
    )
