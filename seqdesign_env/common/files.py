"""Writes a file so that it appears whole or not at all."""

import contextlib
import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path


def writable(path: Path) -> bool:
    """Whether `replacing` may write this file. For that it needs the file's folder too."""
    if path.exists() and (path.is_dir() or not os.access(path, os.W_OK)):
        return False
    return _is_stream(path) or os.access(Path(os.path.realpath(path)).parent, os.W_OK)


def _is_stream(path: Path) -> bool:
    """Whether it is a device or a pipe, such as /dev/stdout, which is written in place."""
    return path.is_char_device() or path.is_fifo()


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary file to write, which takes the place of `path` if the block succeeds.

    The temporary file has the same name, so a writer can tell the format from it. A symbolic link
    is followed, and an earlier file keeps its permissions. Any OSError names `path`.
    """
    given = Path(path)
    try:
        if _is_stream(given):
            yield given
            return
        target = Path(os.path.realpath(given))
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent) as folder:
            partial = Path(folder, given.name)
            yield partial
            with partial.open("r+b") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, partial)
            partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
