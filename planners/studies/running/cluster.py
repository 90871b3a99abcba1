"""Runs a study's chunks on a Dask cluster, and says in one line what goes wrong with it."""

import contextlib
import logging
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

from planners.studies.running.job import Chunk, Job

_POLL = 0.5  # Seconds between checks that the scheduler still has workers


@dataclass(frozen=True)
class Cluster:
    """A scheduler's address, how long it may have no worker, and whether chunks are stored."""

    address: str
    worker_wait: float
    stored: bool

    def run(self, job: Job, batches: Sequence[range]) -> Iterator[Chunk]:
        """Yield the batches' chunks as they finish.

        Each task carries the whole job, so Dask can run it again elsewhere if a worker is lost.
        """
        try:
            import distributed
        except ImportError:
            raise ValueError(
                "a scheduler needs Dask; install seqdesign with its dask extra"
            ) from None
        try:
            client = distributed.Client(self.address, timeout=10, set_as_default=False)
        except OSError:
            raise OSError(
                f"no Dask scheduler answers at {self.address}; check the address"
            ) from None
        with _quiet("distributed", "tornado", "asyncio"), contextlib.closing(client):
            tasks = {client.submit(job.run, batch, pure=False): batch for batch in batches}
            while tasks:
                for task in self._finished(client, list(tasks)):
                    yield self._result(task, tasks.pop(task))

    def _finished(self, client: Any, tasks: list[Any]) -> list[Any]:
        """Wait for some of the tasks, for as long as there are workers."""
        staffed = asked = time.monotonic()
        while not (finished := [task for task in tasks if task.done()]):
            time.sleep(0.01)
            now = time.monotonic()
            if now - asked < _POLL:
                continue
            asked = now
            try:
                workers = client.nthreads()
            except Exception:  # Dask has many ways to say that the connection is gone.
                raise self._failure(f"lost the Dask scheduler at {self.address}") from None
            if workers:
                staffed = now
            elif now - staffed > self.worker_wait:
                raise self._failure(
                    f"the Dask scheduler at {self.address} has had no workers for "
                    f"{self.worker_wait:g} s; start some, or raise worker_wait (--worker-wait)"
                )
        return finished

    def _result(self, task: Any, batch: range) -> Chunk:
        from distributed import KilledWorker

        try:
            chunk: Chunk = task.result()
        except KilledWorker:
            raise self._failure(
                f"replicates {batch.start} to {batch.stop - 1} keep killing Dask workers, which "
                "may lack memory; see their logs"
            ) from None
        except Exception as error:
            if task.status == "error" and not isinstance(error, CancelledError):
                raise  # The job itself failed, and not the cluster.
            raise self._failure(f"lost the Dask scheduler at {self.address}") from None
        return chunk

    def _failure(self, problem: str) -> OSError:
        if self.stored:
            return OSError(f"{problem}. The finished chunks are kept; run the same command again")
        return OSError(f"{problem}. The finished chunks are kept only in a folder given as --out")


@contextlib.contextmanager
def _quiet(*names: str) -> Iterator[None]:
    """Silence these loggers, which would add a traceback to each failure that we report."""
    loggers = [
        logging.getLogger(name)
        for name in {*names, *logging.root.manager.loggerDict}
        if name.split(".")[0] in names
    ]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
