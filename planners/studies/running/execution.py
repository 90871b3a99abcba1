"""Cuts a study into chunks, and runs them here, on every core, or on a Dask cluster."""

import functools
import itertools
import math
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, TypeVar

import pandas as pd

from planners.core.policy import is_built_in
from planners.core.progress import Report, progress_bar
from planners.studies.running.cluster import Cluster
from planners.studies.running.curves import Trace
from planners.studies.running.job import Chunk, Job
from seqdesign_env.common import checks
from seqdesign_env.scenario.protocol import TrialProtocol

_BATCH = 1024  # A batch of this many trials stays in the processor's cache.
_SHARED_BATCH = 4096  # With several workers, larger batches make threads wait less for the GIL.
_BATCH_NUMBERS = 32_000_000  # What one batch may hold: about 250 MB
_Result = TypeVar("_Result")


def checked_workers(workers: int) -> int:
    """The number of cores that `workers` asks for, where −1 means all."""
    if workers == -1:
        import joblib

        return int(joblib.cpu_count())
    return checks.whole("workers (or −1 for all cores)", workers, 1, 1024)


def cut(
    missing: Sequence[range], protocol: TrialProtocol, workers: int = 1, pieces: int = 1
) -> list[range]:
    """Cut the `missing` replicates into batches that fit in memory and keep every worker busy.

    There are at least `pieces` batches, unless that would leave one with under eight replicates.
    """
    q = len(protocol.terms)
    total = sum(map(len, missing))
    rows = 0 if protocol.strata < protocol.subjects else q + 3
    numbers = protocol.subjects * (2 * len(protocol.covariates) + rows + 6) + 4 * q * q
    most, pieces = (_SHARED_BATCH, max(pieces, 2 * workers)) if workers > 1 else (_BATCH, pieces)
    size = max(1, min(most, _BATCH_NUMBERS // numbers, max(math.ceil(total / pieces), 8)))
    batches: list[range] = []
    for gap in missing:
        count = min(workers * math.ceil(len(gap) / size / workers), len(gap))
        edges = [gap.start + len(gap) * k // count for k in range(count + 1)]
        batches += itertools.starmap(range, itertools.pairwise(edges))
    return batches


def execute(
    job: Job,
    batches: Sequence[range],
    workers: int,
    cluster: Cluster | None,
    report: Report,
) -> Generator[Chunk, None, None]:
    """Run the batches, and yield their chunks as they finish. `report` is told of trials done."""
    if not batches:
        return
    if cluster is None and min(workers, len(batches)) == 1:
        yield from (job.run(batch, report) for batch in batches)
    elif cluster is None and _is_compiled(job):
        yield from _on_threads(job.run, batches, workers, report)
    else:
        if cluster:
            chunks = cluster.run(job, batches)
        else:
            chunks = _on_joblib("loky", job.run, batches, workers)
        for chunk in chunks:
            report(len(chunk.trials))
            yield chunk


def work_out_curves(
    job: Job, traces: Sequence[Trace], workers: int, progress: bool | None
) -> list[pd.DataFrame]:
    """The curves that a deferred job left for later, in order of their replicates."""
    job.scenario.protocol.family.check_kernel()
    total = sum(len(trace.replicates) for trace in traces)
    with progress_bar(total, progress, "curves") as report:
        if workers == 1 or not job.scenario.protocol.spec.is_data:
            frames = [job.curves_of(trace, report) for trace in traces]
        else:
            frames = list(_on_threads(job.curves_of, traces, workers, report))
    return sorted(frames, key=lambda frame: frame["replicate"].iloc[0])


def _is_compiled(job: Job) -> bool:
    """Whether the job runs only built-in code.

    Its kernels release the GIL, so it can run on threads, which start at once. A user's Python code
    holds the GIL, and needs processes.
    """
    ours = all(map(is_built_in, job.planners.values())) and not job.measures
    return ours and job.scenario.protocol.spec.is_data


def _on_threads(
    run: Callable[..., _Result], batches: Sequence[Any], workers: int, report: Report
) -> Iterator[_Result]:
    """A thread cannot be killed, so each quits at its next report once the run is abandoned."""
    abandoned = threading.Event()

    def report_or_quit(done: float) -> None:
        if abandoned.is_set():
            raise InterruptedError
        report(done)

    try:
        yield from _on_joblib(
            "threading", functools.partial(run, report=report_or_quit), batches, workers
        )
    finally:
        abandoned.set()


def _on_joblib(
    backend: str, run: Callable[..., _Result], batches: Sequence[Any], workers: int
) -> Iterator[_Result]:
    import joblib

    # Large arrays would otherwise arrive read-only, which kernels would have to compile for.
    parallel = joblib.Parallel(workers, backend, return_as="generator_unordered", max_nbytes=None)
    chunks = parallel(map(joblib.delayed(run), batches))
    try:
        yield from (chunk for chunk in chunks)  # Closing this does not close `chunks`.
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About unused tasks, when an error ends the run.
            chunks.close()
