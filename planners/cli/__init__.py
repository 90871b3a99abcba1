"""The `seqdesign` command. It parses, calls the library and prints.

Commands import the library when they run, so that `--help` does not wait for it.
"""

import atexit
import functools
import gc
import io
import os
import sys
import warnings
from typing import Annotated

import typer

from planners.cli import benchmark, compile, init, score, size, studies, trials

app = typer.Typer(
    help="Compare rules for allocating treatments to subjects who arrive one at a time.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    studies.compare,
    benchmark.benchmark,
    studies.frontier,
    studies.calibrate,
    size.size,
    score.score,
    studies.report,
    studies.reproduce,
    init.init,
    trials.allocate,
    trials.rerandomise,
    trials.analyse,
    trials.planners,
    trials.schema,
    compile.compile,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"seqdesign {version('seqdesign')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Holds the options that stand before a command's name."""


def main() -> None:
    """Run the command. A fault in the input is one message on standard error, and status 1."""
    # The libraries create many lasting objects. Scanning them for garbage, while importing and
    # again at exit, would slow a small comparison.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    warnings.showwarning = lambda message, *_, **__: _warn_once(str(message))
    # Python makes a closed stream None, and `print` would then send warnings among the results.
    sys.stdout, sys.stderr = (x or io.StringIO() for x in (sys.stdout, sys.stderr))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # A legacy code page has no Ψ.
    try:
        app()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        _tell("error", f"{where}{error.strerror or error}")
        sys.exit(1)
    except (ValueError, RuntimeError, MemoryError) as error:
        _tell("error", error)
        sys.exit(1)


@functools.cache
def _warn_once(message: str) -> None:
    _tell("warning", message)


def _tell(kind: str, message: object) -> None:
    from seqdesign_env.common.text import for_terminal

    print(f"{kind}: {for_terminal(message)}", file=sys.stderr)
