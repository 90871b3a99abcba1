"""Allocation rules for the sequential trial, and the tools to compare them.

`__init__.pyi` lists the public names. Each is imported when it is first used, so that the command
starts at once.
"""

import sys

import lazy_loader

from planners.core import moved

_public_name, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.insert(0, moved.Finder())


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version

        return version("seqdesign")
    return _public_name(name)
