"""Counts of the arms among the earlier subjects, in the groups that the arriving subject is in.

A factor is a covariate with levels, or a continuous one cut into levels. A subject's stratum is
everyone who shares all its levels, and each of its margins is everyone who shares one of them.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from planners.core.memory import Memory
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.compiled.jit import kernel
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState

Cuts: TypeAlias = Mapping[str, Sequence[float]] | None
Strata: TypeAlias = Sequence[str] | bool

OVERALL, STRATUM, MARGINS = range(3)
"""Where each group lies in the result of `arm_counts`. There is one margin for each factor."""


class Factors(NamedTuple):
    """Covariates cut into levels. A value at a cut point belongs to the level above it."""

    columns: Ints  # [F]
    cuts: Floats  # [F, most cuts], padded with infinity


@functools.lru_cache(maxsize=64)
def factors_of(protocol: TrialProtocol, field: str, names: Strata, cuts: Any) -> Factors:
    """The covariates in `names` as factors: all of them if True, and none if False.

    A continuous one is cut at its `cuts`, or else at its median. Errors name the setting `field`.
    """
    known = [covariate.name for covariate in protocol.covariates]
    chosen = names
    if isinstance(names, bool):
        chosen = known if names else []
    elif isinstance(names, str):
        chosen = [names]
    if not isinstance(chosen, Sequence):
        raise ValueError(f"{field} must be true, false or a list of covariates, not {names!r}")
    for name in chosen:
        checks.one_of(f"covariate in {field}:", name, known)
        if chosen.count(name) > 1:
            raise ValueError(f"{field} lists {name!r} twice, which would count it twice; keep one")
    given = checks.by_name("cuts", cuts)
    columns = [known.index(name) for name in chosen]
    continuous = [known[k] for k in columns if not protocol.covariates[k].levels]
    for name in given:
        checks.one_of("continuous factor in cuts:", name, continuous)
    points = [_cut_points(protocol, k, given.get(known[k])) for k in columns]
    table = np.full((len(columns), max([1, *map(len, points)])), math.inf)
    for row, values in zip(table, points, strict=True):
        row[: len(values)] = values
    return Factors(np.array(columns, np.int64), table)


def _cut_points(protocol: TrialProtocol, column: int, given: Any) -> list[float]:
    covariate = protocol.covariates[column]
    if covariate.levels:
        return sorted(covariate.values)[1:]
    if given is None:
        typical = np.sort(protocol.typical_subjects(1025)[:, column])
        median = typical[512]
        return [median if median > typical[0] else np.nextafter(median, math.inf)]
    listed = given if isinstance(given, tuple) else [given]
    return sorted({checks.number(f"cuts.{covariate.name}", x, -math.inf) for x in listed})


class Tally(Memory):
    """The arms' counts in every group of B trials, kept up to date as subjects are allocated.

    The strata that occur are numbered by a hash table with `slots` places. If `stratified` is
    false, everyone is put in one stratum, which saves most of the work.
    """

    by_trial = ("counts", "_keys", "_groups")

    def __init__(
        self, protocol: TrialProtocol, factors: Factors, size: int, stratified: bool = True
    ) -> None:
        levels = 1 + np.isfinite(factors.cuts).sum(axis=1)
        slots = 2 * min(math.prod(levels.tolist()), protocol.subjects) + 1 if stratified else 1
        self.factors, self.slots, self.counted = factors, slots, 0
        self.offsets = np.cumsum([1, *levels], dtype=np.int64)
        """Groups: 0 is everyone, then each factor's levels, then a hash table of the strata."""
        self.counts = np.zeros((size, self.offsets[-1] + slots, len(protocol.arms)))
        self._keys = np.zeros((size, slots), np.int64)
        self._groups = np.zeros((size, MARGINS + len(levels)), np.int64)  # Of the last subject read
        self._read = 0

    def update(self, state: TrialState) -> Floats:
        """Count the new subjects. Returns [B, 2 + F, arms]: the arriving subject's groups.

        Afterwards `strata` [B, T] holds the stratum's number for each subject who was just counted,
        and last for the arriving one.
        """
        subject, shape = state.subject, (*self._groups.shape, self.counts.shape[2])
        covariates = state.covariates[:, self._read : subject + 1].copy()
        treatments = state.treatments[:, self.counted :].copy()
        self._read += covariates.shape[1]
        self.strata = np.empty((shape[0], self._read - self.counted), np.int64)
        out = np.empty(shape)
        layout, tables = (*self.factors, self.offsets), (self._keys, self._groups, self.counts)
        _count(layout, tables, covariates, treatments, self.strata, out)
        self.counted = subject
        return out


def arm_counts(
    state: TrialState, field: str, names: Strata, cuts: Cuts, stratified: bool = True
) -> Floats:
    """[B, 2 + F, arms] the earlier subjects: overall, in this stratum, and on its F margins.

    The tally is kept in `state.memory`, so each call counts only the subjects who are new.
    """
    key = Tally, names, cuts, stratified
    if key not in state.memory:
        factors = factors_of(state.protocol, field, names, cuts)
        state.memory[key] = Tally(state.protocol, factors, len(state), stratified)
    counts: Floats = state.memory[key].update(state)
    return counts


@kernel
def _count(
    layout: tuple[Ints, Floats, Ints],
    tables: tuple[Ints, Ints, Floats],
    covariates: Floats,
    treatments: Ints,
    strata: Ints,
    out: Floats,
) -> None:
    """Count the subjects with `treatments`. Write the counts of the next one's groups to `out`.

    The first of them has no `covariates` here if its groups are known from the last call. Indices
    are unsigned, which spares the test for a negative one.
    """
    (columns, cuts, offsets), (keys, groups, counts) = layout, tables
    known, slots, first = strata.shape[1] - covariates.shape[1], keys.shape[1], offsets[-1]
    for trial in range(len(out)):
        for subject in range(strata.shape[1]):
            if subject >= known:
                values = covariates[trial, subject - known]
                key = 1  # A hash of the stratum, which is never the 0 of an empty slot
                for f in range(len(columns)):
                    value = values[np.uint64(columns[f])]
                    level = int(value >= cuts[f, 0])
                    for k in range(1, cuts.shape[1]):
                        if value < cuts[f, k]:
                            break
                        level += 1
                    groups[trial, MARGINS + f] = offsets[f] + level
                    key = (key + level) * 6364136223846793005
                slot = 0
                if slots > 1:
                    key = max(key & 0x7FFFFFFFFFFFFFFF, 1)
                    slot = (key >> 32) * slots >> 31
                    while keys[trial, slot] != key and keys[trial, slot] != 0:
                        slot = slot + 1 if slot + 1 < slots else 0
                    keys[trial, slot] = key
                groups[trial, STRATUM] = first + slot
            strata[trial, subject] = groups[trial, STRATUM] - first
            if subject < treatments.shape[1]:
                taken = np.uint64(treatments[trial, subject])
                for g in range(groups.shape[1]):
                    counts[trial, np.uint64(groups[trial, g]), taken] += 1.0
            else:
                for arm in range(out.shape[2]):
                    for g in range(groups.shape[1]):
                        out[trial, g, arm] = counts[trial, np.uint64(groups[trial, g]), arm]
