"""One file for each family of responses. A new file needs no entry here."""

import functools
import importlib
import pkgutil

from seqdesign_env.model.families.base import Family


@functools.cache
def families() -> dict[str, type[Family]]:
    """Every family, by its name in a scenario."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return {family.name: family for family in Family.__subclasses__()}
