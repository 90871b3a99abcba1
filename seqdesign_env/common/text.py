"""Keeps users' names as plain text wherever they are shown."""

import sys
from collections.abc import Sequence

PALETTE = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
    "#888888",
    "#882255",
)
"""Okabe and Ito's colours and one of Tol's, chosen for colour-blind readers."""

_SPELLINGS = {"Ψ": "Psi", "σ": "sigma", "α": "alpha", "−": "-", "–": "-", "±": "+/-", "…": "..."}

MOST_LISTED = 5


def for_terminal(text: object) -> str:
    """Make text safe to print. Control characters are escaped, so that they have no effect.

    A symbol that standard output's encoding lacks is spelt out, as "Psi" for Ψ, or escaped.
    """
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return "".join(
        c if c.isascii() or c.encode(encoding, "ignore") else _SPELLINGS.get(c, _escape(c))
        for c in _without_controls(text)
    )


def for_plot(text: object) -> str:
    """Make text appear in a plot as it was written.

    Matplotlib would read $…$ as mathematics, and hide a label that starts with an underscore.
    """
    shown = _without_controls(text).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def for_spreadsheet(cell: object) -> object:
    """Put an apostrophe before text that starts like a formula, so that no spreadsheet runs it."""
    risky = isinstance(cell, str) and (
        cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r")
    )
    return f"'{cell}" if risky else cell


def _without_controls(text: object) -> str:
    return "".join(c if c.isprintable() or c == "\n" else _escape(c) for c in str(text))


def _escape(character: str) -> str:
    return ascii(character)[1:-1]


def listed(items: Sequence[object], separator: str = ", ", most: int = MOST_LISTED) -> str:
    """The first few items, and the number of any others."""
    more = len(items) - most
    return separator.join(map(str, items[:most])) + (f" and {more} more" if more > 0 else "")
