"""A benchmark in a folder: `benchmark.json`, and a stored study for each trial.

The times differ from run to run, so they are kept in that file, and never in the studies.
"""

import json
from pathlib import Path
from typing import Any

from planners.studies.storage.fingerprints import describe
from planners.studies.storage.folder import check_empty, read_record, write_file

INDEX, FORMAT = "benchmark.json", 1


def study_folder(folder: Path, place: int) -> Path:
    """Where the study of the trial with this index is stored."""
    return folder / f"trial-{place + 1}"


def read_index(folder: Path) -> dict[str, Any]:
    """The folder's record of its benchmark."""
    return read_record(folder / INDEX, FORMAT, ("planners", "seed", "trials"))


def write_index(folder: Path, index: dict[str, Any]) -> None:
    """Store the record, whole or not at all."""
    folder.mkdir(parents=True, exist_ok=True)
    content = json.dumps({"format": FORMAT, **index}, indent=1, default=describe)
    write_file(folder, Path(INDEX), content.encode())


def stored_times(folder: Path, index: dict[str, Any]) -> list[tuple[dict[str, float], int]]:
    """Each trial's times so far, and their batch. The folder must hold this benchmark, or none."""
    if not (folder / INDEX).exists():
        check_empty(folder, "benchmark")
        write_index(folder, index)
    stored = read_index(folder)
    old, new = (
        x | {"trials": [(trial["label"], trial["rules"]) for trial in x["trials"]]}
        for x in (stored, index)
    )
    if different := [key for key in ("planners", "seed", "trials") if old[key] != new[key]]:
        raise ValueError(
            f"{folder} holds a different benchmark (it differs in {' and '.join(different)}); "
            "use another folder"
        )
    return [(trial["seconds"], trial["batch"]) for trial in stored["trials"]]
