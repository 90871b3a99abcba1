"""The optimal coin beside Atkinson's rule, on trials that its calibration did not see.

The indomethacin row needs the table that examples/indomethacin.py exports.
"""

import time
from pathlib import Path

from planners import Atkinson, OptimalCoin, compare
from planners.reporting.tables import with_error
from seqdesign_env import load_scenario

INDOMETHACIN = Path(__file__).parents[1] / "examples" / "indomethacin.toml"


def row(title, scenario, planner, note=""):
    study = compare(
        scenario, {"atkinson": Atkinson(), "optimal": planner}, 2000, seed=1, workers=-1
    )
    gap = study.ratios().loc["optimal"]
    rules = [f"{x.loss:.2f} at {x.guess_rate:.3f}" for x in study.summary().itertuples()]
    difference = with_error(gap.loss_difference, gap.loss_difference_high - gap.loss_difference)
    print("", title, *rules, difference, note, sep=" | ", flush=True)


def calibrated(name, rate, cap=1.0):
    scenario, start = load_scenario(name), time.perf_counter()
    planner = OptimalCoin.calibrate(scenario, rate, cap, seed=0)
    note = f"price {planner.price:.2g}, found in {time.perf_counter() - start:.0f} s"
    row(f"{scenario.name}, cap {cap:g}", scenario, planner, note)
    return planner


def every_covariate(**law):
    return {f"z{k}": law for k in range(1, 6)}


compare("paper-static", {"warm-up": OptimalCoin(1e-3)}, 1)
print(" | scenario | Atkinson: loss at guess rate | optimal coin | paired difference in loss")
static = calibrated("paper-static", 0.61)
calibrated("paper-dynamic", 0.61)
calibrated("paper-static", 0.64, 0.8)
calibrated("paper-dynamic", 0.64, 0.8)
linear = calibrated("linear-5", 0.65)
calibrated("linear-30", 0.80)
calibrated("logistic-5", 0.67)
if INDOMETHACIN.with_suffix(".csv").exists():
    calibrated(INDOMETHACIN, 0.59)
else:
    print("Skipping the indomethacin cohort: its table has not been exported")

print("Where its assumptions fail, at the same prices:")
paper, five = load_scenario("paper-static"), load_scenario("linear-5")
drifting = {"covariates": {"z": {"probability": {"first": 0.01, "last": 1}}}}
row(
    "paper-static assumed, paper-dynamic true",
    paper.replace(truth=paper.to_dict()["truth"] | drifting),
    static,
)
shifted = every_covariate(parameters={"loc": 2, "scale": 0.5})
row("linear-5, the true law is N(2, 0.5²)", five.replace(truth={"covariates": shifted}), linear)
skewed = {"distribution": "lognorm", "parameters": {"s": 1.5}}
row(
    "linear-5, log-normal and assumed so",
    five.replace(covariates=every_covariate(type="continuous", **skewed)),
    linear,
)
row(
    "linear-5, log-normal but assumed normal",
    five.replace(truth={"covariates": every_covariate(**skewed)}),
    linear,
)
early = {"looks": [0.5], "efficacy": "pocock"}
row("linear-5, stopped at 50 of 100", five.replace(stopping=early), linear)
