"""Writes the reference pages from the code that they describe. Run this file to update them."""

import inspect
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from gymnasium import Env
from gymnasium.vector import VectorEnv
from public_api import MADE_FOR_THE_USER, ROOT, members, public
from typer.main import get_command

from planners import Planner
from planners.cli import app
from seqdesign_env.scenario.spec import json_schema

MARK = "<!-- `python docs/site/reference_pages.py` writes all that follows. Do not edit it. -->"
_TYPES = {"array": "list", "object": "table", "string": "text", "boolean": "true or false"}


def current() -> dict[Path, str]:
    """What each page should hold: its own text as far as `MARK`, and then the generated part."""
    pages = {}
    for body in python, command, scenario:
        path = ROOT / "docs" / "reference" / f"{body.__name__}.md"
        introduction = path.read_text("utf-8").partition(MARK)[0].rstrip()
        pages[path] = "\n\n".join([introduction, MARK, *body()]) + "\n"
    return pages


def _table(headings: list[str], rows: Iterable[list[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    cells = [[" ".join(cell.split()).replace("|", r"\|") for cell in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def python() -> Iterator[str]:
    """Every public function, class and member, with the first paragraph of its docstring."""
    for group, items in _groups().items():
        yield f"## {group}"
        rows = []
        for path, item in items:
            file = item.__module__.replace(".", "/")
            rows.append([f"[`{path.rpartition('.')[2]}`](../../{file}.py)", _summary(item)])
            if inspect.isclass(item):
                rows += [[f"`.{name}`", _summary(x)] for name, x in members(item).items()]
        yield _table(["name", "what it is or does"], rows)


def _summary(item: object) -> str:
    return inspect.getdoc(item).partition("\n\n")[0]


def _groups() -> dict[str, list[tuple[str, object]]]:
    """The public paths and their objects, under the headings of the Python reference."""
    groups = {"The environment": [], "Planners": [], "Studies": [], "Plots": []}
    for path, item in public().items():
        if path.startswith("seqdesign_env."):
            group = "The environment"
        elif path.startswith("planners.plots."):
            group = "Plots"
        else:
            group = "Studies" if item.__module__.startswith("planners.studies.") else "Planners"
        groups[group].append((path, item))
    return {x: sorted(items, key=lambda e: e[1] is not Planner) for x, items in groups.items()}


def with_docstrings(page: str) -> Iterator[str]:
    """The Python reference as the site has it, with whole docstrings in place of the summaries."""
    yield page.partition(MARK)[0]
    for group, items in _groups().items():
        yield f"## {group}"
        for path, item in items:
            yield "```{eval-rst}\n" + _autodoc(path, item) + "\n```"
    yield "## With the `rl` extra"
    # Sphinx imports this with a stand-in for Stable-Baselines3, which hides the real signature.
    adapter = "seqdesign_env.sb3.TrialVecEnv(env_id, num_envs, **settings)"
    yield "```{eval-rst}\n.. autoclass:: " + adapter + "\n```"


def _autodoc(path: str, item: object) -> str:
    if not inspect.isclass(item):
        return f".. autofunction:: {path}"
    stepping = ["reset", "step"] if issubclass(item, Env | VectorEnv) else []
    names = ", ".join([*stepping, *members(item)])
    arguments = "()" if item in MADE_FOR_THE_USER else ""
    return f".. autoclass:: {path}{arguments}" + (f"\n   :members: {names}" if names else "")


def with_source(page: str) -> Iterator[str]:
    """The paper's page, and then the source of each function that it links to.

    The links are made to lead there. A link to a Python file would only download that file.
    """
    link = re.compile(r"\[`([\w.]+)`\]\(\.\./([\w/]+\.py)\)")
    yield link.sub(r"[`\1`](#source-\1)", page)
    yield "## The source"
    for name, path in dict(link.findall(page)).items():
        yield f"(source-{name})=\n\n**`{name}`**, in `{path}`:"
        yield f"```{{literalinclude}} ../{path}\n:pyobject: {name}\n:dedent:\n```"


def command() -> Iterator[str]:
    """Every command, with the help of each argument and option."""
    commands = get_command(app).commands
    helps = {name: _with_flags_as_code(entry.help) for name, entry in commands.items()}
    rows = [[f"[`{name}`](#{name})", text.partition("\n\n")[0]] for name, text in helps.items()]
    yield _table(["command", "what it does"], rows)
    for name, entry in commands.items():
        yield f"## {name}"
        yield helps[name]
        if entry.params:
            yield _table(["argument", "default", "meaning"], map(_argument, entry.params))


def _with_flags_as_code(text: str) -> str:
    return re.sub(r"(?<!\S)--[\w-]+", r"`\g<0>`", text)


def _argument(parameter) -> list[str]:
    """A row of a command's table. The help itself ends with a default that needs words."""
    meaning, _, default = _with_flags_as_code(parameter.help).partition("[default: ")
    names = [*parameter.opts, *parameter.secondary_opts]
    if parameter.param_type_name == "argument":
        names = [parameter.metavar or parameter.name.upper()]
    elif not parameter.is_flag:
        names[0] += f" {parameter.metavar or 'VALUE'}"
    if parameter.required:
        default = "required"
    elif parameter.default is True:
        default = f"`{names[0]}`"
    elif parameter.default is not None and parameter.default is not False:
        default = f"`{parameter.default}`"
    return [", ".join(f"`{name}`" for name in names), default.removesuffix("]"), meaning]


def scenario() -> Iterator[str]:
    """Every key of a scenario file, from the format's JSON Schema."""
    schema = json_schema()
    yield from _section("", schema, schema["$defs"])


def _section(path: str, table: dict, definitions: dict) -> Iterator[str]:
    """One table of the file: its own keys, and then the tables within it."""
    yield f"## `[{path}]`" if path else "## At the top of the file"
    yield table["description"]
    rows, inner = [], []
    for key, entry in table["properties"].items():
        default = "required" if key in table.get("required", ()) else ""
        if entry.get("default") not in (None, [], {}):
            default = f"`{json.dumps(entry['default'])}`"
        rows.append([f"`{key}`", _kind(entry), default, entry["description"]])
        inner += _tables_in(f"{path}.{key}".lstrip("."), entry)
    yield _table(["key", "value", "default", "meaning"], rows)
    for inner_path, name in inner:
        yield from _section(inner_path, definitions[name], definitions)


def _kind(entry: dict) -> str:
    """The values that a key takes, in words, or "" if the schema leaves that open."""
    if "anyOf" in entry:
        kinds = [_kind(option) for option in entry["anyOf"] if option.get("type") != "null"]
        return " or ".join(dict.fromkeys(kinds)) if all(kinds) else ""
    if "enum" in entry:
        return " or ".join(f"`{json.dumps(value)}`" for value in entry["enum"])
    kind = "object" if "$ref" in entry else entry.get("type", "")
    return _TYPES.get(kind, kind)


def _tables_in(path: str, entry: object) -> list[tuple[str, str]]:
    """The path and the definition's name of each table that this key can hold."""
    if not isinstance(entry, dict):
        return []
    if "$ref" in entry:
        return [(path, entry["$ref"].rpartition("/")[2])]
    options = [*entry.get("anyOf", ()), entry.get("items")]
    tables = [table for option in options for table in _tables_in(path, option)]
    return tables + _tables_in(f"{path}.NAME", entry.get("additionalProperties"))


if __name__ == "__main__":
    for page, text in current().items():
        page.write_text(text, "utf-8")
