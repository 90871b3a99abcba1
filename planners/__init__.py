"""Allocation rules for the sequential trial, and the tools to compare them.

`__init__.pyi` lists the public names. Each is imported when it is first used, so that the command
starts at once.
"""

import sys

import lazy_loader

from planners.core import moved

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.insert(0, moved.Finder())
