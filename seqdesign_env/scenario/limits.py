"""What a trial can run out of: an arm's supply, and the people who may still be declined."""

from dataclasses import dataclass

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.checks import one_of
from seqdesign_env.model.families.base import Family
from seqdesign_env.scenario.spec import ScenarioSpec
from seqdesign_env.scenario.variables import Arms
from seqdesign_env.tables.cells import canonical

DECLINED = "declined"
"""The name of the option that turns a person away, in tables and in messages."""


@dataclass(frozen=True, eq=False)
class Limits:
    """How often each option may be taken in one trial.

    The options are the arms and then, if the trial screens, declining the person. Both kinds of
    limit are a count: with 300 people screened for 60 places, 240 may be declined.
    """

    uses: Ints  # [options]. An arm with no stated supply has the number of subjects.
    planned: Floats  # [arms] the shares that the trial would have with no limit

    @staticmethod
    def of(spec: ScenarioSpec, shares: Floats, family: Family) -> "Limits | None":
        """The scenario's limits, checked; or None if every subject can have any arm."""
        if not (spec.supply or spec.screened):
            return None
        assert spec.subjects is not None
        arms, n = Arms(spec.arms).names, spec.subjects
        for name, most in spec.supply.items():
            one_of("arm in supply:", name, arms)
            if most < 1:
                raise ValueError(
                    f"supply.{name} is {most}, and an arm that nobody gets cannot be compared; "
                    "give at least 1, or remove the arm"
                )
        supply = [min(spec.supply.get(name, n), n) for name in arms]
        if sum(supply) < n:
            raise ValueError(
                f"supply serves {' + '.join(map(str, supply))} = {sum(supply)} subjects, but the "
                f"trial has {n}; raise the supply by {n - sum(supply)}, or lower subjects"
            )
        declines = [] if spec.screened is None else [_declines(spec, family)]
        return Limits(np.array(supply + declines), shares)

    def shares(self, sizes: Ints | int) -> Floats:
        """[..., arms] the shares nearest to the planned ones, in trials that end at these sizes.

        What the supply cuts off is spread over the other arms, which keep their ratio.
        """
        shares = self.planned
        caps = self.uses[: len(shares)] / np.maximum(sizes, 1)[..., None]
        full = np.zeros(caps.shape, np.bool_)
        for _ in self.planned[1:]:
            full |= shares > caps + 1e-12
            taken, free = (np.sum(x, -1, keepdims=True) for x in (caps * full, shares * ~full))
            shares = np.where(full, caps, shares * (1 - taken) / free)
        return shares

    def check_history(self, options: tuple[str, ...], taken: Ints) -> None:
        """Refuse a real trial's options, in order of arrival, if they pass a limit."""
        for option, (name, most) in enumerate(zip(options, self.uses.tolist(), strict=True)):
            if len(people := np.flatnonzero(taken == option)) > most:
                key = "supply" if option < len(self.planned) else "screened"
                raise ValueError(
                    f"{len(people)} people are {name!r}, but the scenario allows {most}; person "
                    f"{people[most] + 1} is the first too many. Correct the history, or raise {key}"
                )

    def fit_in(self, arms: Ints) -> Ints:
        """The `arms` [B, T] of a trial's first subjects, changed where they pass the supply.

        A subject whose arm has run out gets the arm with the fewest subjects that has not.
        """
        supply = self.uses[: len(self.planned)]
        arms, trials = arms.copy(), np.arange(len(arms))
        counts = np.zeros((len(arms), len(supply)))
        for column in arms.T:
            fewest = np.where(counts < supply, counts, np.inf).argmin(axis=1)
            column[:] = np.where(counts[trials, column] < supply[column], column, fewest)
            counts[trials, column] += 1
        return arms


def _declines(spec: ScenarioSpec, family: Family) -> int:
    """How many people may be declined. It refuses the settings that screening cannot go with."""
    assert spec.screened is not None
    assert spec.subjects is not None
    if spec.screened < spec.subjects:
        raise ValueError(
            f"screened is {spec.screened}, which is {spec.subjects - spec.screened} too few to "
            f"fill the {spec.subjects} places of subjects; raise it, or lower subjects"
        )
    if DECLINED in map(canonical, Arms(spec.arms).names):
        raise ValueError(f"with screened, {DECLINED!r} means a person with no arm; rename that arm")
    by_entry = "sets the time of each subject's entry, which declining would change"
    clashes = {
        "batch": (spec.batch > 1, "shows several people at once, and screening takes them in turn"),
        "[calendar]": (spec.calendar, by_entry),
        "delay.arrival_rate": (spec.delay.arrival_rate, by_entry),
        "a response.follow_up that changes": (family.by_subject, by_entry),
    }
    for field, (given, reason) in clashes.items():
        if given:
            raise ValueError(f"screened does not go with {field}, which {reason}; remove one")
    return spec.screened - spec.subjects
