"""Keeps the paths of release 0.1 that pickles and users' planners name."""

import importlib
import importlib.machinery
import sys
from types import ModuleType

MOVED = {
    "planners.benchmark": "planners.reporting",
    "planners.benchmark.plots": "planners.reporting.plots",
    "planners.benchmark.rerandomisation": "planners.studies.rerandomisation",
    "planners.benchmark.study": "planners.studies.study",
    "planners.catalogue": "planners.core.catalogue",
    "planners.coins": "planners.core.coins",
    "planners.play": "planners.core.play",
    "planners.policy": "planners.core.policy",
}


class _Redirect:
    """Python's finder and loader protocols: importing an old path gives the module itself."""

    def find_spec(self, name: str, *_: object) -> importlib.machinery.ModuleSpec | None:
        return importlib.machinery.ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: object) -> None:
        """The default stand-in will do, since `exec_module` replaces it."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def install() -> None:
    """Let the old paths be imported."""
    sys.meta_path.insert(0, _Redirect())
