"""Keeps users' names as plain text wherever they are shown."""

import sys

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


def for_terminal(text: object) -> str:
    """Text that standard output can show. A symbol that its code page lacks is spelt out."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return "".join(
        c if c.isascii() or c.encode(encoding, "ignore") else _SPELLINGS.get(c, _escape(c))
        for c in _without_controls(text)
    )


def for_plot(text: object) -> str:
    """Matplotlib reads $…$ as mathematics, and hides a label with a leading underscore."""
    shown = _without_controls(text).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def for_spreadsheet(cell: object) -> object:
    """An apostrophe stops text that starts like a formula from being run as one."""
    risky = isinstance(cell, str) and (
        cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r")
    )
    return f"'{cell}" if risky else cell


def _without_controls(text: object) -> str:
    return "".join(c if c.isprintable() or c == "\n" else _escape(c) for c in str(text))


def _escape(character: str) -> str:
    return ascii(character)[1:-1]
