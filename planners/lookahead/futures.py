"""The covariates of subjects yet to come, as a planner may imagine them."""

from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.laws import stratified
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState

FUTURES = ("assumed", "empirical")
DEFAULT_NODES = 8
MAX_STRATA = 64
"""Discrete covariates with at most this many combinations are summed over exactly."""


def _transform(
    protocol: TrialProtocol, seen: Floats, future: str, uniforms: Floats, subjects: Ints
) -> Floats:
    """Turn [B, M, T, width] uniforms into [B, M, T, covariates] imagined subjects.

    The "empirical" law resamples `seen`, the covariates so far.
    """
    if future == "assumed":
        return protocol.law.transform(uniforms, subjects)
    drawn: Floats = seen[
        np.arange(len(seen))[:, None, None], (uniforms[..., 0] * seen.shape[1]).astype(int)
    ]
    return drawn


def _width(protocol: TrialProtocol, future: str) -> int:
    """How many uniform numbers make one imagined subject."""
    return protocol.law.width if future == "assumed" else 1


def check_future(future: str, protocol: TrialProtocol) -> None:
    """Refuse a law of the future subjects that would mislead in this trial."""
    if future == "empirical" and protocol.screens:
        raise ValueError(
            'future="empirical" does not go with screened, since the enrolled are no fair sample '
            'of the people to come; use future="assumed"'
        )


def people(protocol: TrialProtocol, first: int, count: int) -> Ints:
    """The indices of `count` people from `first` on. None is later than the last who can come."""
    return np.minimum(first + np.arange(count), protocol.people - 1)


def trajectories(
    protocol: TrialProtocol,
    seen: Floats,
    subject: int,
    future: str,
    streams: Streams,
    chosen: slice,
    declined: int = 0,
) -> Floats:
    """[B, chosen, n − subject, covariates] the `chosen` ones of a rollout's trajectories.

    Each starts with the subjects who are already `seen`, from the arriving `subject` on, and goes
    on with draws up to subject n (Tackney, Woods and Shpitser, equation 19). If the trial screens,
    `declined` people came too, and there is one more draw, to stand in for the arriving person.
    """
    count, known = chosen.stop - chosen.start, seen.shape[1]
    subjects = people(protocol, known + declined, protocol.subjects + protocol.screens - known)
    shape = len(subjects), _width(protocol, future)
    uniforms = streams.uniform(count, *shape, start=chosen.start * shape[0] * shape[1])
    waiting = np.repeat(seen[:, None, subject:], count, axis=1)
    return np.concatenate([waiting, _transform(protocol, seen, future, uniforms, subjects)], axis=2)


class Nodes(NamedTuple):
    """A few points that stand for the covariates of the arriving subject and the next ones."""

    points: Floats  # [B, S, covariates]
    probabilities: list[Floats]  # For each subject, [B, the points in its span]


def exact_strata(protocol: TrialProtocol, future: str, nodes: int | None) -> int | None:
    """The number of strata to sum over, or None if the law is to be sampled."""
    if protocol.strata > (MAX_STRATA if nodes is None else nodes):
        return None
    support = protocol.law.support(np.arange(1), int(protocol.strata))
    return len(support.points) if support and future == "assumed" else int(protocol.strata)


def spans(
    protocol: TrialProtocol, future: str, nodes: int | None, waiting: int, count: int
) -> list[range]:
    """For each of `count` subjects, its span: the indices of the points that it can be.

    The first `waiting` subjects are known, so each has one point. Subjects with the same span can
    swap places, which is what lets histories merge. When the law covers every stratum, point 0 is
    both the arriving subject and one of those strata.
    """
    strata = exact_strata(protocol, future, nodes)
    size = strata or nodes or DEFAULT_NODES
    known = min(waiting, count)
    start = 0 if strata == protocol.strata and known == 1 else known
    stride = 0 if strata or protocol.law.static or future == "empirical" else size
    ahead = [range(start + k * stride, start + k * stride + size) for k in range(count - known)]
    return [range(k, k + 1) for k in range(known)] + ahead


def quadrature(
    state: TrialState,
    future: str,
    nodes: int | None,
    streams: Streams,
    layout: list[range],
    declines: int = 0,
) -> Nodes:
    """The points that the spans in `layout` refer to, and each person's chance of each.

    The chances go on for as many more people as there are `declines`.
    """
    protocol = state.protocol
    size = len(state)
    known = min(state.waiting, len(layout))
    waiting = state.covariates[:, state.subject :][:, :known]
    certain = [np.ones((size, 1))] * known
    first = state.subject + state.declined + known
    subjects = people(protocol, first, len(layout) - known + declines)
    if not len(subjects):
        return Nodes(waiting, certain)
    width = len(layout[-1])
    if not exact_strata(protocol, future, nodes):
        sets = (layout[-1].stop - known) // width
        uniforms = np.repeat(
            stratified(streams, width, _width(protocol, future))[:, :, None], sets, 2
        )
        points = _transform(protocol, state.covariates, future, uniforms, subjects[:sets])
        points = points.swapaxes(1, 2).reshape(size, sets * width, len(protocol.covariates))
        equal = [np.full((size, width), 1 / width)] * len(subjects)
        return Nodes(np.concatenate([waiting, points], axis=1), certain + equal)

    if future == "empirical":
        strata, counts = protocol.tally_strata(
            state.covariates, np.ones(state.covariates.shape[:2], bool)
        )
        chances = np.repeat(counts[:, None] / state.covariates.shape[1], len(subjects), axis=1)
    else:
        support = protocol.law.support(subjects, width)
        assert support is not None
        strata = support.points
        chances = np.tile(support.probabilities, (size, 1, 1))
    if layout[-1].start:
        points = np.concatenate([waiting, np.tile(strata, (size, 1, 1))], axis=1)
    else:  # Rotate each trial's strata so that its arriving subject comes first.
        first = np.all(strata == waiting, axis=2).argmax(axis=1)
        order = (first[:, None] + np.arange(width)) % width
        points = strata[order]
        chances = np.take_along_axis(chances, order[:, None], axis=2)
    return Nodes(points, certain + [chances[:, k].copy() for k in range(len(subjects))])
