"""Runs `seqdesign init` for the tests. The tables in `exports` are synthetic."""

import io
import shlex
import warnings
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

import pandas as pd
from helpers import ROOT
from typer.main import get_command

from planners import Random, compare
from planners.cli import app
from seqdesign_env import Scenario, load_scenario

EXPORTS = ROOT / "tests" / "exports"
CLEAN = pd.read_csv(EXPORTS / "space.txt", sep=" ")
_COMMAND = get_command(app)  # Built once, since that takes about as long as a run of `init`.


class Outcome(NamedTuple):
    scenario: Scenario
    said: str

    @property
    def covariates(self):
        return {item.name: item.levels for item in self.scenario.protocol.covariates}

    def power(self, **settings):
        study = compare(self.scenario.replace(**settings), {"r": Random()}, 200, bound=False)
        return study.trials.rejected.mean()


def command(words):
    said = io.StringIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with redirect_stdout(said), redirect_stderr(said):
            _COMMAND.main(shlex.split(words), standalone_mode=False)
    return said.getvalue() + "".join(f"{item.message}\n" for item in caught)


def init(table, flags="", out="trial.toml"):
    if isinstance(table, pd.DataFrame):
        table.to_csv(f"{out}.csv", index=False)
        table = f"{out}.csv"
    elif (EXPORTS / table).exists():
        table = shlex.quote(str(EXPORTS / table))
    said = command(f"init {table} {flags} --out {out}")
    return Outcome(load_scenario(out), said)
