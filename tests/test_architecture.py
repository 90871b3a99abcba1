"""Imports flow one way."""

import ast
import graphlib

import pytest
from helpers import ROOT

import planners
import seqdesign_env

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


@pytest.mark.parametrize(
    ("lower", "higher"),
    [
        ("seqdesign_env", "planners"),
        ("seqdesign_env.compiled", ("seqdesign_env.model", "seqdesign_env.scenario")),
        ("seqdesign_env.model", ("seqdesign_env.scenario", "seqdesign_env.simulator")),
        ("seqdesign_env.scenario", ("seqdesign_env.simulator", "seqdesign_env.draws")),
        ("seqdesign_env.state", ("seqdesign_env.simulator", "seqdesign_env.draws")),
        ("planners.lookahead", ("planners.benchmark", "planners.cli")),
        ("planners.benchmark", "planners.cli"),
    ],
)
def test_a_layer_never_imports_one_above_it(lower, higher):
    used = {
        x for name, tree in TREES.items() if name.startswith(lower) for x in imports(ast.walk(tree))
    }
    assert used
    assert not [name for name in used if name.startswith(higher)]


def test_module_level_imports_have_no_cycle():
    graph = {name: imports(tree.body) for name, tree in TREES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == SOURCES.keys()


@pytest.mark.parametrize("package", [planners, seqdesign_env], ids=lambda package: package.__name__)
def test_every_public_name_exists_and_is_in_the_docs(package):
    docs = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
    for name in package.__all__:
        assert getattr(package, name).__doc__
        assert name in docs
