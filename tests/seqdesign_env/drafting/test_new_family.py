"""`init` asks the families what they model, so it needs no edit when one is added."""

import subprocess
import sys

import pytest
from helpers import ROOT

from seqdesign_env.drafting.choices import Choices, Guesses
from seqdesign_env.drafting.draft import draft
from seqdesign_env.model.families import families
from seqdesign_env.tables.table import Reading
from seqdesign_env.tables.toml import parse_toml


@pytest.mark.parametrize(
    ("parent", "table"),
    [("normal", "space.txt"), ("logistic", "good.csv"), ("survival", "surv.csv")],
)
def test_a_new_family_is_drafted_like_its_kind_and_is_never_the_guess(parent, table, tmp_path):
    def drafted(family):
        path = ROOT / "tests" / "exports" / table
        return parse_toml(draft(path, tmp_path, Reading(), Guesses(Choices(family=family))))

    expected = drafted(None)
    new = type("New", (families()[parent],), {"name": "new"})
    families.cache_clear()
    try:
        assert drafted(None) == expected
        expected["response"]["family"] = "new"
        assert drafted("new") == expected
    finally:
        del new.name  # A class with no name of its own is no family.
        families.cache_clear()


@pytest.mark.slow
def test_a_new_file_among_the_families_is_accepted_by_the_command(tmp_path):
    """The scenario format lists the families when it is imported, so this needs a new process.

    In it, the working folder counts as a part of the families' own.
    """
    (tmp_path / "added.py").write_text(
        "from seqdesign_env.model.families.normal import Normal\n"
        "class Added(Normal):\n    name = 'added'\n"
    )
    program = (
        "import pkgutil; listed = pkgutil.iter_modules\n"
        "pkgutil.iter_modules = lambda path: listed(path.append('.') or path)\n"
        "import seqdesign_env.scenario.spec; pkgutil.iter_modules = listed\n"
        "from planners.cli import app; app()"
    )
    words = ["init", ROOT / "tests" / "exports" / "space.txt", "--family", "added"]
    subprocess.run([sys.executable, "-c", program, *words], cwd=tmp_path, check=True)
    assert parse_toml((tmp_path / "trial.toml").read_text("utf-8"))["response"]["family"] == "added"
