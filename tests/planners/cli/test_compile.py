import os
import re
import subprocess
import sys
from concurrent import futures

import pytest
from helpers import ROOT, run

from planners.cli import compile

ORDINARY_USE = """
import itertools, warnings
import gymnasium, planners, seqdesign_env
from helpers import ZOO, episode, planners_for
from numba.core import event
from planners.core.catalogue import parse_planner
from seqdesign_env.episodes.tasks import SUITE

warnings.simplefilter("ignore")
with event.install_recorder("numba:compile") as compiled:
    for k, scenario in enumerate(ZOO.values()):
        rules = dict(itertools.islice(planners_for(scenario).items(), k % 4, None, 4))
        rules["imagining"] = planners.Rollout(2, base=planners.Random(), responses=True)
        planners.compare(scenario, rules, 2).curves
        episode(scenario, planners.Myopic(), observation="summary", reward="loss", dense=True)
    for name, task in SUITE.items():
        planners.score(parse_planner(task.reference), [name], replicates=2)
        envs = gymnasium.make_vec(name, 2)
        envs.step(planners.Myopic().bind(envs)(envs.reset()[0]))
print(sorted({x.data["dispatcher"].py_func.__name__ for _, x in compiled.buffer}))
"""


@pytest.mark.slow
def test_after_compile_every_kernel_is_cached_and_ordinary_use_compiles_none(tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = run("compile", env=variables)
    assert (done.returncode, done.stderr) == (0, "")
    sources = (path for top in ("seqdesign_env", "planners") for path in (ROOT / top).rglob("*.py"))
    for path in sources:
        for name in re.findall(r"@kernel\ndef (\w+)", path.read_text("utf-8")):
            found = list(tmp_path.rglob(f"{path.stem}.{name}*.nbc"))
            assert found, f"no job of `seqdesign compile` runs {name}, in {path.name}"
    command = [sys.executable, "-c", ORDINARY_USE]
    assert subprocess.check_output(command, cwd=ROOT / "tests", env=variables, text=True) == "[]\n"


def test_compile_fails_if_what_it_compiled_was_not_kept(monkeypatch):
    monkeypatch.setattr(futures, "ProcessPoolExecutor", lambda *_: futures.ThreadPoolExecutor(1))
    monkeypatch.setattr(compile, "_run", lambda *job: True)  # Every run has to compile.
    with pytest.raises(RuntimeError, match="could not be kept; set NUMBA_CACHE_DIR"):
        compile.compile()
