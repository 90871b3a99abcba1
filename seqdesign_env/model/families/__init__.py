"""One file for each family of responses. A new file needs no entry here."""

import functools
import importlib
import pkgutil

from seqdesign_env.model.families.base import Family, Holds


@functools.cache
def families() -> dict[str, type[Family]]:
    """Every family, by its name in a scenario."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    found = Family.__subclasses__()
    for family in found:  # The list grows, so a family may extend another, and comes after it.
        found += family.__subclasses__()
    return {family.name: family for family in found if "name" in vars(family)}


def usual_family(holds: Holds) -> type[Family]:
    """The family that is chosen for this kind of response when the user names none."""
    return next(family for family in families().values() if family.usual and family.holds is holds)
