"""The one way in which a command writes files, so that it never harms what it reads.

outputs = Outputs(csv, scenario=scenario, tables=[table])  # Before any work
...
with outputs.saving(study.to_csv):
    ...  # Print the results.
"""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from planners.studies.storage.benchmarks import INDEX
from planners.studies.storage.folder import MANIFEST, read_manifest
from seqdesign_env.common.files import replacing, writable
from seqdesign_env.tables.decoding import decode, read_bytes
from seqdesign_env.tables.packages import catalogues
from seqdesign_env.tables.toml import parse_toml


class Outputs:
    """The files that a command will write. One that it cannot or must not write is refused at once.

    Args:
        *paths: The files to write, with None for one that the user did not ask for.
        scenario: The command's scenario. Its file is protected, and so is its cohort's.
        tables: Any tables that the command reads.
        study: The folder of a stored study that the command reads or writes. The study's own files
            are protected, and so is the scenario that it was run from.
    """

    def __init__(
        self,
        *paths: Path | None,
        scenario: str | None = None,
        tables: Iterable[Path] = (),
        study: Path | None = None,
    ) -> None:
        self._paths = paths
        inputs = [*_of_scenario(scenario), *_of_tables(tables), *_of_study(study)]
        for path in filter(None, paths):
            target = Path(os.path.realpath(path))
            for used, what in inputs:
                if _same(target, used) or _same(target.parent, used):
                    raise ValueError(
                        f"writing {path} would overwrite {what}, {used}; choose another file"
                    )
            inputs.append((path, "another of this command's results"))
            if not writable(path):
                raise ValueError(
                    f"cannot write {path}; give a file in a folder that exists and is writable"
                )

    @contextlib.contextmanager
    def saving(self, *writers: Callable[[Path], object]) -> Iterator[None]:
        """Write each file with its function, and then run the block that prints the results.

        A write that fails leaves any earlier file whole. Its error is raised after the block.
        """
        failures = []
        for path, write in zip(self._paths, writers, strict=True):
            try:
                if path:
                    with replacing(path) as partial:
                        write(partial)
            except OSError as error:
                failures.append(f"cannot write {path}: {error.strerror}")
        yield
        if failures:
            raise OSError(f"{'; '.join(failures)}. Any earlier file of that name is left as it was")


def _same(one: Path, other: Path) -> bool:
    """Whether two paths lead to one file, by any links. The file need not exist yet."""
    try:
        return one.samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def _of_tables(paths: Iterable[Path]) -> Iterator[tuple[Path, str]]:
    for path in paths:
        yield path, "a table of subjects"
        yield from ((labels, "a table's value labels") for labels in catalogues(path))


def _of_scenario(scenario: str | None) -> Iterator[tuple[Path, str]]:
    if scenario and os.path.isfile(path := Path(scenario)):  # noqa: PTH113  (It never raises.)
        yield path, "the scenario"
        # A scenario may have no cohort file, and a faulty one is reported when it is loaded.
        with contextlib.suppress(KeyError, TypeError, ValueError):
            file = str(parse_toml(decode(read_bytes(path), path.name))["cohort"]["file"])
            yield from _of_tables(path.parent / x for x in (file, file.replace("\\", "/")))


def _of_study(folder: Path | None) -> Iterator[tuple[Path, str]]:
    if folder:
        yield from ((folder / x, "a part of the study") for x in (MANIFEST, "trials", "curves"))
        yield folder / INDEX, "a part of the benchmark"
        for study in folder.glob(f"*/{MANIFEST}") if (folder / INDEX).exists() else ():
            yield from _of_study(study.parent)
        if (folder / MANIFEST).exists() and (origin := read_manifest(folder)["origin"]):
            # That path is relative to where the study was run: most likely here, or by the folder.
            yield from (*_of_scenario(origin), *_of_scenario(str(folder.parent / origin)))
