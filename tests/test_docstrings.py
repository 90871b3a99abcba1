"""Whatever is public explains its arguments and its result, and has an example that runs."""

import doctest
import importlib
import inspect
import re

import pytest
from public_api import MADE_FOR_THE_USER, ROOT, members, public

PUBLIC = public()
PUBLIC |= {
    f"{path}.{name}": member
    for path, item in PUBLIC.items()
    if inspect.isclass(item)
    for name, member in members(item).items()
    if inspect.isfunction(member)
}
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for package in ("seqdesign_env", "planners")
    for path in sorted((ROOT / package).rglob("*.py"))
    if b">>> " in path.read_bytes()
]


def section(text, title):
    """The indented lines under each heading that matches `title`."""
    return "".join(re.findall(rf"^(?:{title}):\n((?: +.*\n|\n)+)", text + "\n", re.MULTILINE))


def faults(item):
    """What the docstring of a function or class lacks, and the arguments that it invents."""
    text = inspect.cleandoc(item.__doc__ or "")
    found = [] if ">>> " in section(text, "Examples?") else ["no Example"]
    if item in MADE_FOR_THE_USER or (inspect.isclass(item) and issubclass(item, Exception)):
        return found
    signature = inspect.signature(item)
    arguments = {name for name in signature.parameters if name not in ("self", "cls")}
    entry = re.compile(r"^    \**(\w+)(?: \(.*?\))?:\s+\S", re.MULTILINE)
    named = set(entry.findall(section(text, "Args")))
    fields = set(entry.findall(section(text, "Attributes")))
    found += [f"Args lacks {x}" for x in sorted(arguments - named - fields) if x[0] != "_"]
    if not any(x.kind is x.VAR_KEYWORD for x in signature.parameters.values()):
        found += [f"{name} is no argument" for name in sorted(named - arguments)]
    has_result = not inspect.isclass(item) and signature.return_annotation not in (None, "None")
    return found + ["no Returns"] * (has_result and not section(text, "Returns").strip())


def test_the_check_finds_each_fault():
    def scale(value, factor) -> float:
        """Multiply.

        Args:
            value: A number.
            by: Another.
        """

    assert faults(scale) == ["no Example", "Args lacks factor", "by is no argument", "no Returns"]
    assert {"planners.compare", "planners.plots.loss", "planners.Planner.bind"} <= PUBLIC.keys()


@pytest.mark.parametrize("path", PUBLIC)
def test_a_docstring_is_complete(path):
    found = faults(PUBLIC[path])
    assert not found, f"{PUBLIC[path].__module__}: {', '.join(found)}"


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_a_modules_examples_run(module, tmp_path, monkeypatch):
    """They start with no names defined, as they do for a reader who copies them."""
    monkeypatch.chdir(tmp_path)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    result = doctest.testmod(
        importlib.import_module(module), globs={"__name__": module}, optionflags=flags
    )
    assert result.attempted
    assert not result.failed
