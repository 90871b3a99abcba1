"""A study in a folder: `manifest.json`, and Parquet chunks under `trials/` and `curves/`.

A chunk's file is named START-STOP-CHECKSUM.parquet, for replicates START to STOP − 1. The checksum
covers the content and the study's fingerprint. Files appear by an atomic rename, so a run can die
at any moment.
"""

import contextlib
import hashlib
import io
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from planners.studies.running.job import Chunk, Job
from planners.studies.storage import earlier
from planners.studies.storage.manifest import FORMAT, IDENTITY, differences, fingerprint
from planners.studies.storage.verification import changed_planners
from seqdesign_env.common.warn import warn

MANIFEST = "manifest.json"
_LOCK, _PARTIAL = ".lock", ".partial"
_CHUNK = re.compile(r"(\d+)-(\d+)-([0-9a-f]+)\.parquet")
_DESCRIPTION = ("name", "origin", "replicates", "arms", "terms", "contrasts", "degree", "versions")


def read_manifest(folder: Path) -> dict[str, Any]:
    """The folder's manifest. One that is missing, damaged or of a later format is refused."""
    return earlier.with_settings(read_record(folder / MANIFEST, FORMAT, (*IDENTITY, *_DESCRIPTION)))


def read_record(path: Path, known: int, keys: Iterable[str]) -> dict[str, Any]:
    """A JSON file of the `known` format, which must have these keys."""
    try:
        record: dict[str, Any] = json.loads(path.read_bytes())
        version = record["format"]
        if version == known:
            return {key: record[key] for key in keys} | record
    except (FileNotFoundError, NotADirectoryError):
        raise ValueError(
            f"{path.parent} holds no study: it has no {path.name}; check the path. A benchmark "
            "keeps each trial's study in a folder within its own"
        ) from None
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise ValueError(f"{path} is damaged ({error!r}); restore it from a copy") from None
    raise ValueError(
        f"{path} has format {version!r}, but this release reads {known}; upgrade seqdesign"
    )


class Store:
    """Reads and writes the chunks of the study that `manifest` describes, in its folder."""

    def __init__(self, folder: Path, manifest: Mapping[str, Any]) -> None:
        self.folder = folder
        self._curves = manifest["curves"]
        self._fingerprint = fingerprint(manifest)

    def read(self) -> tuple[list[Chunk], list[Path]]:
        """The sound chunks, in order and without overlap, and the files that are damaged."""
        damaged: list[Path] = []
        trials, curves = (dict(self._sound(kind, damaged)) for kind in ("trials", "curves"))
        chunks: list[Chunk] = []
        for span, frame in sorted(trials.items(), key=lambda item: item[0].start):
            whole = span in curves or span.start >= self._curves
            if whole and (not chunks or chunks[-1].replicates.stop <= span.start):
                chunks.append(Chunk(span, frame, curves.get(span)))
        return chunks, damaged

    def tidy(self, chunks: list[Chunk], damaged: list[Path]) -> None:
        """Delete every chunk file but those of `chunks`, with a warning for each damaged one."""
        for path in damaged:
            warn(f"{path} is damaged; its replicates are computed again")
        spans = {chunk.replicates for chunk in chunks}
        for kind in ("trials", "curves"):
            for path, span, _ in self._files(kind):
                if path in damaged or span not in spans:
                    path.unlink()

    def write(self, chunk: Chunk) -> None:
        """Store a chunk. Its trials come last, so that it counts only once it is whole."""
        for kind, frame in (("curves", chunk.curves), ("trials", chunk.trials)):
            if frame is not None:
                content = frame.to_parquet(index=False)
                span = chunk.replicates
                name = f"{span.start:09}-{span.stop:09}-{self._checksum(span, content)}.parquet"
                write_file(self.folder, Path(kind, name), content)

    def _files(self, kind: str) -> Iterator[tuple[Path, range, str]]:
        for path in sorted((self.folder / kind).glob("*.parquet")):
            if match := _CHUNK.fullmatch(path.name):
                yield path, range(int(match[1]), int(match[2])), match[3]

    def _sound(self, kind: str, damaged: list[Path]) -> Iterator[tuple[range, pd.DataFrame]]:
        for path, span, checksum in self._files(kind):
            content = path.read_bytes()
            if self._checksum(span, content) == checksum:
                yield span, pd.read_parquet(io.BytesIO(content), use_threads=False)
            else:
                damaged.append(path)

    def _checksum(self, span: range, content: bytes) -> str:
        label = f"{self._fingerprint} {span.start} {span.stop}"
        return hashlib.sha256(label.encode() + content).hexdigest()[:16]


