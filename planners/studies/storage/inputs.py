"""The files that a study or a command reads, which no result may replace."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

from planners.studies.storage.benchmarks import INDEX
from planners.studies.storage.folder import MANIFEST, read_manifest
from seqdesign_env.tables.decoding import decode, read_bytes
from seqdesign_env.tables.packages import catalogues
from seqdesign_env.tables.toml import parse_toml

Input: TypeAlias = tuple[Path, str]
"""A file or a folder, and what a message calls it."""


def refuse_overwriting(path: Path, inputs: Iterable[Input]) -> None:
    """Refuse a file to write that is one of the inputs, or lies in one that is a folder."""
    target = Path(os.path.realpath(path))
    for used, what in inputs:
        if _same(target, used) or _same(target.parent, used):
            raise ValueError(f"writing {path} would overwrite {what}, {used}; choose another file")


def _same(one: Path, other: Path) -> bool:
    """Whether two paths lead to one file, by any links. The file need not exist yet."""
    try:
        return one.samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def of_tables(paths: Iterable[Path]) -> Iterator[Input]:
    """These tables, and the files that hold their value labels."""
    for path in paths:
        yield path, "a table of subjects"
        yield from ((labels, "a table's value labels") for labels in catalogues(path))


def of_scenario(scenario: str | None) -> Iterator[Input]:
    """A scenario's file, if it has one, and its cohort's."""
    if scenario and os.path.isfile(path := Path(scenario)):  # noqa: PTH113  (It never raises.)
        yield path, "the scenario"
        # A scenario may have no cohort file, and a faulty one is reported when it is loaded.
        with contextlib.suppress(KeyError, TypeError, ValueError):
            file = str(parse_toml(decode(read_bytes(path), path.name))["cohort"]["file"])
            yield from of_tables(path.parent / x for x in (file, file.replace("\\", "/")))


def of_study(folder: Path | None) -> Iterator[Input]:
    """A stored study's own files, and those of the scenario that it was run from."""
    if folder:
        yield from ((folder / x, "a part of the study") for x in (MANIFEST, "trials", "curves"))
        yield folder / INDEX, "a part of the benchmark"
        for study in folder.glob(f"*/{MANIFEST}") if (folder / INDEX).exists() else ():
            yield from of_study(study.parent)
        if (folder / MANIFEST).exists() and (origin := read_manifest(folder)["origin"]):
            # That path is relative to where the study was run: most likely here, or by the folder.
            yield from (*of_scenario(origin), *of_scenario(str(folder.parent / origin)))
