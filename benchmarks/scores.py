"""The planners' scores on the task suite, and the learning curves of examples/train_ppo.py."""

import argparse
from pathlib import Path

import pandas as pd

from planners import score
from planners.core.catalogue import parse_planner
from planners.reporting.drawing import grid, style
from seqdesign_env.episodes.tasks import SUITE

RIVALS = ("myopic", "myopic:posterior=true", "atkinson", "minimisation", "thompson", "random")


def table():
    print("", "task", "reference cost", "reference", *RIVALS, "", sep=" | ")
    for name, task in SUITE.items():
        rules = map(parse_planner, (task.reference, *RIVALS))
        cells = [f"{score(rule, name, workers=-1).score.item():.3f}" for rule in rules]
        print("", name, f"{task.reference_cost:.3f}", *cells, "", sep=" | ", flush=True)


def curves(folder):
    """From the files TASK-SEED.csv that --curve wrote, such as Balance-0.csv."""
    figure, axes = grid(2, 5, 11, 4.6, sharex=True, sharey=True)
    for panel, (name, task) in zip(axes.flat, SUITE.items(), strict=True):
        short = name.removeprefix("seqdesign/").removesuffix("-v0")
        for k, path in enumerate(sorted(folder.glob(f"{short}-*.csv"))):
            curve = pd.read_csv(path)
            panel.plot(curve.steps / 1e6, task.reference_cost / curve.cost, color=style(k)["color"])
        panel.axhline(1, color="0.3", linewidth=1)
        panel.set(title=short, ylim=(0, 1.2))
    figure.supxlabel("million steps")
    figure.supylabel("score on the training trials")
    figure.savefig(folder / "learning.png", dpi=90)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--curves", type=Path, metavar="DIR", help="draw these in place of the table")
args = parser.parse_args()
curves(args.curves) if args.curves else table()
