"""`seqdesign compile`: fills the cache of kernels, by running tiny trials that need them all."""

import contextlib
import io
import operator
import warnings
from typing import Any

import planners
from planners.cli.options import Workers

_WIDE = {
    "subjects": 40,
    "covariates": {f"z{k}": {"type": "continuous"} for k in range(8)},
    "truth": {"coefficients": {"z0": 1, "treatment": 1}},
}
_LIMITS = {"supply": {"treated": 15}, "screened": 50}
_NORMAL = {"response": {"family": "normal"}}
_LAST_VARIANCE = operator.itemgetter((..., -1, -1))
_JOBS: list[tuple[dict[str, Any], list[str]]] = [
    (_WIDE, ["optimal:price=0.01"]),
    ({"initial": 0}, ["balanced", "backward:horizon=2", "rollout:trajectories=2"]),
    (_WIDE | _LIMITS, ["rationing"]),
    ({"criterion": {"function": _LAST_VARIANCE, "stacked": True}}, ["rollout:trajectories=2"]),
    (_LIMITS, ["rollout:trajectories=2"]),
    ({"analysis": {"terms": []}}, ["rollout:trajectories=2,base=myopic,responses=true"]),
    ({}, ["minimisation", "blocks:size=[2,4]", "sufficient"]),
    ({"response": {"family": "survival"}, "calendar": {"accrual": 1, "events": 12}}, ["myopic"]),
    (_NORMAL | {"observation": "prognosis", "reward": "extra_subjects"}, []),
    (_WIDE | _LIMITS | {"observation": "balance", "reward": "loss"}, []),
    ({"observation": "summary"}, []),
]
"""Changes to the paper's trial, and the planners to compare on it; with none, it is stepped."""


def compile(workers: Workers = -1) -> None:
    """Compile everything now, so that no later run has to.

    Use it when you build a Docker image, or before you start jobs on a cluster. NUMBA_CACHE_DIR
    chooses the folder. What is compiled serves only computers with the same kind of processor.
    """
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor, as_completed

    from planners.core.progress import progress_bar
    from planners.studies.running.execution import checked_workers

    count = min(checked_workers(workers), len(_JOBS))
    with (  # Processes, because Numba lets only one thread compile at a time.
        ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool,
        progress_bar(len(_JOBS), unit="groups of kernels") as report,
    ):
        jobs = {pool.submit(_run, *job): job for job in _JOBS}
        try:
            for done in as_completed(jobs):
                if done.result() and _run(*jobs[done]):  # A second process must find it all cached.
                    raise RuntimeError(
                        "the compiled code could not be kept; set NUMBA_CACHE_DIR to a folder that "
                        "can be written, on a disk with room"
                    )
                report(1)
        finally:
            pool.shutdown(cancel_futures=True)
    print("Everything is compiled and cached.")


def _run(changes: dict[str, Any], rules: list[str]) -> bool:
    """Do one job in silence, and say whether it had to compile anything."""
    from numba.core import event

    from planners.core.catalogue import parse_planners
    from seqdesign_env import load_scenario
    from seqdesign_env.vector import SequentialTrialVectorEnv

    trial = load_scenario("paper-static").replace(subjects=24)
    with (
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
        event.install_recorder("numba:compile") as compiled,
    ):
        if rules:
            study = planners.compare(trial.replace(**changes), parse_planners(rules), 2, workers=1)
            _ = study.curves
        else:
            envs = SequentialTrialVectorEnv(2, scenario=trial, dense=True, **changes)
            envs.step(planners.Myopic().bind(envs)(envs.reset(seed=0)[0]))
    return bool(compiled.buffer)
