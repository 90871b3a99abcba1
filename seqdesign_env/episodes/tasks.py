"""The task suite: one small trial for each ability, with a frozen reference cost.

A task never changes. A new scenario, price or reference is a new version.
"""

import itertools
from typing import Any, NamedTuple

import gymnasium

_NORMAL = {"family": "normal"}
_SIGN = {"type": "binary", "levels": [-1, 1]}


class Task(NamedTuple):
    """One task. A trial's cost is what `reward` measures, plus the prices that it pays.

    Attributes:
        ability: What the task tests, in a few words.
        scenario: The trial.
        reference: The planner that scores 1, as it is written on the command line.
        reference_cost: That planner's mean cost on the fixed scoring trials.
        guess_price: The environment's argument of that name.
        failure_price: The price of each avoidable failure.
        optimal_cost: The least expected cost, where that can be found exactly.
        observation: The form of observation.
        action: The kind of action.
        reward: "loss" or "extra_subjects".
    """

    ability: str
    scenario: dict[str, Any]
    reference: str
    reference_cost: float
    guess_price: float = 0.0
    failure_price: float = 0.0
    optimal_cost: float | None = None
    observation: str = "balance"
    action: str = "coin"
    reward: str = "loss"


def _continuous(count: int, effects: float = 1.0, **settings: Any) -> dict[str, Any]:
    """100 subjects with standard normal covariates, whose effects on η have this SD together."""
    names = [f"z{k + 1}" for k in range(count)]
    slopes = dict.fromkeys(names, effects / count**0.5)
    return {
        "subjects": 100,
        "covariates": {name: {"type": "continuous"} for name in names},
        "truth": {"spread": {"intercept": 0.5, **slopes, "treatment": 1.0}},
    } | settings


def _binary(subjects: int, probability: Any = 0.5, **settings: Any) -> dict[str, Any]:
    """One covariate of ±1, which is +1 with this probability."""
    return {
        "subjects": subjects,
        "covariates": {"z": _SIGN | {"probability": probability}},
        "truth": {"spread": {"intercept": 0.5, "z": 1.0, "treatment": 1.0}},
    } | settings


def _curved(count: int) -> dict[str, Any]:
    """Its truth adds every square and product of the covariates, with an SD of 1 together."""
    scenario = _continuous(count, response=_NORMAL)
    pairs = list(itertools.combinations_with_replacement(scenario["covariates"], 2))
    for first, second in pairs:
        variance = 2 if first == second else 1  # Of a square or a product of standard normals
        scenario["truth"]["spread"][f"{first}:{second}"] = (variance * len(pairs)) ** -0.5
    return scenario


def _interacting(names: list[str], **settings: Any) -> dict[str, Any]:
    """A normal response, and standard normal covariates that may each change the arms' effect."""
    terms = [*names, "treatment", *(f"{name}:treatment" for name in names)]
    return {
        "covariates": {name: {"type": "continuous"} for name in names},
        "terms": terms,
        "response": _NORMAL,
        "truth": {"spread": {"intercept": 0.5} | dict.fromkeys(terms, 0.5)},
    } | settings


