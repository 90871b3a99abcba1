"""The rules of docs/architecture.md that can be read off the source."""

import ast
import graphlib
import importlib

from helpers import ROOT

import planners
from seqdesign_env.model.families import families

SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("seqdesign_env", "planners")
    for path in (ROOT / package).rglob("*.py")
}


def imports(nodes):
    """The project's modules that these statements import."""
    found = set()
    for node in nodes:
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in SOURCES else node.module for name in names}
    return found & SOURCES.keys()


TREES = {name: ast.parse(path.read_bytes()) for name, path in SOURCES.items()}
GRAPH = {name: imports(ast.walk(tree)) for name, tree in TREES.items()}
"""Every import, those inside functions and under TYPE_CHECKING included; but for two exceptions.

A scenario's methods call the code that finds, with the simulator, what its truth implies. A state
opens a simulator of imagined trials, which has a state of its own.
"""
GRAPH["seqdesign_env.trial.state"] -= {"seqdesign_env.trial.imagined"}
GRAPH["seqdesign_env.scenario.scenario"] -= {
    f"seqdesign_env.trial.{name}" for name in ("true_effects", "solved_truths")
}

LAYERS = [
    *(f"seqdesign_env.{name}" for name in ("compiled", "common", "tables", "model", "scenario")),
    *(f"seqdesign_env.{name}" for name in ("inference", "trial", "episodes", "drafting")),
    "seqdesign_env.compat",
    "seqdesign_env",
    *("planners.core", "planners.lookahead", "planners.pricing", "planners"),
    *("planners.reporting", "planners.studies", "planners.cli"),
]


def layer(module):
    if module in ("planners.studies.measure_table", "planners.studies.statistics"):
        return LAYERS.index("planners.reporting")  # The tables and plots read what a measure is.
    folder = ".".join(module.split(".")[:2])
    return LAYERS.index(folder if SOURCES[folder].name == "__init__.py" else module.split(".")[0])


def test_a_folder_never_imports_one_above_it():
    edges = [(name, used) for name in GRAPH for used in GRAPH[name]]
    assert ("planners.studies.study", "planners.reporting.page") in edges  # Inside a function
    assert [(name, used) for name, used in edges if layer(used) > layer(name)] == []


def test_imports_have_no_cycle():
    graphlib.TopologicalSorter(GRAPH).prepare()  # It raises an error that names any cycle.


def test_the_top_of_planners_lists_planners_and_nothing_else():
    for path in (ROOT / "planners").glob("[!_]*.py"):
        module = importlib.import_module(f"planners.{path.stem}")
        own = [x for x in vars(module).values() if getattr(x, "__module__", "") == module.__name__]
        assert any(isinstance(x, type) and issubclass(x, planners.Planner) for x in own), path


def test_planners_do_not_read_the_ledger():
    files = [path for name, path in SOURCES.items() if name.startswith("planners")]
    assert [path for path in files if "ledger" in path.read_text("utf-8")] == []


def test_no_code_outside_the_families_asks_which_family_it_has():
    names = set(families())
    for module, tree in TREES.items():
        if not module.startswith("seqdesign_env.model.families."):
            assert not GRAPH[module] & {f"seqdesign_env.model.families.{x}" for x in names}, module
            compared = (node for node in ast.walk(tree) if isinstance(node, ast.Compare))
            values = {getattr(x, "value", None) for node in compared for x in ast.walk(node)}
            assert not values & names, module
