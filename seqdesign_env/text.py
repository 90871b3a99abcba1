"""Keeps users' names as plain text wherever they are shown."""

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


def for_terminal(text: object) -> str:
    """Control characters become visible escapes."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))


def for_plot(text: object) -> str:
    """Matplotlib reads $…$ as mathematics, and hides a label with a leading underscore."""
    shown = for_terminal(text).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def for_spreadsheet(cell: object) -> object:
    """An apostrophe stops text that starts like a formula from being run as one."""
    risky = isinstance(cell, str) and (
        cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r")
    )
    return f"'{cell}" if risky else cell
