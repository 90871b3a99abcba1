"""Scores a rule on the task suite, against each task's reference planner."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from planners.core.progress import progress_bar
from planners.studies import across_seeds, statistics
from planners.studies.benchmark import labelled, new_match
from planners.studies.compare import Runner
from planners.studies.running.execution import checked_workers
from planners.studies.standings import Benchmark
from seqdesign_env.common import checks
from seqdesign_env.common.warn import warn
from seqdesign_env.episodes.tasks import SUITE
from seqdesign_env.scenario.scenario import ScenarioLike
from seqdesign_env.scenario.sources import environment_settings

REPLICATES = 2000
_RULE = "rule"


def score(
    rule: Any,
    tasks: ScenarioLike | Iterable[ScenarioLike] | None = None,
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
            An environment brings its own scenario, reward and prices. If those are a task's with
            changes, that task's reference plays it too. Any other has a cost, and no score.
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
    sources = _sources(tasks)
    replicates = checks.whole("replicates", replicates, 2, 1_000_000)
    seed = None if seed is None else checks.whole("seed", seed, 0)
    checks.flag("per_trial", per_trial)
    runner = Runner(checked_workers(workers))
    matches = [new_match(name, x, {_RULE: rule}, seed, observation) for name, x in sources.items()]
    gaps = {x.entry.label: x.entry.gaps[_RULE] for x in matches if _RULE in x.entry.gaps}
    faults = [f"the rule cannot play {name}: {reason}" for name, reason in gaps.items()]
    matches = [x for x in matches if x.entry.label not in gaps]
    if faults and (tasks is not None or not matches):
        raise ValueError(faults[0])
    for fault in faults:
        warn(fault)

    rows, costs = {}, {}
    with progress_bar(replicates * sum(len(x.job.planners) for x in matches), progress) as report:
        for match in matches:
            entry, job = match
            form = job.reward and job.reward.form  # Only what the cost needs is measured.
            bound, extra = form in ("loss", "efficiency"), form == "extra_subjects"
            match = match._replace(job=dataclasses.replace(job, bound=bound, extra=extra))
            study = match.play(runner, replicates, None, report)
            result = Benchmark([_RULE], [entry], {entry.label: study})
            rows[entry.label], costs[entry.label] = _row(result)
    if per_trial:
        return pd.concat(costs, names=["task", "replicate"])
    return pd.DataFrame.from_dict(rows, "index").reindex(pd.Index(list(sources), name="task"))


def _sources(tasks: Any) -> dict[str, Any]:
    """The tasks by full ID, and any environments. An ID may lack its namespace and its module."""
    one = isinstance(tasks, str) or not isinstance(tasks, Iterable)
    given = list(SUITE if tasks is None else [tasks] if one else tasks)
    if not given:
        raise ValueError("tasks is empty; give IDs from seqdesign_env.TASKS, or None for all")
    for k, task in enumerate(given):
        if isinstance(task, str) or not environment_settings(task):
            short = str(task).removeprefix("seqdesign_env:").removeprefix("seqdesign/")
            given[k] = f"seqdesign/{short}"
            checks.one_of("task", given[k], SUITE)
    return labelled(list(dict.fromkeys(given)))


def _row(result: Benchmark) -> tuple[dict[str, float], pd.DataFrame]:
    """The row of a benchmark's one trial, and each replicate's costs."""
    (entry,) = result.entries
    own = result.values(entry, _RULE, "cost")
    costs = pd.DataFrame({"cost": own.mean(axis=0)})
    if entry.baseline in entry.rules.keys() - {_RULE}:
        costs["reference_cost"] = result.values(entry, entry.baseline, "cost")[0]
        reference = float(costs["reference_cost"].to_numpy().mean())
        ratio = across_seeds.score(*result.costs(entry, _RULE))
    elif entry.baseline == _RULE and (name := result.studies[entry.label].scenario.name) in SUITE:
        reference = SUITE[name].reference_cost
        ratio = across_seeds.score(own, np.array([[reference]]))
    else:
        warn(
            f"{entry.label} has no score, since no task's reference planner plays it; "
            "`benchmark` scores rules against each other"
        )
        reference, ratio = np.nan, statistics.UNKNOWN
    row = statistics.as_row({"cost": across_seeds.mean(own), "score": ratio})
    return row | {"reference_cost": reference}, costs
