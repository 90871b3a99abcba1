"""A trial so far, as its trialist knows it: the arrays of the history observation."""

import contextlib
import functools
import importlib
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from seqdesign_env.common.arrays import Bools, Floats, Ints, take
from seqdesign_env.model.families.base import Family
from seqdesign_env.scenario.conduct import Schedule
from seqdesign_env.scenario.limits import DECLINED
from seqdesign_env.tables.table import as_table, unmasked

UNSEEN, WAITING, PENDING, OBSERVED, LOST = range(5)
"""A subject's status: yet to arrive; covariates known; has an arm; has a response; dropped out."""


class Outcomes(NamedTuple):
    """What is known of the i subjects who have an arm."""

    arms: Ints  # [i]
    responses: Floats  # [i, parts], NaN if pending or lost
    lost: Bools  # [i]


def read_outcomes(
    family: Family,
    actions: Ints,
    responses: ArrayLike,
    lost: ArrayLike | None,
    other_parts: Mapping[str, ArrayLike | None],
) -> Outcomes:
    """Check the arms and responses that were given to `TrialProtocol.observe`."""
    table = as_table(_by_part(family, responses, other_parts), "history")
    values = family.read(table, family.parts, range(2))
    gone = np.zeros(len(values), np.bool_)
    if lost is not None:
        gone = as_table({"lost": lost}, "history").codes("lost", range(2)) == 1
    if not len(actions) == len(values) == len(gone):
        marks = "" if lost is None else f" and {len(gone)} entries of lost"
        raise ValueError(
            f"there are {len(actions)} treatments and {len(values)} responses{marks}; give one of "
            "each for every earlier subject, with NaN for a pending response"
        )
    both = gone & ~np.isnan(values[:, 0])
    if both.any():
        raise ValueError(
            f"subject {both.argmax() + 1} is marked as lost but has a response; remove one"
        )
    return Outcomes(actions, values, gone)


def lay_out_screened(
    family: Family, schedule: Schedule, people: Floats, outcomes: Outcomes, arms: int, most: int
) -> dict[str, Any]:
    """As `lay_out`, for the `people` who came of at `most` so many. The option `arms` declines."""
    count, declined = len(outcomes.arms), outcomes.arms == arms
    if (answered := declined & ~np.isnan(outcomes.responses[:, 0])).any():
        raise ValueError(
            f"person {answered.argmax() + 1} was declined but has a response; remove one"
        )
    if not people.shape[1]:
        people = np.empty((count + (count - declined.sum() < len(schedule.known) - 1), 0))
    if not count <= len(people) <= count + 1:
        raise ValueError(
            f"covariates has {len(people)} rows for {count} treatments; give {count + 1}: "
            "everybody who came, declined or not, and then the arriving person"
        )
    placed = np.delete(np.arange(len(people)), np.flatnonzero(declined))
    history = lay_out(family, schedule, people[placed], take(outcomes, ~declined))
    history[DECLINED] = np.int64(declined.sum())
    history["people"] = np.pad(
        placed, (0, len(history["status"]) - len(placed)), constant_values=-1
    )
    if people.shape[1]:
        history["screened"] = np.pad(people, ((0, most - len(people)), (0, 0)))
    return history


def lay_out(
    family: Family, schedule: Schedule, subjects: Floats, outcomes: Outcomes
) -> dict[str, Any]:
    """The history observation without its estimate, given the known covariates as `subjects`."""
    n = len(schedule.known) - 1
    i = len(outcomes.arms)
    if max(i, len(subjects)) > n:
        raise ValueError(f"the history has {max(i, len(subjects))} subjects, but n is {n}")
    if not subjects.shape[1]:
        subjects = np.empty((schedule.known[i], 0))
    if not i <= len(subjects) <= schedule.known[i]:
        raise ValueError(
            f"covariates has {len(subjects)} rows for {i} treatments; give {i + 1}: the earlier "
            "subjects and the arriving one, followed at most by the rest of its batch"
        )
    status = np.full(n, UNSEEN, np.int8)
    status[: len(subjects)] = WAITING
    unanswered = np.isnan(outcomes.responses[:, 0])
    status[:i] = np.select([outcomes.lost, unanswered], [LOST, PENDING], OBSERVED)
    responses = zip(family.parts, np.nan_to_num(outcomes.responses).T, strict=True)
    return {
        "covariates": np.pad(subjects, ((0, n - len(subjects)), (0, 0))),
        **{part: np.pad(values, (0, n - i)) for part, values in responses},
        "status": status,
        "subject": np.int64(i),
        "treatments": np.pad(outcomes.arms, (0, n - i), constant_values=-1),
    }


def _by_part(family: Family, responses: Any, others: Mapping[str, Any]) -> dict[str, Any]:
    """A column for each part of the responses, whose `others` may be given apart or in pairs."""
    width = len(family.parts)
    given = {part: values for part, values in others.items() if values is not None}
    for part in given.keys() - set(family.parts):
        fix = ", or set response.exposure" if part == "exposures" else ""
        raise ValueError(f"{part} do not go with this {family.name} response; leave them out{fix}")
    if given:
        return {family.parts[0]: responses, **given}
    cells = unmasked(responses)
    if width == 1 and cells.ndim < 2:
        return {family.parts[0]: responses}
    if cells.size and cells.shape[1:] != (width,):
        needed = f"give {family.parts[-1]} too, or a pair" if width > 1 else "give one number"
        raise ValueError(f"responses has shape {cells.shape}; {needed} for each subject")
    return dict(zip(family.parts, cells.reshape(-1, width).T, strict=True))


class WithoutCovariates(dict[str, Any]):
    """The observation of a trial with no covariates.

    It does not list the key "covariates", since RL libraries fail on an empty array. Reading that
    key gives an empty array all the same.
    """

    def __init__(self, *items: Any) -> None:
        super().__init__(*items)
        if "minari" in sys.modules or "jax" in sys.modules:
            _register_with_jax()

    def __missing__(self, key: str) -> Floats:
        if key != "covariates":
            raise KeyError(key)
        return np.empty((*np.shape(self["status"]), 0))


@functools.cache
def _register_with_jax() -> None:
    """JAX, with which Minari stacks observations, would take a subclass of dict for one value."""
    with contextlib.suppress(ImportError):
        importlib.import_module("jax.tree_util").register_pytree_node(
            WithoutCovariates,
            lambda obs: (list(obs.values()), tuple(obs)),
            lambda keys, values: WithoutCovariates(zip(keys, values, strict=True)),
        )
