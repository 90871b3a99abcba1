"""Lets the modules of `planners` be imported by the paths that they had in earlier releases.

Pickles and users' programs name those paths, so a module that moves gets an entry here.
"""

from importlib.machinery import ModuleSpec

_CORE = "catalogue coins play policy"
_PRICING = "balance calibration endings exact imbalance length_table priced profiles radial"
_RUNNING = "cluster execution job measures power private_draws"
_STORAGE = "fingerprints manifest verification"

MOVED = {
    "benchmark": "reporting",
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
        if package != "planners" or path not in MOVED:
            return None
        from seqdesign_env.common.moved import Alias  # It brings NumPy, which `--help` avoids.

        return Alias(f"{package}.{MOVED[path]}").spec(name)
