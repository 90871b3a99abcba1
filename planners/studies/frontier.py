"""Precision against predictability, with each rule's setting swept."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from planners.atkinson import Atkinson
from planners.balanced_coin import BalancedCoin
from planners.balancing_walk import BalancingWalk
from planners.big_stick import BigStick
from planners.blocks import MAX_RANDOM_SIZE, PermutedBlocks
from planners.core.catalogue import parse_planner
from planners.core.coins import whole_parts
from planners.core.policy import Planner
from planners.efron import Efron
from planners.maximal import MAX_STATES, MaximalProcedure
from planners.minimisation import HuHu, Minimisation
from planners.myopic import Myopic
from planners.optimal_coin import OptimalCoin
from planners.pricing import radial
from planners.random import Random
from planners.rationing import Rationing
from planners.rollout import Rollout
from planners.studies.compare import compare
from planners.studies.storage.folder import MANIFEST, read_manifest
from planners.studies.study import Study
from planners.sufficient_balance import SufficientBalance
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.scenario import ScenarioLike, load_scenario

_ROLLOUT_WORK = 1e8  # Trajectories × n² × q²: about a tenth of a second for each trial


def frontier(scenario: ScenarioLike, replicates: int = 500, seed: int = 0, **options: Any) -> Study:
    """Compare every built-in rule at several settings, from nearly random to deterministic.

    `plots.frontier` draws the result, to show which rule is most precise at each guess rate.

    Args:
        scenario: The trial, in any form that `compare` takes.
        replicates: The number of simulated trials for each rule and setting.
        seed: Studies with different seeds share no trials.
        **options: Any other arguments of `compare`.

    Returns:
        A study whose planners are named "rule (setting)".

    Example:
        >>> from planners import frontier
        >>> from seqdesign_env import load_scenario
        >>> study = frontier(load_scenario("linear-5").replace(subjects=12), replicates=2)
        >>> "balanced coin (0.6)" in study.summary().index
        True
    """
    loaded = load_scenario(scenario)
    rules = _sweep(loaded.protocol)
    out = options.get("out")
    if out is not None and (Path(out) / MANIFEST).exists():
        described = read_manifest(Path(out))["planners"]
        stored = {planner["name"]: planner["text"] for planner in described}
        if "fair coin" in stored and all(stored.values()):  # It keeps the rules it began with.
            rules = {name: parse_planner(text) for name, text in stored.items()}
    return compare(loaded, rules, replicates, seed, **options)


def _sweep(protocol: TrialProtocol) -> dict[str, Planner]:
    """The rules that apply to this protocol, each at several settings, by name."""
    arms = len(protocol.arms)
    step = radial.steps(protocol).squared.mean()
    biases = [round(1 / arms + (1 - 1 / arms) * part, 2) for part in (0.1, 0.25, 0.5, 0.75, 1)]
    prices = [float(f"{price:.2g}") for price in step * np.geomspace(30, 0.01, 8)]
    rules: dict[str, Planner] = {f"optimal coin ({x:g})": OptimalCoin(x) for x in prices}
    if protocol.family.weights_vary:
        rules |= {f"posterior coin ({x:g})": OptimalCoin(x, posterior=True) for x in prices[:6]}
    plain = protocol.shares.max()
    rates = [round(plain + (1 - plain) * part, 3) for part in (0.04, 0.1, 0.2, 0.3, 0.5)]
    rules |= {f"balanced coin ({x:g})": BalancedCoin(float(x)) for x in rates if x > plain}
    rules |= {f"Atkinson ({x:g})": Atkinson(x) for x in (0.1, 0.3, 1, 3, 10)}
    rules |= {f"myopic ({p:g})": Myopic(p) for p in biases}
    work = protocol.subjects**2 * len(protocol.terms) ** 2
    rules |= {f"rollout ({m})": Rollout(m) for m in (1, 4, 16) if m * work <= _ROLLOUT_WORK}
    if protocol.limits:
        rules["rationing"] = Rationing()
    if protocol.covariates:
        rules |= {f"minimisation ({p:g})": Minimisation(p) for p in biases}
    rules |= {f"Hu and Hu ({p:g})": HuHu(p) for p in biases}
    rules |= {f"stratified Efron ({p:g})": Efron(p, strata=True) for p in biases}
    rules |= {f"stratified big stick ({b})": BigStick(b, True) for b in (6, 3, 2, 1)}
    with contextlib.suppress(ValueError):  # Blocks need a ratio of small whole numbers.
        rules |= _by_whole_rounds(protocol)
    if protocol.covariates and arms == 2:
        rules |= {f"sufficient balance ({p:g})": SufficientBalance(p) for p in (0.6, 0.7, 0.85, 1)}
    rules |= {f"balancing walk ({c:g})": BalancingWalk(threshold=c) for c in (32, 16, 8, 4)}
    return rules | {"fair coin": Random()}


def _by_whole_rounds(protocol: TrialProtocol) -> dict[str, Planner]:
    """The rules that work in whole rounds of the ratio: blocks and the maximal procedure."""
    parts = whole_parts(None, protocol)
    least = int(parts.sum())
    rules: dict[str, Planner] = {
        f"stratified blocks ({k * least})": PermutedBlocks(k * least, True)
        for k in (16, 8, 4, 2, 1)
    }
    for top in (8, 4, 3, 2):
        if (sizes := [k * least for k in range(1, top + 1)])[-1] <= MAX_RANDOM_SIZE:
            name = f"stratified random blocks ({least} to {sizes[-1]})"
            rules[name] = PermutedBlocks(sizes, True)
    bounds = [b for b in (6, 3, 2, 1) if np.prod(b * parts / parts.min() + parts) <= MAX_STATES]
    return rules | {f"stratified maximal ({b})": MaximalProcedure(b, True) for b in bounds}
