"""The bar that long work shows in a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator

import numpy as np

from planners.core.play import Running
from seqdesign_env.scenario.protocol import TrialProtocol

Report = Callable[[float], None]
"""A function that is told how much more of some work is done."""


@contextlib.contextmanager
def progress_bar(total: int, shown: bool | None = None, unit: str = "trials") -> Iterator[Report]:
    """A function that advances a bar on standard error; by default only in a terminal."""
    if sys.stderr is None or not (sys.stderr.isatty() if shown is None else shown):
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(f"{total:,} {unit}", total=total)
        yield lambda done: bar.advance(task, done)


def reporter(protocol: TrialProtocol, report: Report) -> Callable[[Running], None]:
    """A `watch` for `play`, which reports each step as its share of the running trials."""
    steps = protocol.subjects - protocol.initial + 1
    return lambda now: report(np.count_nonzero(now.entered) / steps)
