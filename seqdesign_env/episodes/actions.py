"""What an action is."""

import operator
from typing import Any


def checked_action(action: Any, arms: tuple[str, ...], where: str = "") -> int:
    """The action as an int. A NumPy integer or 0-d integer array will do."""
    try:
        if 0 <= (arm := operator.index(action)) < len(arms):
            return arm
    except TypeError:
        pass
    choices = ", ".join(f"{k} ({name!r})" for k, name in enumerate(arms))
    raise ValueError(
        f"action {action!r:.60}{where} is out of range; give a whole number: {choices}"
    )
