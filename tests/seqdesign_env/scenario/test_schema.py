"""The format's JSON Schema, and the forms in which a scenario can be given."""

import json
import tomllib

import gymnasium as gym
import jsonschema
import pytest
from helpers import ENV, ROOT, ZOO, patients
from typer.testing import CliRunner

import planners
import seqdesign_env
from planners.cli import app
from seqdesign_env import load_scenario

SCHEMA = json.loads(CliRunner().invoke(app, "schema").output)
VALIDATOR = jsonschema.Draft202012Validator(SCHEMA)


def test_every_key_is_described():
    VALIDATOR.check_schema(SCHEMA)
    keys = [
        x for section in (SCHEMA, *SCHEMA["$defs"].values()) for x in section["properties"].items()
    ]
    assert len(keys) > 70
    assert [name for name, key in keys if len(key["description"]) < 20] == []


def test_scenarios_that_load_fit_the_schema():
    files = [*ROOT.glob("seqdesign_env/**/*.toml"), *ROOT.glob("tests/stored/*.toml")]
    short = {"subjects": 9, "response": "normal", "criterion": "D", "table": {"missing": [-9]}}
    assert load_scenario(short).protocol.family.name == "normal"
    for settings in (short, *ZOO.values(), *(tomllib.loads(x.read_text("utf-8")) for x in files)):
        VALIDATOR.validate(settings)


@pytest.mark.parametrize(
    "fault", [{"subject": 9}, {"subjects": 0}, {"analysis": {"alpha": 0}}, {"response": "gauss"}]
)
def test_the_schema_refuses_what_loading_does(fault):
    assert not VALIDATOR.is_valid({"subjects": 9} | fault)


def test_a_task_or_an_environment_stands_for_its_scenario():
    task = "seqdesign/Small-v0"
    protocol = gym.make(task).unwrapped.protocol
    vectors = (gym.make_vec(task, 2, mode) for mode in ("sync", "vector_entry_point"))
    for source in (task, "Small-v0", f"seqdesign_env:{task}", gym.make(task), *vectors):
        assert load_scenario(source).protocol == protocol
    assert load_scenario(ENV).protocol == load_scenario("paper-static").protocol
    with pytest.raises(ValueError, match="Did you mean 'seqdesign/Small-v0'"):
        load_scenario("seqdesign/Smal-v0")
    with pytest.raises(ValueError, match="or a trial environment"):
        load_scenario(gym.make("CartPole-v1"))


def test_a_table_in_place_of_a_scenario_is_sent_to_init(tmp_path):
    patients().to_csv(tmp_path / "patients.csv")
    with pytest.raises(ValueError, match="is a table.*seqdesign init .*patients.csv"):
        load_scenario(tmp_path / "patients.csv")


def test_the_version_is_the_projects():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert planners.__version__ == seqdesign_env.__version__ == version
    assert CliRunner().invoke(app, "--version").output == f"seqdesign {version}\n"
