"""Scores a rule on the task suite, against each task's reference planner."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from planners.agent import as_planner
from planners.core.catalogue import parse_planner
from planners.core.policy import Planner
from planners.core.progress import Report, progress_bar
from planners.studies import statistics
from planners.studies.running.execution import checked_workers, cut, execute
from planners.studies.running.job import Job
from planners.studies.statistics import Estimate
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats
from seqdesign_env.episodes.tasks import SUITE, scenario_of
from seqdesign_env.scenario.scenario import load_scenario

REPLICATES = 2000


def score(
    rule: Any,
    tasks: str | Iterable[str] | None = None,
    *,
    replicates: int = REPLICATES,
    seed: int | None = None,
    observation: str | None = None,
    per_trial: bool = False,
    workers: int = 1,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Score a rule on tasks of the suite.

    A trial's cost is minus the sum of the task's rewards. The score is the mean cost of the task's
    reference planner over the rule's, so above 1 is better than the reference. No seed gives the
    scoring trials to an environment or a study.

    Args:
        rule: A planner, an `Agent`, an object with `predict`, or a function. Unless it says
            otherwise, an agent gets the task's observation and gives the task's action.
        tasks: IDs from `seqdesign_env.TASKS`. By default all, with NaN where the rule cannot play.
        replicates: The number of trials. Publish scores of the default.
        seed: Play fresh trials from this seed, and run the reference planner on them too, so that
            the score and its interval are paired. With no seed, the trials are a fixed set that a
            rule could memorise, and the reference's cost is a frozen figure for 2,000 of them.
        observation: What a function is given in place of the task's observation, such as "history".
            A model that has an `observation_space` gets the form that fits it.
        per_trial: Return each trial's cost in place of the means.
        workers: The number of cores to use; −1 for all.
        progress: Whether to show a progress bar. By default, in a terminal.

    Returns:
        A table with a row for each task. It has `cost` and `score`, each with its standard error
        (`_se`) and a 95% interval (`_low` to `_high`), and the `reference_cost`. With `per_trial`
        it has a row for each task and replicate, with the `cost`, and the `reference_cost` too if
        there is a seed.

    Example:
        >>> from planners import Myopic, score
        >>> table = score(Myopic(), "Balance-v0", replicates=100, seed=1)
        >>> print(f"{table.score.item():.1f}")
        0.3
    """
    names = _names(tasks)
    replicates = checks.whole("replicates", replicates, 2, 1_000_000)
    seed = None if seed is None else checks.whole("seed", seed, 0)
    checks.flag("per_trial", per_trial)
    workers = checked_workers(workers)
    players, faults = {}, []
    for name in names:
        task = SUITE[name]
        planner = as_planner(rule, observation=observation or task.observation, action=task.action)
        try:
            planner.check(load_scenario(scenario_of(name)).protocol)
            players[name] = planner
        except ValueError as error:
            faults.append(f"the rule cannot play {name}: {error}")
    if faults and (tasks is not None or not players):
        raise ValueError(faults[0])
    for fault in faults:
        warnings.warn(fault, stacklevel=2)

    costs = {}
    with progress_bar(replicates * len(players) * (1 if seed is None else 2), progress) as report:
        for name, planner in players.items():
            rules = {"cost": planner}
            if seed is not None:
                rules["reference_cost"] = parse_planner(SUITE[name].reference)
            columns = {
                column: _play(scoring_job(name, x, seed), replicates, workers, report)
                for column, x in rules.items()
            }
            costs[name] = pd.DataFrame(columns)
    if per_trial:
        return pd.concat(costs, names=["task", "replicate"])
    rows = {name: summarise(name, trials) for name, trials in costs.items()}
    return pd.DataFrame.from_dict(rows, "index").reindex(pd.Index(names, name="task"))


def scoring_job(task: str, planner: Planner, seed: int | None) -> Job:
    """The job that plays a task's scoring trials: the fixed ones, or those of a seed."""
    extra = SUITE[task].reward == "extra_subjects"
    key = 0 if seed is None else seed + 1  # So that no seed gives the fixed trials.
    scenario = load_scenario(scenario_of(task))
    return Job(scenario, {task: planner}, key, bound=not extra, held_out=True, extra=extra)


def _play(job: Job, replicates: int, workers: int, report: Report) -> Floats:
    batches = cut([range(replicates)], job.scenario.protocol, workers)
    trials = pd.concat(chunk.trials for chunk in execute(job, batches, workers, None, report))
    return costs_of(job, trials.sort_values("replicate"))


def _names(tasks: str | Iterable[str] | None) -> list[str]:
    """Full IDs. The namespace, and Gymnasium's module prefix, may be left out."""
    if tasks is None:
        return list(SUITE)
    given = [tasks] if isinstance(tasks, str) else list(tasks)
    names = [
        f"seqdesign/{str(x).removeprefix('seqdesign_env:').removeprefix('seqdesign/')}"
        for x in given
    ]
    if not names:
        raise ValueError("tasks is empty; give IDs from seqdesign_env.TASKS, or None for all")
    for name in names:
        checks.one_of("task", name, SUITE)
    return list(dict.fromkeys(names))


def costs_of(job: Job, trials: pd.DataFrame) -> Floats:
    """The cost of each of a scoring job's trials.

    An arm that an agent gives with no probability is priced as certain, as in the environment.
    """
    task, protocol = SUITE[job.scenario.name], job.scenario.protocol
    guessed = trials["guess_rate"].fillna(1.0) - 1 / len(protocol.arms)
    decisions = trials["subjects"] - protocol.initial
    costs = trials[task.reward] + task.guess_price * guessed * decisions
    if task.failure_price:
        costs += task.failure_price * trials["avoidable_failures"]
    return costs.to_numpy(np.float64)


def summarise(task: str, trials: pd.DataFrame) -> dict[str, float]:
    """A task's row of the table, from each trial's `cost` and, if it was run, `reference_cost`."""
    costs, reference = trials["cost"].to_numpy(), SUITE[task].reference_cost
    cost = paired = statistics.mean(costs)
    if "reference_cost" in trials:
        # The delta method for a ratio of means: take out the luck that both rules had.
        references = trials["reference_cost"].to_numpy()
        reference = float(references.mean())
        paired = statistics.mean(costs - cost.value * (references / reference - 1))
    value = reference / cost.value
    high = math.inf if paired.low <= 0 else reference / paired.low
    ratio = Estimate(value, value * paired.se / cost.value, reference / paired.high, high)
    return statistics.as_row({"cost": cost, "score": ratio}) | {"reference_cost": reference}
