"""Monte Carlo tree search on imagined trials, beside the myopic rule.

Each imagined trial has one future, and grows a tree of its own. A node is a sequence of options
for the next people. An option's value at the root is then averaged over the imagined trials.
"""

import argparse
from dataclasses import dataclass, field

import numpy as np

from planners import Myopic, Planner, compare


@dataclass(frozen=True)
class TreeSearch(Planner):
    copies: int = 8  # Imagined trials for each decision
    simulations: int = 5  # In each of them; at least one for each option
    exploration: float = 0.02  # In the units of the reward
    base: Planner = field(default_factory=Myopic)  # It finishes a trial from where the tree ends.

    def plan(self, state, streams):
        root = state.imagine(streams, self.copies)
        shape = len(root), self.simulations + 1, len(state.protocol.options)
        visits, totals, children = np.zeros(shape), np.zeros(shape), np.zeros(shape, int)
        for new in range(1, self.simulations + 1):
            trials = root.copy()
            path = self.descend(trials, visits, totals, children, new, streams)
            trials.finish(self.base)
            value = trials.value("log")
            for edge in path:
                visits[edge] += 1
                totals[edge] += value[edge[0]]
        means = np.where(visits[:, 0] > 0, totals[:, 0] / np.maximum(visits[:, 0], 1), -np.inf)
        best = means.reshape(len(state), self.copies, -1).mean(axis=1).argmax(axis=1)
        return np.eye(shape[2])[best]

    def descend(self, trials, visits, totals, children, new, streams):
        """Step down each tree by the UCB rule, and add the node `new`. Returns the edges taken."""
        rows, nodes, path = np.arange(len(trials)), np.zeros(len(trials), int), []
        own = streams.child(new).children(self.copies)
        while len(rows):
            tried = visits[rows, nodes]
            doubt = np.sqrt(np.log(1 + tried.sum(axis=1, keepdims=True)) / np.maximum(tried, 1))
            bounds = totals[rows, nodes] / np.maximum(tried, 1) + self.exploration * doubt
            bounds = np.where(tried > 0, bounds, np.inf)
            options = np.where(trials.state.action_mask[rows], bounds, -np.inf).argmax(axis=1)
            coins = self.base.consult(trials.state, own)  # For those that have left the tree
            coins[rows] = np.eye(coins.shape[1])[options]
            trials.step(coins)
            path.append(edge := (rows, nodes, options))
            known = children[edge] > 0
            children[edge] = np.where(known, children[edge], new)
            deeper = known & ~trials.ended[rows]
            rows, nodes = rows[deeper], children[edge][deeper]
        return path


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--task", default="Supply-v0", help="a task, or any other scenario")
    parser.add_argument("--replicates", type=int, default=20)
    args = parser.parse_args()
    study = compare(args.task, {"myopic": Myopic(), "search": TreeSearch()}, args.replicates)
    print(study.summary()[["efficiency", "efficiency_low", "efficiency_high"]].round(3))
