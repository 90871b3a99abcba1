import base64
import csv
import html.parser
import io
import re
import shlex
import xml.etree.ElementTree as ET

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from helpers import CONTINUOUS, ENV, NORMAL, ZOO, assert_same_study, paper, small
from matplotlib.figure import Figure
from typer.testing import CliRunner

from planners import Minimisation, Myopic, Random, compare, load_study, plots, sample_size
from planners.cli import app
from planners.reporting import choice, tables
from planners.studies import statistics

HOSTILE = ["<script>alert(1)</script>", "=HYPERLINK(1)", "_$\\frac{a$ [bold]\x1b[31m"]


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def page(study, folder):
    return Page(study.report(folder / "report.html").read_text("utf-8"))


def test_the_page_says_which_rules_are_beaten_and_gives_a_command_that_repeats_it(tmp_path):
    rules = {"a": Myopic(0.9), "coin": Random(), "lopsided": Random([1, 9]), "b": Myopic(0.9)}
    study = compare("paper-static", rules, 40, 3, null=True)
    answer = choice.which_rule(study)
    assert list(answer.index) == ["coin", "a", "b", "lopsided"]
    assert list(answer[choice.BEATEN]) == ["", "", "", "coin"]
    report = page(study, tmp_path)
    assert report.text.index("Which rule?") < report.text.index("true effect")
    assert [link.split(",")[0] for link in report.links] == ["data:image/svg+xml;base64"] * 4
    words = shlex.split(re.search(r"seqdesign (compare.*)", report.text)[1])
    assert CliRunner().invoke(app, [*words, "--out", str(tmp_path / "again")]).exit_code == 0
    assert_same_study(load_study(tmp_path / "again"), study)


def test_the_pictures_of_differences_end_at_the_studys_own_figures():
    study = compare(small(), {"myopic": Myopic(), "coin": Random()}, 30)
    paired = study.ratios().loc["coin"]
    loss, ratio = (plot(study).axes[0].lines[1] for plot in (plots.loss, plots.psi_ratio))
    assert loss.get_ydata()[-1] == pytest.approx(study.summary().loss["coin"], rel=1e-3)
    assert ratio.get_ydata()[-1] == pytest.approx(paired.psi_ratio)
    point = plots.paired(study).axes[0].containers[1].lines[0]
    assert point.get_xdata()[0] == pytest.approx(paired.loss_difference)


def test_users_names_stay_text(tmp_path):
    covariates = {HOSTILE[0]: {"type": "binary"}}
    scenario = small(name=HOSTILE[2], arms=HOSTILE, covariates=covariates, truth={})
    study = compare(scenario, dict.fromkeys(HOSTILE, Random()), 3)
    report = page(study, tmp_path)
    assert "script" not in report.tags | Page(study._repr_html_()).tags
    assert HOSTILE[0] in report.text
    drawn = "".join(ET.fromstring(base64.b64decode(report.links[0].split(",")[1])).itertext())
    assert "_$\\frac{a$ [bold]\\x1b[31m" in drawn
    assert "\x1b" not in repr(study)
    study.to_csv(tmp_path / "trials.csv")
    with (tmp_path / "trials.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [row["planner"] for row in csv.DictReader(file)][::3] == [
            HOSTILE[0],
            "'=HYPERLINK(1)",
            HOSTILE[2],
        ]


def test_a_bare_study_of_an_agent_still_has_a_page_and_it_holds_no_patients(tmp_path):
    study = compare(
        ZOO["replayed"], {"mine": lambda obs: obs["subject"] % 2}, 1, bound=False, curves=0
    )
    text = page(study, tmp_path).text
    assert "written in Python" in text
    assert str(ZOO["replayed"]["cohort"]["data"]["age"][0]) not in text


def test_the_efficiency_curve_ends_at_the_studys_own_figure():
    study = compare(ZOO["lag and dropout"], {"myopic": Myopic()}, 9)
    figure = plots.efficiency(study)
    assert isinstance(figure, Figure)
    assert figure.axes[0].lines[0].get_ydata()[-1] == pytest.approx(
        study.trials.efficiency.median()
    )


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_printing_works_in_a_code_page_without_psi(encoding, monkeypatch):
    study = compare(small(), {"γ": Myopic()}, 3)
    env = gym.make(ENV, render_mode="ansi")
    env.reset(seed=0)
    monkeypatch.setattr("sys.stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    print(study, env.render(), flush=True)
    assert stream.buffer.getvalue().count(b"Psi") == 2


def test_the_efficiency_curve_holds_when_psi_is_outside_the_doubles():
    covariates = {f"z{k}": CONTINUOUS for k in range(12)}
    response = NORMAL | {"sigma": 1e-15}
    study = compare(
        small(subjects=40, covariates=covariates, truth={}, criterion="D", response=response),
        {"m": Myopic()},
        3,
    )
    assert study.trials.log_psi.max() < -700
    drawn = plots.efficiency(study).axes[0].lines[0].get_ydata()
    assert drawn[-1] == pytest.approx(study.trials.efficiency.median())


def test_the_notes_give_the_whole_effect_and_what_could_mislead(tmp_path):
    truth = {"coefficients": {"treatment": 0.5}}
    normal = paper(response=NORMAL | {"good": "high"}, truth=truth, initial=0)
    notes = " ".join(compare(normal, {"r": Random()}, 5).notes())
    assert "treated against control is a difference in means of 1 " in notes
    assert "a high response (response.good), so treated is the better arm" in notes
    assert "half the difference" in notes
    assert "initial design" not in notes
    assert "separated" not in notes
    sizes = sample_size(normal.replace(coding="indicator"), {"r": Random()}, replicates=50)
    assert "a difference in means of 0.5 " in sizes.attrs["notes"][0]
    assert "half" not in sizes.attrs["notes"][1]

    study = compare(small(), {"r": Random()}, 50)
    text = page(study, tmp_path).text
    assert f"{study.trials.separated.mean():.0%} under r" in text
    assert "starts from an optimised initial design of 4 subjects" in text


@pytest.mark.parametrize(
    ("hits", "trials", "shown"),
    [(20, 20, "1.00 (0.84 to 1)"), (0, 200, "0.000 (0 to 0.019)"), (50, 100, "0.50 ± 0.10")],
)
def test_a_lopsided_interval_is_written_out(hits, trials, shown):
    row = statistics.as_row({"power": statistics.proportion(np.arange(trials) < hits)})
    assert tables.formatted(pd.DataFrame([row]), ["power"]).power.item() == shown


def test_a_missed_ratio_is_said():
    sites = {"site": {"type": "categorical", "levels": list(range(30))}}
    scenario = paper(subjects=60, initial=0, covariates=sites, truth={}, response=NORMAL)
    rules = {"few": Minimisation(ratio=[1, 3]), "coin": Random(ratio=[1, 3])}
    (missed,) = (x for x in compare(scenario, rules, 200, bound=False).notes() if "ratio" in x)
    assert re.match(r"few misses its ratio: the arms get (19|20)\..* not 15.0 : 45.0", missed)
