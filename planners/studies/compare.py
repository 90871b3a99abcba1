"""Runs planners on the same simulated trials."""

import contextlib
import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from planners.agent import as_planner
from planners.core.policy import Planner
from planners.core.progress import Report, progress_bar
from planners.studies import notes
from planners.studies.measure_table import check_own_names
from planners.studies.running.cluster import Cluster
from planners.studies.running.execution import checked_workers, cut, execute
from planners.studies.running.job import Chunk, Job
from planners.studies.running.measures import Own
from planners.studies.storage.folder import gaps, open_for_writing
from planners.studies.storage.manifest import build_manifest
from planners.studies.study import Study, assemble
from seqdesign_env.common import checks
from seqdesign_env.common.warn import warn
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.scenario import Scenario, ScenarioLike, load_scenario
from seqdesign_env.scenario.sources import environment_settings
from seqdesign_env.trial.rewards import Reward

MAX_TRIALS = 20_000_000
_CURVE_REPLICATES = 1000
_CURVE_NUMBERS = 1_000_000  # The most numbers that one planner's curves hold by default


def compare(
    scenario: ScenarioLike,
    planners: Mapping[str, Any],
    replicates: int = 1000,
    seed: int = 0,
    workers: int = 1,
    bound: bool = True,
    *,
    null: bool = False,
    stress: bool = False,
    curves: int | None = None,
    out: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    worker_wait: float = 20,
    progress: bool | None = None,
    measures: Own | None = None,
) -> Study:
    """Run each planner on the same simulated trials, and measure how well it does.

    Every planner meets the same subjects. A replicate's results depend only on the scenario, its
    planner, the seed and its number.

    Args:
        scenario: The trial, in any form that `load_scenario` takes. Given a task's ID or an
            environment, a function or agent gets its observation and gives its kind of action, and
            each trial has a `cost`, which is minus the sum of the rewards.
        planners: The rules, by name. Each is a planner, a function of the observation, or an
            object with `predict`.
        replicates: The number of trials for each planner.
        seed: The same seed gives the same trials, and different seeds share none.
        workers: The number of cores to use; −1 for all.
        bound: False skips the bound on Ψ. That saves time, and leaves efficiency and loss as NaN.
        null: Also run every trial with no treatment effect, or with the arms at the margin. It
            adds `type_i_error` and `familywise_error`.
        stress: Also run every trial under a truth with squares and products of the covariates
            that the analysis lacks. It adds `stressed_extra_subjects` and `stressed_coverage`.
        curves: How many of the first replicates keep Ψ and the estimates at every sample size.
            By default 1,000, or fewer if that would pass a million numbers for a planner.
        out: A folder to store the study in as it runs. The same call resumes or extends it.
        scheduler: The address of a Dask scheduler to run on.
        worker_wait: The seconds for which that scheduler may have no worker.
        progress: Whether to show a progress bar. By default there is one in a terminal.
        measures: Your own measures, by name. Each is a function that is given a `TrialState` of
            finished trials, and returns a number for each trial, or NaN where it has none. A
            trial's number must not depend on the other trials in that state.

    Returns:
        A `Study`, whose `summary` has each planner's measures.

    Example:
        >>> from planners import Atkinson, Random, compare
        >>> study = compare("linear-5", {"random": Random(), "atkinson": Atkinson()}, 50)
        >>> study.summary().extra_subjects.idxmin()
        'atkinson'
    """
    loaded = load_scenario(scenario)
    rules = checked_planners(planners, loaded.protocol, scenario)
    replicates = checks.whole("replicates", replicates, 1, MAX_TRIALS // len(rules))
    runner = Runner.checked(workers, scheduler, worker_wait, progress)
    seed, reward = checks.whole("seed", seed, 0), reward_of(scenario)
    options = {"bound": bound, "null": null, "stress": stress}
    job = checked_job(loaded, rules, seed, reward, curves=curves, measures=measures, **options)
    with progress_bar(replicates * len(rules), progress) as report:
        return runner.study(job, replicates, None if out is None else Path(out), report)


def checked_job(
    scenario: Scenario,
    rules: Mapping[str, Planner],
    seed: int | None,
    reward: Reward | None,
    *,
    bound: bool = True,
    null: bool = False,
    stress: bool = False,
    curves: int | None = None,
    measures: Own | None = None,
) -> Job:
    """The job for the arguments of `compare` that say what to measure. `benchmark` shares them."""
    for name, flag in ("bound", bound), ("null", null), ("stress", stress):
        checks.flag(name, flag)
    if curves is None:
        protocol = scenario.protocol
        numbers = (protocol.subjects - protocol.initial + 1) * (len(protocol.terms) + 2)
        curves = max(1, min(_CURVE_REPLICATES, _CURVE_NUMBERS // numbers))
    curves = checks.whole("curves", curves, 0)
    own = {} if measures is None else _checked_measures(measures)
    under_null = scenario.under_null() if null else None
    return Job(
        scenario,
        rules,
        seed,
        bool(bound),
        under_null,
        curves,
        extra=True,
        stress=bool(stress),
        reward=reward,
        measures=own,
    )


def _checked_measures(measures: object) -> Own:
    if not (isinstance(measures, Mapping) and all(isinstance(x, str) and x for x in measures)):
        raise ValueError('measures must map names to functions, as in {"treated": share_treated}')
    for name, function in measures.items():
        if not callable(function):
            raise ValueError(f"measure {name!r} must be a function, not {function!r:.60}")
    check_own_names(measures)
    return dict(measures)


class Runner(NamedTuple):
    """Where studies run. `progress` is for the bar of any curves that are worked out later."""

    workers: int
    scheduler: str | None = None
    worker_wait: float = 0
    progress: bool | None = None

    @classmethod
    def checked(
        cls, workers: int, scheduler: str | None, worker_wait: float, progress: bool | None = None
    ) -> "Runner":
        """From these arguments of `compare`."""
        wait = checks.number("worker_wait", worker_wait, 0)
        return cls(checked_workers(workers), scheduler, wait, progress)

    def study(
        self, job: Job, replicates: int, out: Path | None, report: Report, timed: bool = False
    ) -> Study:
        """Run the replicates that the folder `out`, if there is one, does not hold yet.

        A `timed` study has the same batches whether or not it is stored, as times depend on them.
        """
        workers, scheduler, worker_wait, progress = self
        protocol, manifest = job.scenario.protocol, build_manifest(job, replicates)
        cluster = None if scheduler is None else Cluster(scheduler, worker_wait, out is not None)
        with contextlib.ExitStack() as stack:
            store, chunks = None, list[Chunk]()
            if out is not None:
                store, chunks = stack.enter_context(open_for_writing(out, manifest, job))
                reward = manifest["reward"] and Reward(**manifest["reward"])
                job = dataclasses.replace(job, extra=manifest["extra_subjects"], reward=reward)
            elif not protocol.spec.criterion.function:  # That may give other values later on.
                job = dataclasses.replace(job, deferred=True)
            missing = gaps(chunks, replicates)
            report((replicates - sum(map(len, missing))) * len(job.planners))
            # More pieces lose less to a failure.
            pieces = 64 if scheduler else 16 if store and not timed else 1
            batches = cut(missing, protocol, workers, pieces)
            running = execute(job, batches, workers, cluster, report)
            for chunk in stack.enter_context(contextlib.closing(running)):
                if store:
                    store.write(chunk)
                chunks.append(chunk)
        return assemble(manifest, chunks, job.scenario, workers, progress)


def reward_of(source: object) -> Reward | None:
    """The reward of a task or an environment. Its sum is the same whether or not it is dense."""
    if not (x := environment_settings(source)):
        return None
    prices = float(x["failure_price"]), x["failures"], float(x["guess_price"])
    return Reward(x["reward"], False, *prices)


def checked_planners(
    planners: Mapping[str, Any], protocol: TrialProtocol, source: object
) -> dict[str, Planner]:
    """The planners, each checked against the protocol before any work starts."""
    check_names(planners)
    rules = {}
    for name, rule in planners.items():
        try:
            rules[name] = checked_rule(rule, protocol, source)
        except ValueError as error:
            raise ValueError(f"planner {name!r}: {error}") from None
    for note in notes.about_rules(protocol, rules):
        warn(note)
    return rules


def check_names(planners: object) -> None:
    """Refuse planners that are not given by name."""
    if not (
        isinstance(planners, Mapping) and planners and all(isinstance(k, str) for k in planners)
    ):
        raise ValueError('planners must map names to planners, as in {"myopic": Myopic()}')


def checked_rule(
    rule: Any, protocol: TrialProtocol, source: object, observation: str | None = None
) -> Planner:
    """The rule as a planner that can play this protocol, or a ValueError with the reason.

    If `source` is a task's ID or an environment, a function or agent gets that environment's
    observation, or else this one, and gives its kind of action, unless the agent states its own.
    """
    environment = environment_settings(source) or {}
    form = {key: environment[key] for key in ("observation", "action") if key in environment}
    planner = as_planner(rule, **form | ({"observation": observation} if observation else {}))
    planner.check(protocol)
    return planner
