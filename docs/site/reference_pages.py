"""Writes the body of each reference page, as Markdown, from the code that it describes."""

import inspect
import json
import re
from collections.abc import Iterator

from gymnasium import Env
from gymnasium.vector import VectorEnv
from public_api import MADE_FOR_THE_USER, members, public
from typer.testing import CliRunner

from planners import Planner
from planners.cli import app
from seqdesign_env.scenario.spec import json_schema

_TYPES = {"array": "list", "object": "table", "string": "text", "boolean": "true or false"}


def python() -> Iterator[str]:
    """Every public function and class, from its docstring."""
    groups = {"The environment": [], "Planners": [], "Studies": [], "Plots": []}
    for path, item in public().items():
        if path.startswith("seqdesign_env."):
            group = "The environment"
        elif path.startswith("planners.plots."):
            group = "Plots"
        else:
            group = "Studies" if item.__module__.startswith("planners.studies.") else "Planners"
        groups[group].append((path, item))
    for group, items in groups.items():
        yield f"## {group}"
        for path, item in sorted(items, key=lambda entry: entry[1] is not Planner):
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
    """Every command's `--help`."""
    names = [entry.name or entry.callback.__name__ for entry in app.registered_commands]
    for words in [[], *([name] for name in names)]:
        result = CliRunner().invoke(
            app, [*words, "--help"], prog_name="seqdesign", catch_exceptions=False
        )
        yield f"## {' '.join(['seqdesign', *words])}"
        yield f"```text\n{result.output}```"


def scenario() -> Iterator[str]:
    """Every key of a scenario file, from the format's JSON Schema."""
    schema = json_schema()
    yield from _section("", schema, schema["$defs"])


def _section(path: str, table: dict, definitions: dict) -> Iterator[str]:
    """One table of the file: its own keys, and then the tables within it."""
    yield f"## `[{path}]`" if path else "## At the top of the file"
    yield table["description"]
    inner = []
    for key, entry in table["properties"].items():
        facts = [_kind(entry)] + ["required"] * (key in table.get("required", ()))
        if entry.get("default") not in (None, [], {}):
            facts.append(f"by default `{json.dumps(entry['default'])}`")
        about = "; ".join(filter(None, facts))
        term = f"`{key}` ({about})" if about else f"`{key}`"
        yield f"{term}\n: {' '.join(entry['description'].split())}"
        inner += _tables_in(f"{path}.{key}".lstrip("."), entry)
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
