"""Prints tables and JSON. Users' names are shown as plain text."""

import json
import math
import os
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

import pandas as pd
import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from seqdesign_env.common.text import for_terminal
from seqdesign_env.tables.cells import same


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
    print()
    for note in map(for_terminal, notes):
        width = min(console.width, 100) if console.is_terminal else len(note) + 2
        print(textwrap.fill(note, width, initial_indent="- ", subsequent_indent="  "))


def show(frame: pd.DataFrame, title: str) -> None:
    """Print a table under its title. In a pipe it has no colour and is never wrapped."""
    if frame.empty:
        return
    console = Console()
    # Names fold before numbers do, as long as that leaves them a dozen columns.
    numbers = sum(
        2 + max(len(str(cell)) for cell in (name, *frame[name])) for name in frame.columns
    )
    crowded = console.is_terminal and numbers + 12 > console.width
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in frame.index.names:
        table.add_column(Text(for_terminal(name)), overflow="fold")
    for name in frame.columns:
        table.add_column(
            Text(for_terminal(name)), justify="right", no_wrap=not crowded, overflow="fold"
        )
    for row in frame.reset_index().itertuples(index=False):
        cells = (f"{cell:.4f}" if isinstance(cell, float) else cell for cell in row)
        table.add_row(*(Text(for_terminal(cell).replace("\n", "\\n")) for cell in cells))
    say(f"\n{title}")
    (console if console.is_terminal else Console(width=10_000)).print(table)


def show_json(content: Any) -> None:
    """Print strict JSON, in which a table is a list of rows and NaN is null."""
    print(json.dumps(_plain(content), indent=2, allow_nan=False))


def check_writable(path: Path | None) -> None:
    """Refuse, before any work is done, a file that could not be written after it."""
    if path and (path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK)):
        raise ValueError(
            f"cannot write {path}; give a file in a folder that exists and is writable"
        )


def _plain(item: Any) -> Any:
    if isinstance(item, pd.DataFrame):
        return _plain(item.reset_index().to_dict("records"))
    if isinstance(item, dict):
        return {key: _plain(value) for key, value in item.items()}
    if isinstance(item, list):
        return list(map(_plain, item))
    return None if isinstance(item, float) and not math.isfinite(item) else item
