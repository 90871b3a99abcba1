"""Numba's disk cache, made to notice edits to helpers, and to survive damage."""

import contextlib
import functools
import hashlib
from pathlib import Path
from typing import Any

from numba.core import caching, serialize

_PACKAGE = Path(__file__).parents[1]
_SHARED_CODE = (b"@helper", b"@routine", b"@allocator", b"@intrinsic", b"(NamedTuple)")


@functools.cache
def stamp() -> str:
    """A hash of the files whose helpers or record types are compiled into other files' kernels.

    It is part of each cached kernel's name, so an edit to one of those files recompiles them all.
    """
    digest = hashlib.sha256()
    for path in sorted(filter(Path.is_file, _PACKAGE.rglob("*.py"))):
        source = path.read_bytes()
        if any(marker in source for marker in _SHARED_CODE):
            digest.update(source)
    return digest.hexdigest()[:12]


class _Checksummed(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """Stores a checksum with each kernel, since loading damaged machine code would crash Python."""

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        content = serialize.dumps(super().reduce(compiled))
        return hashlib.sha256(content).digest(), content

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        checksum, content = stored
        if hashlib.sha256(content).digest() != checksum:
            raise ValueError("the cached kernel is damaged")
        return super().rebuild(context, serialize.loads(content))


class Cache(caching.FunctionCache):  # type: ignore[misc]
    """A cache whose faults never stop a run.

    A kernel that cannot be read is compiled again, and one that cannot be written is not kept.
    """

    _impl_class = _Checksummed

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):  # A full disk, or an index that is still damaged
            super().save_overload(signature, compiled)
