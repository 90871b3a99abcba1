"""Type I error at α = 0.05: under interim looks, under biased recruitment, and a wrong model."""

import argparse
import warnings

from planners import compare
from planners.core.catalogue import parse_planners
from seqdesign_env import load_scenario

MAIN = ("random", "blocks:strata=true", "minimisation", "balanced", "atkinson", "myopic")


def chosen(texts):
    """The planners by name: all of them, or those that --only picks."""
    return parse_planners(text for text in texts if text.startswith(args.only)).items()


def results(scenario, planner, replicates, **options):
    study = compare(scenario, {"x": planner}, replicates, workers=args.workers, curves=0, **options)
    return study.summary().iloc[0]


def rate(result):
    return f"{result.power:.4f}{' *' if result.power_low > 0.05 else ''}"


def looks():
    """Each scenario with no looks, O'Brien–Fleming and Pocock."""
    times = {"looks": [0.25, 0.5, 0.75]}
    rules = [{}, times | {"efficacy": "obrien-fleming"}, times | {"efficacy": "pocock"}]
    slow = ("backward:horizon=1", "rollout:trajectories=2", "optimal:price=0.0009", "thompson")
    others = ("efron", "huhu", "walk", "exchange", "caraee", "caraee:gamma=0", *slow)
    for name, planner in chosen([*MAIN, *others]):
        cells = []
        for scenario in map(load_scenario, ("paper-static", "linear-5")):
            for rule in rules:
                null = scenario.under_null().replace(
                    stopping=rule, batch=1 + 4 * (name == "exchange")
                )
                cells.append(
                    rate(results(null, planner, 2500 if name in slow else 10_000, bound=False))
                )
        print("", f"`{name}`", *cells, "", sep=" | ", flush=True)


def recruitment():
    """Loss, guess rate, certain share; type I error with selection bias 0.1, 0.25, and a trend."""
    scenario = load_scenario("linear-5").under_null().replace(analysis={"estimate_sigma": True})
    truth = scenario.to_dict()["truth"]
    texts = [
        *("random", "blocks:size=4", "blocks:size=[2,4,6]", "bigstick:bound=3", "maximal:bound=3"),
        *(
            "minimisation",
            "sufficient",
            "atkinson",
            "myopic",
            "optimal:price=7e-5",
            "optimal:price=0.001",
        ),
        *("balanced", "balanced:max_probability=0.8"),
        *("optimal:price=7e-5,max_probability=0.8", "optimal:price=0.001,max_probability=0.7"),
    ]
    for name, planner in chosen(texts):
        plain = results(scenario, planner, 2000)
        cells = [f"{plain.loss:.2f}", f"{plain.guess_rate:.3f}", f"{plain.certain_share:.2f}"]
        for fault in ({"selection_bias": 0.1}, {"selection_bias": 0.25}, {"trend": 2}):
            biased = scenario.replace(truth=truth | fault)
            cells.append(f"{results(biased, planner, 10_000, bound=False).power:.3f}")
        print("", f"`{name}`", *cells, "", sep=" | ", flush=True)


def wrong_model():
    """For each analysis of a risk difference: the type I error; then the bias and the coverage."""
    sign = {"type": "binary", "levels": [-1, 1]}
    base = {"subjects": 300, "coding": "indicator", "covariates": {"u": sign, "v": sign}}
    right = {"intercept": -1, "u": 1, "v": 0.5, "treatment": 1}
    cases = [(right | {"u:v": 0.8, "u:treatment": -0.5}, {}), (right, {"terms": []})]
    warnings.filterwarnings("ignore", ".*allocates by the covariates")
    for name, planner in chosen([*MAIN, "optimal:price=3e-5,max_states=0", "caraee"]):
        cells = []
        for truth, analysis in cases:
            settings = {
                "truth": {"coefficients": truth},
                "analysis": analysis | {"estimand": "difference"},
            }
            x = results(base | settings, planner, 4000, bound=False, null=True)
            cells += [f"{x.type_i_error:.3f}", f"{x.bias:.4f}", f"{x.coverage:.3f}"]
        print("", f"`{name}`", *cells, "", sep=" | ", flush=True)


TABLES = {table.__name__: table for table in (looks, recruitment, wrong_model)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("table", choices=TABLES)
parser.add_argument("--only", default="", metavar="NAME", help="run only this planner's rows")
parser.add_argument("--workers", type=int, default=-1)
args = parser.parse_args()
table = TABLES[args.table]
print(table.__doc__)
table()
