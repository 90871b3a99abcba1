"""Random streams, one for each trial, that a whole batch of trials can read at once.

A stream is a 128-bit key drawn from NumPy's `SeedSequence` and PCG64. Its k-th number is a hash of
the key and k (two rounds of the SplitMix64 finaliser). Reading a number does not use it up, so a
trial gets the same numbers whatever the batch, the worker or the other planners.
"""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from seqdesign_env.common.arrays import Array, Floats
from seqdesign_env.compiled.jit import helper, kernel

Keys: TypeAlias = NDArray[np.uint64]

COVARIATES, RESPONSES, INITIAL, COIN, PLANNER, TRUTH, ARRIVALS, DROPOUT = range(8)
"""The labels that `Streams.child` takes, one for each use of random numbers in a trial.

Each use has a stream of its own, so turning on dropout, say, does not change the covariates.
"""

_LATER = 1 << 32
FORK, RERANDOMISATION, EARLY_DECISIONS, REDRAWS = range(_LATER, _LATER + 4)
SIZE, RECRUITER, SCORING, FRAILTIES, IMAGINED = range(_LATER + 4, _LATER + 9)
"""More labels. A policy uses a subject's index as a label, so these lie above every such index."""

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Streams:
    """One random stream for each trial of a batch."""

    keys: Keys  # [B, 2]

    @staticmethod
    def of_replicates(seed: int, start: int, stop: int) -> "Streams":
        """The streams of replicates `start` to `stop` − 1 of the study with this seed."""
        source = np.random.PCG64(np.random.SeedSequence(seed)).advance(2 * start)
        return Streams(source.random_raw((stop - start, 2)))

    @staticmethod
    def draw(generator: np.random.Generator, trials: int = 1) -> "Streams":
        """Fresh streams, keyed by the generator's next numbers."""
        return Streams(generator.bit_generator.random_raw((trials, 2)))

    @staticmethod
    def draw_each(generators: Iterable[np.random.Generator]) -> "Streams":
        """One stream from each generator: the one that `draw` would take from it."""
        return Streams(np.array([source.bit_generator.random_raw(2) for source in generators]))

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, trials: Array | slice) -> "Streams":
        return Streams(self.keys[trials])

    def child(self, label: int) -> "Streams":
        """Independent streams for one purpose. The same label gives the same streams."""
        keys = np.empty_like(self.keys)
        _split(self.keys, label, 1, keys)
        return Streams(keys)

    def children(self, count: int) -> "Streams":
        """The first `count` children of each stream, trial by trial: B × `count` streams."""
        keys = np.empty((len(self.keys) * count, 2), np.uint64)
        _split(self.keys, 0, count, keys)
        return Streams(keys)

    def for_decision(self, subject: int) -> "Streams":
        """The streams with which a policy decides the arm of the subject with this index.

        They differ from all of a trial's own streams, even if the policy and the trial have the
        same seed. The first few indices equal the labels of a trial's streams, so those subjects go
        through the extra label `EARLY_DECISIONS`.
        """
        parent = self.child(EARLY_DECISIONS) if subject <= DROPOUT else self
        return parent.child(subject)

    def uniform(self, *shape: int, start: int = 0) -> Floats:
        """[B, *shape] uniform numbers strictly between 0 and 1, from position `start` on.

        The same call gives the same numbers again. For other numbers, use `child` or a later
        `start`.
        """
        out = np.empty((len(self.keys), *shape))
        _fill(self.keys, start, out.reshape(len(out), math.prod(shape)))
        return out


class WatchedStreams(Streams):
    """Streams that record whether a planner has drawn any random numbers from them.

    `make` builds the real streams, and is called only when they are first read. Reading these
    streams, or any that are taken from them, appends True to the list `reads`.
    """

    def __init__(self, make: Callable[[], Streams], size: int, reads: list[bool]) -> None:
        vars(self).update(_make=make, _size=size, _reads=reads)  # The base class is frozen.

    _make: Callable[[], Streams]
    _size: int
    _reads: list[bool]

    @functools.cached_property
    def keys(self) -> Keys:
        self._reads.append(True)
        return self._make().keys

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, trials: Array | slice) -> "Streams":
        size = np.empty(self._size, np.bool_)[trials].size
        return WatchedStreams(lambda: Streams(self.keys[trials]), size, self._reads)


@helper
def _mix(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@helper
def _word(keys: Keys, trial: int, position: int) -> np.uint64:
    return _mix(_mix(keys[trial, 0] + np.uint64(position) * _GOLDEN) ^ keys[trial, 1])


@helper
def uniform_at(keys: Keys, trial: int, position: int) -> float:
    """The number at this position of a trial's `Streams.uniform`, for a kernel."""
    bits = np.int64(_word(keys, trial, position) >> np.uint64(12))
    return float(bits + 0.5) * 2.0**-52


@kernel
def _split(keys: Keys, first: int, count: int, out: Keys) -> None:
    for trial in range(len(keys)):
        for k in range(count):
            for half in range(2):  # Keys come from negative positions, which `uniform` never reads.
                out[trial * count + k, half] = _word(keys, trial, -1 - 2 * (first + k) - half)


@kernel
def _fill(keys: Keys, start: int, out: Floats) -> None:
    for trial in range(len(keys)):
        for index in range(out.shape[1]):
            out[trial, index] = uniform_at(keys, trial, start + index)
