"""Each planner's type I error at α = 0.05 on 10,000 null trials, with and without interim looks."""

from planners import compare
from planners.core.catalogue import parse_planners
from seqdesign_env import load_scenario

PLANNERS = parse_planners(
    [
        *("random", "blocks:strata=true", "efron", "minimisation", "huhu", "walk", "atkinson"),
        *("myopic", "exchange", "backward", "rollout:trajectories=10", "optimal:price=0.0009"),
        *("caraee", "caraee:gamma=0"),
    ]
)
LOOKS = {"looks": [0.25, 0.5, 0.75]}
RULES = [{}, LOOKS | {"efficacy": "obrien-fleming"}, LOOKS | {"efficacy": "pocock"}]
SCENARIOS = [load_scenario(name).under_null() for name in ("paper-static", "linear-5")]

print("Each scenario with no looks, O'Brien–Fleming and Pocock. * marks an interval above 0.05.")
for name, planner in PLANNERS.items():
    cells = []
    for scenario in SCENARIOS:
        for rule in RULES:
            null = scenario.replace(stopping=rule, batch=5 if name == "exchange" else 1)
            study = compare(null, {name: planner}, 10_000, workers=-1, bound=False, curves=0)
            result = study.summary().iloc[0]
            cells.append(f"{result.power:.4f}{' *' if result.power_low > 0.05 else ''}")
    print("", name, *cells, "", sep=" | ", flush=True)
