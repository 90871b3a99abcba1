"""The planners' scores on the task suite, and the learning curves of examples/train_ppo.py."""

import argparse
import dataclasses
import runpy
from pathlib import Path

import numpy as np
import pandas as pd

from planners import Agent, Myopic, OptimalCoin, Planner, score
from planners.core.catalogue import parse_planner
from planners.reporting.drawing import grid, style
from planners.studies.score import REPLICATES, costs_of, scoring_job
from seqdesign_env.episodes.balance import balance_space
from seqdesign_env.episodes.tasks import SUITE
from seqdesign_env.scenario.scenario import load_scenario

Learner = runpy.run_path(Path(__file__).parents[1] / "examples" / "learner.py")["Learner"]

PLANNERS = {
    "myopic": "myopic",
    "backward": "backward:horizon=1",
    "rollout": "rollout:trajectories=10",
    "with posterior": "myopic:posterior=true",
    "Atkinson": "atkinson",
    "minimisation": "minimisation",
    "balanced": "balanced",
    "Thompson": "thompson",
    "random": "random",
}
SLOW = ("backward", "rollout")  # They play a quarter as many trials: fresh ones, and so paired.


@dataclasses.dataclass
class Threshold:
    """Tosses the coin unless |f'D| passes a limit, which falls as the soonest end comes nearer."""

    observation_space: object
    least: float
    slope: float

    def predict(self, obs, deterministic):
        overlap = np.sinh(obs[:, 7])
        limit = self.least + self.slope * (1 - obs[:, 2]) ** 0.75
        return np.where(np.abs(overlap) < limit, 2, overlap > 0)


THRESHOLDS = {
    "Balance-v0": (0, 13),
    "ManyCovariates-v0": (0, 25),
    "Drift-v0": (0.6, 5),
    "UncertainEnd-v0": (2, 8),
    "Small-v0": (0.25, 5),
}
"""`least` and `slope` by task, each picked from a few values on trials other than those scored."""


@dataclasses.dataclass(frozen=True, eq=False)
class Told(Planner):
    """A planner that decides at each trial's true coefficients, `truths` [trials, terms]."""

    planner: Planner
    truths: np.ndarray

    def plan(self, state, streams):
        return self.planner.plan(state.at(self.truths), streams)


@dataclasses.dataclass(frozen=True, eq=False)
class ToldLearner(Learner):
    """The learner, given the coefficients of the omitted terms in place of its posterior."""

    truths: np.ndarray = None

    def posterior(self, *data):
        return self.truths[..., None], 0.0


@dataclasses.dataclass(frozen=True)
class BlindLearner(Learner):
    """The learner with its posterior held at the prior, so that it reads no response."""

    def posterior(self, adjusted, omitted, t, y):
        trials, _, count = omitted.shape
        return np.zeros((trials, count, 1)), np.eye(count) / count


TOLD = {
    "Paper-v0": OptimalCoin(0),
    "Logistic-v0": Myopic(),
    "Delay-v0": Myopic(),
}


def told_the_truth(name):
    """The score of a rule that knows each trial's truth, if that can help; otherwise None."""
    short, job = name.removeprefix("seqdesign/"), scoring_job(name, Myopic(), None)
    truths = job.draw(range(REPLICATES))[1].truth
    if short in TOLD:
        rule = Told(TOLD[short], truths)
    elif SUITE[name].reward == "extra_subjects":
        terms, curved = job.scenario.true_terms.names, short == "Curved-v0"
        names = list(job.scenario.protocol.spec.covariates)
        pairs = [(names[j], names[k]) for j, k in zip(*np.triu_indices(len(names)), strict=True)]
        omitted = [f"{a}:{b}" for a, b in pairs] if curved else names
        scales = np.sqrt([1 + (a == b) for a, b in pairs]) if curved else 1
        rule = ToldLearner(curved, truths=truths[:, list(map(terms.index, omitted))] * scales)
    else:
        return None
    trials = dataclasses.replace(job, planners={name: rule}).run(range(REPLICATES)).trials
    return SUITE[name].reference_cost / costs_of(job, trials).mean()


def cell(column, name):
    """One score of the table, or None if the column does not apply to the task."""
    short = name.removeprefix("seqdesign/")
    if column == "told the truth":
        return told_the_truth(name)
    if column == "threshold":
        space = balance_space(load_scenario(name).protocol)
        rule = short in THRESHOLDS and Agent(Threshold(space, *THRESHOLDS[short]))
    elif column == "blind learner":
        rule = SUITE[name].reward == "extra_subjects" and BlindLearner(short == "Curved-v0")
    else:
        rule = parse_planner(PLANNERS.get(column, SUITE[name].reference))
    fewer = {"replicates": REPLICATES // 4, "seed": 0} if column in SLOW else {}
    return score(rule, name, **fewer).score.item() if rule else None


def table(columns):
    print("", "task", "reference cost", *columns, "", sep=" | ")
    for name, task in SUITE.items():
        cells = ["" if (x := cell(column, name)) is None else f"{x:.3f}" for column in columns]
        print("", name, f"{task.reference_cost:.3f}", *cells, "", sep=" | ", flush=True)


def curves(folder):
    """Draws the files TASK-SEED.csv that --curve wrote, such as Balance-v0-0.csv."""
    tasks = {name: sorted(folder.glob(f"{name.split('/')[1]}-*.csv")) for name in SUITE}
    tasks = {name: paths for name, paths in tasks.items() if paths}
    rows = -(-len(tasks) // 5)
    figure, axes = grid(rows, 5, 11, 2.3 * rows, sharex=True, sharey=True)
    for panel, (name, paths) in zip(axes.flat, tasks.items(), strict=False):
        for k, curve in enumerate(map(pd.read_csv, paths)):
            scores = SUITE[name].reference_cost / curve.cost
            panel.plot(curve.steps / 1e6, scores, color=style(k)["color"])
        panel.axhline(1, color="0.3", linewidth=1)
        panel.set(title=name.split("/")[1])
    figure.supxlabel("million steps")
    figure.supylabel("score on the training trials")
    figure.savefig(folder / "learning.png", dpi=90)


if __name__ == "__main__":
    every = ["reference", *PLANNERS, "threshold", "blind learner", "told the truth"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--column", action="append", choices=every, help="repeat it; default: all")
    parser.add_argument("--curves", type=Path, metavar="DIR", help="draw these and not the table")
    args = parser.parse_args()
    curves(args.curves) if args.curves else table(args.column or every)
