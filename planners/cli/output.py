"""Prints tables and JSON. Users' names are shown as plain text."""

import json
import math
import textwrap
from collections.abc import Sequence
from typing import Any, TextIO

import pandas as pd
import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from seqdesign_env.common.text import for_terminal
from seqdesign_env.tables.cells import same

_GAP = 2  # The spaces between two columns


def say(text: str, file: TextIO | None = None) -> None:
    """Print text, with any control characters made harmless."""
    print(for_terminal(text), file=file, flush=True)


def ask(question: str, options: Sequence[str], guess: str) -> str:
    """One of the options, typed in the terminal. Enter alone accepts the guess."""
    while True:
        say(f"{question} ({', '.join(options)})")
        answer = str(typer.prompt(">", for_terminal(guess), prompt_suffix=" "))
        for option in options:
            if same(answer, for_terminal(option)):
                return option


def tell(notes: list[str]) -> None:
    """Print notes as a list. In a terminal they are wrapped, and in a pipe each is one line."""
    console = Console()
    print(end="\n" if notes else "")
    for note in map(for_terminal, notes):
        width = min(console.width, 100) if console.is_terminal else len(note) + 2
        print(textwrap.fill(note, width, initial_indent="- ", subsequent_indent="  "))


def show(frame: pd.DataFrame, title: str) -> None:
    """Print a table under its title. In a pipe it has no colour and is never wrapped.

    In a terminal that is too narrow, the headings wrap, and the columns that still do not fit
    follow in a further table. So no figure is ever broken across lines.
    """
    if frame.empty:
        return
    text = frame.reset_index().map(_cell).rename(columns=for_terminal)
    names, columns = text.columns[: frame.index.nlevels], text.columns[frame.index.nlevels :]
    widths = {name: max(map(len, (name, *text[name]))) + _GAP for name in text.columns}
    console = Console() if Console().is_terminal else Console(width=10_000)
    if sum(widths.values()) > console.width:
        widths = {name: max(map(len, (*name.split(), *text[name]))) + _GAP for name in text.columns}
    room = console.width + _GAP - min(sum(widths[name] for name in names), console.width // 3)
    parts: list[list[str]] = []
    for name in columns:
        if not parts or sum(widths[x] for x in (*parts[-1], name)) > room:
            parts.append([])
        parts[-1].append(name)

    for part in parts:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for name in names:
            table.add_column(Text(name), overflow="fold")
        for name in part:
            heading = Text(textwrap.fill(name, widths[name] - _GAP))
            table.add_column(
                heading, justify="right", no_wrap=widths[name] <= room, overflow="fold"
            )
        for row in text.loc[text[part].ne("").any(axis=1), [*names, *part]].to_numpy():
            table.add_row(*map(Text, row))
        say(f"\n{title}" if part is parts[0] else "")
        console.print(table)


def _cell(value: object) -> str:
    return for_terminal(f"{value:.4f}" if isinstance(value, float) else value).replace("\n", "\\n")


def show_json(content: Any) -> None:
    """Print strict JSON, in which a table is a list of rows and NaN is null."""
    print(json.dumps(_plain(content), indent=2, allow_nan=False))


def _plain(item: Any) -> Any:
    if isinstance(item, pd.DataFrame):
        return _plain(item.reset_index().to_dict("records"))
    if isinstance(item, dict):
        return {key: _plain(value) for key, value in item.items()}
    if isinstance(item, list):
        return list(map(_plain, item))
    return None if isinstance(item, float) and not math.isfinite(item) else item
