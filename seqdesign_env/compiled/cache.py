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
    """A hash of this package's files that hold code which other files' kernels take in."""
    digest = hashlib.sha256()
    for path in sorted(filter(Path.is_file, _PACKAGE.rglob("*.py"))):
        source = path.read_bytes()
        if any(marker in source for marker in _SHARED_CODE):
            digest.update(source)
    return digest.hexdigest()[:12]


class _Checksummed(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """Damaged machine code would crash the process, so it must be found before it is loaded."""

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        content = serialize.dumps(super().reduce(compiled))
        return hashlib.sha256(content).digest(), content

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        checksum, content = stored
        if hashlib.sha256(content).digest() != checksum:
            raise ValueError("the cached kernel is damaged")
        return super().rebuild(context, serialize.loads(content))


class Cache(caching.FunctionCache):  # type: ignore[misc]
    """A kernel that cannot be read is compiled again. One that cannot be written is not kept."""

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
