"""Lets the modules of `planners` be imported by the paths that they had in earlier releases.

Pickles and users' programs name those paths, so a module that moves gets an entry here.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_CORE = "catalogue coins play policy"
_PRICING = "balance calibration endings exact imbalance length_table priced profiles radial"
_RUNNING = "cluster execution job measures power private_draws"
_STORAGE = "fingerprints manifest verification"

MOVED = {
    "studies.storage.old_margins": "studies.storage.earlier",
    "benchmark.plots": "reporting.plots",
    "benchmark.rerandomisation": "studies.rerandomisation",
    "benchmark.study": "studies.study",
    **{name: f"core.{name}" for name in _CORE.split()},
    **{f"lookahead.{name}": f"pricing.{name}" for name in _PRICING.split()},
    **{f"studies.{name}": f"studies.running.{name}" for name in _RUNNING.split()},
    **{f"studies.{name}": f"studies.storage.{name}" for name in _STORAGE.split()},
}
"""Each old path within `planners`, and the path that the module has now."""


class Finder:
    """A finder, in Python's import protocol, for the old paths within `planners`."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        """How to import `name` if it is an old path, and otherwise None."""
        package, _dot, path = name.partition(".")
        if name == "planners.benchmark":
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        if package != "planners" or path not in MOVED:
            return None
        from seqdesign_env.compat.moved import Alias  # It brings NumPy, which `--help` avoids.

        return Alias(f"{package}.{MOVED[path]}").spec(name)

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's empty placeholder will do, since `exec_module` replaces it."""

    def exec_module(self, placeholder: ModuleType) -> None:
        """Let the function `planners.benchmark` stand in for the package that once had its name.

        Importing a package of that name would otherwise put it in the function's place.
        """
        function: Any = sys.modules["planners"].benchmark
        function.__path__, function.__spec__ = [], None
        for old in filter(lambda path: path.startswith("benchmark."), MOVED):
            setattr(
                function, old.partition(".")[2], importlib.import_module(f"planners.{MOVED[old]}")
            )
        sys.modules[placeholder.__name__] = function