SUITE = {
    "seqdesign/Paper-v0": Task(
        "the paper's trial",
        _binary(100, initial=10),
        reference="optimal:price=0,posterior=true",
        reference_cost=0.74613,
    ),
    "seqdesign/Balance-v0": Task(
        "balancing under a price",
        _continuous(5, response=_NORMAL),
        reference="optimal:price=0.00045",
        reference_cost=0.67247,
        guess_price=0.04,
    ),
    "seqdesign/ManyCovariates-v0": Task(
        "many covariates",
        _continuous(30, response=_NORMAL),
        reference="optimal:price=0.003",
        reference_cost=15.46599,
        guess_price=0.4,
    ),
    "seqdesign/Logistic-v0": Task(
        "learning a logistic truth",
        _continuous(5),
        reference="myopic:posterior=true",
        reference_cost=2.64593,
    ),
    "seqdesign/Drift-v0": Task(
        "a drifting population",
        _binary(40, {"first": 0.02, "last": 0.98}, response=_NORMAL),
        reference="optimal:price=0.00375",
        reference_cost=0.54927,
        guess_price=0.15,
        optimal_cost=0.54728,
    ),
    "seqdesign/UncertainEnd-v0": Task(
        "an uncertain end",
        _continuous(5, response=_NORMAL, shortfall=0.5),
        reference="optimal:price=0.0005",
        reference_cost=1.07407,
        guess_price=0.06,
    ),
    "seqdesign/Delay-v0": Task(
        "delay and batches",
        _continuous(3, delay={"lag": 20}, batch=5),
        reference="myopic:posterior=true",
        reference_cost=2.27336,
    ),
    "seqdesign/ThreeArms-v0": Task(
        "several arms",
        _continuous(3, response=_NORMAL, arms=["control", "low", "high"])
        | {
            "truth": {
                "spread": dict.fromkeys(
                    ["z1", "z2", "z3", "treatment[low]", "treatment[high]"], 1.0
                )
            }
        },
        reference="optimal:price=0.0007",
        reference_cost=0.5831,
        guess_price=0.04,
    ),
    "seqdesign/Ethics-v0": Task(
        "sparing patients",
        _continuous(2),
        reference="caraee:gamma=1.3",
        reference_cost=29.25908,
        failure_price=2.0,
    ),
    "seqdesign/Small-v0": Task(
        "planning to the last subject",
        _binary(20, response=_NORMAL),
        reference="optimal:price=0.015,max_states=100000",
        reference_cost=0.8075,
        guess_price=0.3,
        optimal_cost=0.79559,
    ),
}
SUITE["seqdesign/ThreeArms-v1"] = SUITE["seqdesign/ThreeArms-v0"]._replace(action="subset")
SUITE["seqdesign/Curved-v0"] = Task(
    "learning which bends to balance",
    _curved(5),
    reference="balanced:guess_rate=0.8",
    reference_cost=26.2067,
    guess_price=0.2,
    observation="prognosis",
    reward="extra_subjects",
)
SUITE["seqdesign/Prognosis-v0"] = Task(
    "learning which covariates matter",
    _continuous(20, response=_NORMAL, analysis={"terms": ["treatment"]}),
    reference="balanced:guess_rate=0.75",
    reference_cost=15.15365,
    guess_price=0.2,
    observation="prognosis",
    reward="extra_subjects",
)
_SCARCE: dict[str, Any] = {"reference": "rationing", "observation": "design"}
SUITE["seqdesign/Supply-v0"] = Task(
    "rationing a treatment",
    _interacting(["z"], subjects=100, supply={"treated": 20}),
    reference_cost=0.25965,
    **_SCARCE,
)
SUITE["seqdesign/Screening-v0"] = Task(
    "choosing whom to enrol",
    _interacting(["z1", "z2"], subjects=60, screened=300),
    reference_cost=1.04101,
    **_SCARCE,
)
SUITE["seqdesign/Enrichment-v0"] = Task(
    "learning whom to enrol",
    _continuous(3, initial=10, screened=400)
    | {
        "truth": {
            "coefficients": {"intercept": -2.5},
            "spread": {"z1": 0.8, "z2": 0.8, "z3": 0.8, "treatment": 0.25},
        }
    },
    reference_cost=14.763,
    **_SCARCE,
)
TASKS = tuple(SUITE)
"""The IDs of the task suite, for `gymnasium.make` and `planners.score`."""


def scenario_of(task: str) -> dict[str, Any]:
    """The scenario of the task with this ID, named after it. It believes its truth's law."""
    scenario = SUITE[task].scenario
    return {"name": task} | scenario | {"belief": scenario["truth"]}


def register(**entry_points: Any) -> None:
    """Make every task known to Gymnasium. An episode's rewards sum to minus its cost."""
    for name, task in SUITE.items():
        prices = {"guess_price": task.guess_price, "failure_price": task.failure_price}
        form = {"observation": task.observation, "action": task.action}
        reward = {"reward": task.reward, "dense": True, "failures": "avoidable"}
        settings = {"scenario": scenario_of(name), **form, **reward, **prices}
        gymnasium.register(name, kwargs=settings, **entry_points)
