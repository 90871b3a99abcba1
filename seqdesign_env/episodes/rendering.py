"""Pictures of one trial. They use the current estimate, so they show nothing of the truth."""

import string
import textwrap

import numpy as np

from seqdesign_env.common.arrays import Array, Floats, Ints, exp_finite
from seqdesign_env.common.text import PALETTE, for_plot, for_terminal
from seqdesign_env.scenario.history import LOST
from seqdesign_env.trial.state import TrialState

_SYMBOLS = string.ascii_uppercase + string.digits
_MOST_SHOWN = 400


def render(state: TrialState, mode: str) -> str | Array:
    """Text for "ansi"; a [height, width, 3] image for "rgb_array"."""
    sizes, psi = _psi_so_far(state)
    title = (
        f"{state.subject} of {state.protocol.subjects} subjects, Ψ = {psi[-1]:.4g} at the estimate"
    )
    return _text(state, title) if mode == "ansi" else _image(state, title, sizes, psi)


def _psi_so_far(state: TrialState) -> tuple[Ints, Floats]:
    """Up to 101 sizes that the trial has passed, and Ψ at each, all at the current estimate."""
    protocol, count = state.protocol, state.subject
    rows = protocol.regression.centred_rows(state.covariates[0, :count], state.treatments[0])
    eta = protocol.problem.predictors(rows[None], state.estimate)[0]
    w = protocol.family.weights(eta, np.arange(count), state.treatments[0])
    rows *= np.sqrt(w * (state.ledger.status[0, :count] != LOST))[:, None]
    sizes = np.unique(np.linspace(0, count, 101).astype(np.int64))
    information = np.cumsum([part.T @ part for part in np.split(rows, sizes)[:-1]], axis=0)
    return sizes, exp_finite(protocol.problem.log_psi(information))


def _text(state: TrialState, title: str) -> str:
    arms = state.protocol.arms
    treatments = state.treatments[0]
    counts = np.bincount(treatments, minlength=len(arms))
    key = [f"{_SYMBOLS[k]} {name}: {counts[k]}" for k, name in enumerate(arms)]
    order = "".join(_SYMBOLS[k] for k in treatments[-_MOST_SHOWN:])
    if len(treatments) > _MOST_SHOWN:
        order = f"…{order}"
    return for_terminal("\n".join([title, "   ".join(key), *textwrap.wrap(order, 50), ""]))


def _image(state: TrialState, title: str, sizes: Ints, psi: Floats) -> Array:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    protocol = state.protocol
    treatments = state.treatments[0]
    figure = Figure(figsize=(6.4, 4), dpi=100)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[1, 2])
    figure.subplots_adjust(left=0.17, right=0.97, top=0.9, bottom=0.13)
    colours = [PALETTE[k % len(PALETTE)] for k in treatments]
    top.scatter(np.arange(len(treatments)) + 1, treatments, c=colours, marker="|")
    top.set_yticks(range(len(protocol.arms)), [for_plot(name[:14]) for name in protocol.arms])
    top.set(title=title, xlim=(0, protocol.subjects + 1), ylim=(-0.5, len(protocol.arms) - 0.5))
    estimable = sizes >= min(max(protocol.initial, len(protocol.terms)), sizes[-1])
    shown = psi[estimable]
    bottom.set(yscale="log", ylim=(shown.min() / 1.5, shown.max() * 1.5))
    bottom.plot(sizes[estimable], shown, ".-", color="black", markersize=3)
    bottom.set(xlabel="subjects", ylabel="Ψ at the current estimate")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    return np.array(canvas.buffer_rgba())[..., :3].copy()  # type: ignore[no-untyped-call]
