"""The category of every warning that seqdesign gives, and the one function that gives them."""

import inspect
import warnings

_PASSED = ("seqdesign_env", "planners", "gymnasium", "pydantic", "functools", "contextlib")


class SeqdesignWarning(UserWarning):
    """The category of every warning that seqdesign gives, so that they can be filtered together.

    Example:
        >>> import warnings
        >>> from seqdesign_env import SeqdesignWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", SeqdesignWarning)
    """


def warn(message: str, category: type[SeqdesignWarning] = SeqdesignWarning) -> None:
    """Give a warning that points at the line of the user's own code that led to it."""
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED:
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)  # noqa: TID251