@contextlib.contextmanager
def open_for_writing(
    folder: Path, manifest: dict[str, Any], job: Job
) -> Iterator[tuple[Store, list[Chunk]]]:
    """Lock the folder for this study, and read what it has. The lock dies with the process."""
    import filelock

    _stored_replicates(folder, manifest)  # Refuse before anything is created.
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / _LOCK).acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"another run is writing to {folder}; wait for it, or use another folder"
        ) from None
    with lock:
        stored = _stored_replicates(folder, manifest)
        first = read_manifest(folder) if stored else manifest
        store = Store(folder, first)
        chunks, damaged = store.read()
        # A study that began without the extra subjects or the costs goes on without.
        manifest |= {key: first[key] for key in ("extra_subjects", "reward")}
        upgraded = first["versions"]["seqdesign"] != manifest["versions"]["seqdesign"]
        if earlier.tests_other_hypotheses(first, job.scenario.protocol):
            changed = list(job.planners)  # Even if the replicates that are run again would agree
        else:
            changed = changed_planners(job, chunks, upgraded, folder)
        if changed:
            unfinished = bool(gaps(chunks, manifest["replicates"]))
            _report_change(folder, first, changed, upgraded, unfinished)
            as_stored = first | {"replicates": manifest["replicates"]}
            manifest.clear()
            manifest.update(as_stored)
        if manifest["replicates"] > stored:
            identity = {key: first[key] for key in IDENTITY}  # The checksums cover it as it is.
            write_file(folder, Path(MANIFEST), json.dumps(manifest | identity, indent=1).encode())
        store.tidy(chunks, damaged)
        yield store, chunks


def _report_change(
    folder: Path, stored: Mapping[str, Any], changed: list[str], upgraded: bool, unfinished: bool
) -> None:
    """Raise an error, because the `changed` planners no longer give the stored results.

    A finished study of built-in rules, from an earlier release, needs no new trials. It only gets a
    warning, and its stored numbers are used.
    """
    built_in = all(item["text"] for item in stored["planners"] if item["name"] in changed)
    cause = "the rule has been edited, or draws random numbers other than from `streams`"
    if upgraded:
        release = f"seqdesign {stored['versions']['seqdesign']}"
        corrected = f"results have been corrected since {release} (see the upgrade notes)"
        cause = corrected if built_in else f"{corrected}, or {cause}"
    elif built_in:
        cause = "the criterion function, a library or the processor has changed"
    problem = (
        f"{folder} holds a different study: run again, its replicates differ for "
        f"{', '.join(map(repr, changed))}, so {cause}"
    )
    if unfinished or not (built_in and upgraded):
        raise ValueError(f"{problem}. It is left as it is; use another folder")
    warn(f"{problem}. These are the stored numbers")


def _stored_replicates(folder: Path, manifest: Mapping[str, Any]) -> int:
    """How many replicates the folder's study has been asked for. It must be this study."""
    if not (folder / MANIFEST).exists():
        check_empty(folder, "study")
        return 0
    stored = read_manifest(folder)
    if different := differences(*earlier.comparable(stored, manifest)):
        raise ValueError(
            f"{folder} holds a different study (it differs in {' and '.join(different)}); "
            "use another folder"
        )
    return int(stored["replicates"])


def check_empty(folder: Path, wanted: str) -> None:
    """Refuse a folder that has other files than the `wanted` study or benchmark."""
    ours = (_LOCK, _PARTIAL, ".DS_Store", "lost+found")
    if folder.is_file() or any(path.name not in ours for path in folder.glob("*")):
        raise ValueError(f"{folder} is not an empty folder and holds no {wanted}; use another")


def write_file(folder: Path, name: Path, content: bytes) -> None:
    """Write a file so that it appears whole or not at all."""
    partial = folder / _PARTIAL
    try:
        (folder / name).parent.mkdir(exist_ok=True)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(folder / name)
    except OSError as error:
        raise OSError(
            error.errno,
            f"cannot write to {folder}: {error.strerror}. The finished chunks are kept; make room, "
            "and run the same command again",
        ) from None
    finally:
        partial.unlink(missing_ok=True)


def gaps(chunks: list[Chunk], replicates: int) -> list[range]:
    """The replicates below `replicates` that no chunk holds."""
    spans = sorted((chunk.replicates for chunk in chunks), key=lambda span: span.start)
    starts = [0, *(span.stop for span in spans)]
    stops = [*(span.start for span in spans), replicates]
    return [
        gap
        for start, stop in zip(starts, stops, strict=True)
        if (gap := range(start, min(stop, replicates)))
    ]
