"""Runs planners on the same simulated trials."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from planners.agent import as_planner
from planners.core.policy import Planner
from planners.core.progress import progress_bar
from planners.studies import notes
from planners.studies.running.cluster import Cluster
from planners.studies.running.execution import checked_workers, cut, execute
from planners.studies.running.job import Chunk, Job
from planners.studies.storage.folder import gaps, open_for_writing
from planners.studies.storage.manifest import build_manifest
from planners.studies.study import Study, assemble
from seqdesign_env.common import checks
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.scenario import ScenarioLike, load_scenario
from seqdesign_env.scenario.sources import environment_settings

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
) -> Study:
    """Run each planner on the same simulated trials, and measure how well it does.

    Every planner meets the same subjects. A replicate's results depend only on the scenario, its
    planner, the seed and its number.

    Args:
        scenario: The trial, in any form that `load_scenario` takes. Given a task's ID or an
            environment, a function or agent gets its observation and gives its kind of action.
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

    Returns:
        A `Study`, whose `summary` has each planner's measures.

    Example:
        >>> from planners import Atkinson, Random, compare
        >>> study = compare("linear-5", {"random": Random(), "atkinson": Atkinson()}, 50)
        >>> study.summary().extra_subjects.idxmin()
        'atkinson'
    """
    loaded = load_scenario(scenario)
    protocol = loaded.protocol
    rules = checked_planners(planners, protocol, scenario)
    replicates = checks.whole("replicates", replicates, 1, MAX_TRIALS // len(rules))
    workers = checked_workers(workers)
    checks.flag("bound", bound)
    checks.flag("null", null)
    checks.flag("stress", stress)
    if curves is None:
        numbers = (protocol.subjects - protocol.initial + 1) * (len(protocol.terms) + 2)
        curves = max(1, min(_CURVE_REPLICATES, _CURVE_NUMBERS // numbers))
    seed = checks.whole("seed", seed, 0)
    curves = checks.whole("curves", curves, 0)
    under_null = loaded.under_null() if null else None
    job = Job(loaded, rules, seed, bool(bound), under_null, curves, extra=True, stress=bool(stress))
    worker_wait = checks.number("worker_wait", worker_wait, 0)
    cluster = None if scheduler is None else Cluster(scheduler, worker_wait, out is not None)
    manifest = build_manifest(job, replicates)

    with contextlib.ExitStack() as stack:
        store, chunks = None, list[Chunk]()
        if out is not None:
            store, chunks = stack.enter_context(open_for_writing(Path(out), manifest, job))
            # A stored study that began without the extra subjects goes on without them.
            job = dataclasses.replace(job, extra=manifest["extra_subjects"])
        elif protocol.problem.built_in:  # A user's function may give other values later on.
            job = dataclasses.replace(job, deferred=True)
        missing = gaps(chunks, replicates)
        pieces = 64 if scheduler else 16 if store else 1  # More pieces lose less to a failure.
        report = stack.enter_context(progress_bar(sum(map(len, missing)) * len(rules), progress))
        running = execute(job, cut(missing, protocol, workers, pieces), workers, cluster, report)
        for chunk in stack.enter_context(contextlib.closing(running)):
            if store:
                store.write(chunk)
            chunks.append(chunk)
    return assemble(manifest, chunks, loaded, workers, progress)


def checked_planners(
    planners: Mapping[str, Any], protocol: TrialProtocol, source: object
) -> dict[str, Planner]:
    """The planners, each checked against the protocol before any work starts.

    If `source` is a task's ID or an environment, a function or agent gets that environment's
    observation and gives its kind of action, unless the agent states its own.
    """
    if not (
        isinstance(planners, Mapping) and planners and all(isinstance(k, str) for k in planners)
    ):
        raise ValueError('planners must map names to planners, as in {"myopic": Myopic()}')
    environment = environment_settings(source) or {}
    form = {key: environment[key] for key in ("observation", "action") if key in environment}
    rules = {}
    for name, rule in planners.items():
        try:
            rules[name] = as_planner(rule, **form)
            rules[name].check(protocol)
        except ValueError as error:
            raise ValueError(f"planner {name!r}: {error}") from None
    for note in notes.about_rules(protocol, rules):
        warnings.warn(note, stacklevel=3)
    return rules
