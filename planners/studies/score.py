"""One score for each task of the suite."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from planners.agent import as_planner
from planners.studies import statistics
from planners.studies.running.execution import checked_workers, cut, execute, progress_bar
from planners.studies.running.job import Job
from planners.studies.statistics import Estimate
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats
from seqdesign_env.episodes.tasks import FORM, SUITE, scenario_of
from seqdesign_env.scenario.scenario import Scenario, load_scenario

REPLICATES = 2000


def score(
    rule: Any,
    tasks: str | Iterable[str] | None = None,
    *,
    replicates: int = REPLICATES,
    workers: int = 1,
    progress: bool | None = None,
) -> pd.DataFrame:
    """By task: the rule's mean `cost`, and its `score`, the task's reference cost over that.

    Each has its `_se`, and a 95% interval from `_low` to `_high`. The trials are fixed, and no seed
    gives them to an environment. A score above 1 beats every built-in planner.

    Args:
        rule: A planner, an `Agent`, an object with `predict`, or a function. Unless it says
            otherwise, an agent gets the task's observation and gives the task's action.
        tasks: IDs from `seqdesign_env.TASKS`. By default all, with NaN where the rule is undefined.
        replicates: The number of trials. Publish scores of the default, which the references had.
        workers: The number of cores to use; −1 for all.
        progress: Whether to show a progress bar. By default, in a terminal.
    """
    names = _names(tasks)
    replicates = checks.whole("replicates", replicates, 2, 1_000_000)
    workers = checked_workers(workers)
    planner = as_planner(rule, **FORM)
    scenarios, faults = {name: load_scenario(scenario_of(name)) for name in names}, {}
    for name, scenario in scenarios.items():
        try:
            planner.check(scenario.protocol)
        except ValueError as error:
            faults[name] = f"the rule cannot play {name}: {error}"
    if faults and (tasks is not None or len(faults) == len(names)):
        raise ValueError(next(iter(faults.values())))
    for fault in faults.values():
        warnings.warn(fault, stacklevel=2)

    rows = []
    with progress_bar(replicates * (len(names) - len(faults)), progress) as report:
        for name, scenario in scenarios.items():
            costs = np.full(2, math.nan)
            if name not in faults:
                job = Job(scenario, {name: planner}, seed=0, bound=True, held_out=True)
                batches = cut([range(replicates)], scenario.protocol, workers)
                trials = pd.concat(x.trials for x in execute(job, batches, workers, None, report))
                costs = _costs(scenario, trials.sort_values("replicate"))
            rows.append(_row(statistics.mean(costs), SUITE[name].reference_cost))
    return pd.DataFrame(rows, pd.Index(names, name="task"))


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


def _costs(scenario: Scenario, trials: pd.DataFrame) -> Floats:
    """An arm that is given with no probability counts as certain, as in the environment."""
    task, protocol = SUITE[scenario.name], scenario.protocol
    guessed = trials["guess_rate"].fillna(1.0) - 1 / len(protocol.arms)
    costs = trials["loss"] + task.guess_price * guessed * (trials["subjects"] - protocol.initial)
    if task.failure_price:
        costs += task.failure_price * trials["avoidable_failures"]
    return costs.to_numpy(np.float64)


def _row(cost: Estimate, reference: float) -> dict[str, float]:
    value = reference / cost.value
    high = math.inf if cost.low <= 0 else reference / cost.low
    ratio = Estimate(value, value * cost.se / cost.value, reference / cost.high, high)
    return statistics.as_row({"cost": cost, "score": ratio})
