"""The optimal coin beside Atkinson's rule, on trials that its calibration did not see.

The indomethacin row needs the table that examples/indomethacin.py exports.
"""

from pathlib import Path

from planners import Atkinson, Myopic, OptimalCoin, compare
from planners.reporting.tables import with_error
from seqdesign_env import load_scenario

INDOMETHACIN = Path(__file__).parents[1] / "examples" / "indomethacin.toml"


def row(title, scenario, *rules):
    """Each rule's loss at its guess rate, and the last one's paired gain on the one before."""
    named = {str(k): rule for k, rule in enumerate(rules)}
    study = compare(scenario, named, 2000, seed=1, workers=-1, curves=0)
    gap = study.ratios(str(len(rules) - 2)).iloc[-1]
    cells = [f"{x.loss:.2f} at {x.guess_rate:.3f}" for x in study.summary().itertuples()]
    difference = with_error(gap.loss_difference, gap.loss_difference_high - gap.loss_difference)
    stopped = study.trials["stop"].eq("efficacy").mean()
    notes = [f"price {rule.price:.2g}" for rule in rules if isinstance(rule, OptimalCoin)]
    print("", title, *cells, difference, *notes, f"{stopped:.0%} stop", sep=" | ", flush=True)


def calibrated(title, scenario, rate, cap=1.0):
    planner = OptimalCoin.calibrate(scenario, rate, cap, seed=0)
    row(f"{title} | {rate}", scenario, Atkinson(), planner)
    return planner


def every_covariate(**law):
    return {f"z{k}": law for k in range(1, 6)}


paper, five, logistic = map(load_scenario, ("paper-static", "linear-5", "logistic-5"))
print("Atkinson, and the coin:")
static = calibrated("paper-static", paper, 0.61)
calibrated("paper-dynamic", "paper-dynamic", 0.61)
calibrated("paper-static, at most 0.8", paper, 0.64, 0.8)
linear = calibrated("linear-5", five, 0.65)
calibrated("linear-30", "linear-30", 0.80)
calibrated("linear-5, shortfall 0.5", five.replace(shortfall=0.5), 0.685)
looks = {"looks": [0.5, 0.75], "efficacy": "pocock"}
halved = five.replace(stopping=looks, truth={"coefficients": {"treatment": 0.24}})
calibrated("linear-5, two looks", halved, 0.675)

print("Where its assumptions fail, at the same prices:")
drifting = {"covariates": {"z": {"probability": {"first": 0.01, "last": 1}}}}
shifted = every_covariate(parameters={"loc": 2, "scale": 0.5})
skewed = {"distribution": "lognorm", "parameters": {"s": 1.5}}
unforeseen = paper.replace(truth=paper.to_dict()["truth"] | drifting)
row("paper-static assumed, paper-dynamic true", unforeseen, Atkinson(), static)
for title, settings in {
    "the true law is N(2, 0.5²)": {"truth": {"covariates": shifted}},
    "log-normal and assumed so": {"covariates": every_covariate(type="continuous", **skewed)},
    "log-normal but assumed normal": {"truth": {"covariates": every_covariate(**skewed)}},
}.items():
    row(f"linear-5, {title}", five.replace(**settings), Atkinson(), linear)
certain = five.replace(stopping={"looks": [0.5], "efficacy": "pocock"})
unplanned = OptimalCoin(linear.price, stop_chance=0)
row("linear-5, an unplanned stop at 50", certain, Atkinson(), unplanned)

print("At the estimate, and averaged over it:")
coins = [OptimalCoin.calibrate(logistic, 0.67, posterior=flag) for flag in (False, True)]
slopes = {f"z{k}": 5**-0.5 for k in range(1, 6)}
for title, truth in {
    "logistic-5": slopes | {"treatment": 1},
    "rare events": slopes | {"treatment": 0.5, "intercept": -2.5},
    "strong covariates": dict.fromkeys(slopes, 1.2) | {"treatment": 1},
    "no effect": slopes,
}.items():
    scenario = logistic.replace(truth={"coefficients": truth})
    row(f"{title}, myopic", scenario, Myopic(), Myopic(posterior=True))
    row(f"{title}, coin", scenario, Atkinson(), *coins)
if INDOMETHACIN.with_suffix(".csv").exists():
    cohort = load_scenario(INDOMETHACIN)
    coins = [OptimalCoin.calibrate(cohort, 0.59, posterior=flag) for flag in (False, True)]
    row("indomethacin, coin", cohort, Atkinson(), *coins)
else:
    print("Skipping the indomethacin cohort: run examples/indomethacin.py to export it")
