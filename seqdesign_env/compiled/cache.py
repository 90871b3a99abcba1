"""The disk cache of compiled kernels, which never gives stale code and never stops a run."""

import contextlib
import functools
import hashlib
import inspect
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.misc.appdirs import user_cache_dir

from seqdesign_env.compiled.fingerprint import fingerprint

_REMEDY = "set NUMBA_CACHE_DIR to a folder that can be written"


class Cache(caching.CompileResultCacheImpl, caching.NullCache):  # type: ignore[misc]
    """One kernel's machine code, in a file for each list of argument types and each processor.

    A file starts with a checksum of the code together with the kernel's `fingerprint`. So one that
    is damaged, out of date or another kernel's is passed over, and the kernel is compiled again.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name, key = self._name_and_key(signature, context.codegen())
        for folder in self._folders():
            with contextlib.suppress(Exception):  # No such file, or one that cannot be unpickled
                checksum, _, content = (folder / name).read_bytes().partition(b"\n")
                if checksum == _checksum(key, content):
                    return self.rebuild(context, pickle.loads(content))
            if _writable(folder):
                break
        if any(map(_writable, self._folders())):
            _tell("compiling kernels; later runs load them from a cache")
        else:
            _tell(f"compiling kernels, as every run must, with nowhere to keep them; {_REMEDY}")
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        folder = next(filter(_writable, self._folders()), None)
        if folder is None or compiled.library.has_dynamic_globals:  # Addresses last for one run.
            return
        name, key = self._name_and_key(signature, compiled.codegen)
        content = serialize.dumps(self.reduce(compiled))
        draft = folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(_checksum(key, content) + b"\n" + content)
            draft.replace(folder / name)
        except OSError as error:
            _tell(f"a kernel could not be cached ({error.strerror}); {_REMEDY}")
            with contextlib.suppress(OSError):
                draft.unlink()

    def _name_and_key(self, signature: Any, codegen: Any) -> tuple[str, bytes]:
        """The file's name, which an edit leaves alone, and all that its code must be made from."""
        variant = repr((signature, codegen.magic_tuple(), sys.implementation.cache_tag)).encode()
        module = Path(inspect.getfile(self._function)).stem
        name = f"{module}.{self._function.__name__}-{hashlib.sha256(variant).hexdigest()[:16]}.nbc"
        return name, variant + fingerprint(self._function, signature)

    def _folders(self) -> list[Path]:
        """`NUMBA_CACHE_DIR` if it is set, the folder beside the source, and the user's cache.

        Code is saved in the first that can be written, and is looked for in those before it too.
        """
        source = Path(inspect.getfile(self._function)).absolute().parent
        own = f"{source.name}_{hashlib.sha256(bytes(source)).hexdigest()[:16]}"
        chosen = [Path(numba.config.CACHE_DIR, own)] if numba.config.CACHE_DIR else []
        return [*chosen, source / "__pycache__", Path(user_cache_dir("numba", False), own)]


def _checksum(key: bytes, content: bytes) -> bytes:
    return hashlib.sha256(key + content).hexdigest().encode()


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@functools.cache  # So each message is given once.
def _tell(message: str) -> None:
    if sys.stderr is not None:
        print(f"seqdesign: {message}", file=sys.stderr)
