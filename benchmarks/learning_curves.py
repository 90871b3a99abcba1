"""Draws the files that examples/train_ppo.py --curve wrote, if named like Balance-v0-0.csv."""

import argparse
from pathlib import Path

import pandas as pd

from planners.reporting.drawing import grid, style
from seqdesign_env.episodes.tasks import SUITE

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="it has those files, and gets learning.png")
folder = parser.parse_args().folder

tasks = {name: sorted(folder.glob(f"{name.split('/')[1]}-*.csv")) for name in SUITE}
tasks = {name: paths for name, paths in tasks.items() if paths}
rows = -(-len(tasks) // 4)
figure, axes = grid(rows, 4, 10, 2.2 * rows, sharex=True)
for panel, (name, paths) in zip(axes.flat, tasks.items(), strict=False):
    for k, curve in enumerate(map(pd.read_csv, paths)):
        scores = SUITE[name].reference_cost / curve.cost
        panel.plot(curve.steps / 1e6, scores, color=style(k)["color"])
    panel.axhline(1, color="0.3", linewidth=1)
    panel.set(title=name.split("/")[1], ylim=(0, None))
for panel in axes.flat[len(tasks) :]:
    panel.remove()
figure.supxlabel("million steps")
figure.supylabel("score on the training trials")
figure.savefig(folder / "learning.png", dpi=90)
