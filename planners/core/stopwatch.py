"""Measures the CPU time of a planner's decisions, less any that goes into compiling kernels."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numba.core import event

from planners.core.policy import Plan


class _Compiling(threading.local, event.Listener):  # type: ignore[misc]
    """The CPU `seconds` that this thread has spent compiling kernels, or loading compiled ones."""

    seconds = 0.0
    depth = 0  # A kernel compiles its helpers from within.

    def on_start(self, _: Any) -> None:
        self.seconds -= 0 if self.depth else time.thread_time()
        self.depth += 1

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        self.seconds += 0 if self.depth else time.thread_time()


_COMPILING = _Compiling()
event.register("numba:compiler_lock", _COMPILING)


@dataclass
class Stopwatch:
    """The CPU seconds of some decisions, and their number. Each trial of a batch makes one."""

    seconds: float = 0.0
    decisions: int = 0

    def __add__(self, other: "Stopwatch") -> "Stopwatch":
        return Stopwatch(self.seconds + other.seconds, self.decisions + other.decisions)

    def time(self, decide: Callable[..., Plan], *arguments: Any) -> Plan:
        """Make a batch's decisions by calling `decide`, and count them and their time."""
        # A model may compute on threads of its own. But a worker thread shares its process.
        alone = threading.current_thread() is threading.main_thread()
        clock = time.process_time if alone else time.thread_time
        start = clock() - _COMPILING.seconds
        plan = decide(*arguments)
        self.seconds += clock() - _COMPILING.seconds - start
        self.decisions += len(plan.probabilities)
        return plan
