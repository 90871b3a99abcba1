"""The one way in which a command writes files, so that it never harms what it reads.

outputs = Outputs(csv, scenario=scenario, tables=[table])  # Before any work
...
with outputs.saving(study.to_csv):
    ...  # Print the results.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from planners.studies.storage.inputs import of_scenario, of_study, of_tables, refuse_overwriting
from seqdesign_env.common.files import replacing, writable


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
        inputs = [*of_scenario(scenario), *of_tables(tables), *of_study(study)]
        for path in filter(None, paths):
            refuse_overwriting(path, inputs)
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
