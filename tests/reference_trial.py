"""The trial in `reference/outcomes.csv`, with R's fits of it."""

import pandas as pd
from helpers import CONTINUOUS, ROOT, reference

from seqdesign_env import load_scenario
from seqdesign_env.trial.replay import state_of

DATA = pd.read_csv(ROOT / "tests" / "reference" / "outcomes.csv")
R = reference("outcomes")


def trial(response, **settings):
    covariates = {"z": CONTINUOUS, "s": {"type": "binary"}}
    base = {"subjects": len(DATA), "covariates": covariates, "coding": "indicator"}
    return load_scenario(base | {"response": response} | settings)


def analysis(scenario, data, column, **events):
    protocol = scenario.protocol
    obs = protocol.observe(data[["z", "s"]], data.a, data[column], **events)
    return state_of(protocol, obs).analysis()
