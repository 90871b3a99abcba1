import errno
import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from helpers import ROOT
from numba.core import event

from seqdesign_env.compiled import jit

SOURCES = {
    "toy_constants": """
import numpy as np
from typing import NamedTuple
SCALE, SHIFT, UNUSED = 2, 100, 7
TABLE = np.arange(2000)
class Pair(NamedTuple):
    first: int
    second: int
""",
    "toy_helpers": """
from seqdesign_env.compiled.jit import helper
from toy_constants import SCALE
@helper
def scaled(x):
    return SCALE * x
@helper
def unused(x):
    return x - 5
""",
    "toy_kernels": """
import toy_constants
from seqdesign_env.compiled.jit import kernel
from toy_helpers import scaled
@kernel
def total(pair):
    return scaled(pair.first) + toy_constants.SHIFT + toy_constants.TABLE[1000] + 10000
""",
}


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """A folder with a kernel that uses a helper, constants and a record type from other files."""
    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    yield tmp_path
    for name in SOURCES:
        del sys.modules[name]


@pytest.fixture
def cache():
    """Our own cache's module, with none of its messages given yet."""
    if not jit.TESTED:
        pytest.skip("with this version of Numba, kernels are kept in Numba's own cache")
    module = importlib.import_module("seqdesign_env.compiled.cache")
    module._tell.cache_clear()
    return module


@pytest.fixture(params=["private", "public"][not jit.TESTED :])
def either_compiler(request, monkeypatch):
    compiler = importlib.import_module(f"seqdesign_env.compiled.{request.param}")
    monkeypatch.setattr(jit, "_compiler", compiler)


def run(first=3):
    """The toy kernel's result after a new import, and whether it had to be compiled."""
    for name in SOURCES:
        sys.modules.pop(name, None)
    total = importlib.import_module("toy_kernels").total
    with event.install_recorder("numba:compile") as compiled:
        return total(sys.modules["toy_constants"].Pair(first, 4)), bool(compiled.buffer)


def edit(folder, old, new):
    (path,) = (path for path in folder.glob("*.py") if old in path.read_text())
    path.write_text(path.read_text().replace(old, new))


def test_a_kernel_is_compiled_again_after_just_those_edits_that_reach_it(toy, either_compiler):
    assert [run(), run()] == [(11106, True), (11106, False)]
    for old, new, expected in [
        ("100, 7", "100, 8", (11106, False)),
        ("x - 5", "x - 6", (11106, False)),
        ("def scaled(x):", "def scaled(x):  # A comment", (11106, False)),
        ("+ 10000", "+ 20000", (21106, True)),
        ("SCALE * x", "SCALE + x", (21105, True)),
        ("= 2, 100", "= 3, 100", (21106, True)),
        ("3, 100", "3, 200", (21206, True)),
        ("arange(2000)", "arange(2000); TABLE[1000] = 0", (20206, True)),
        ("first: int\n    second", "second: int\n    first", (20207, True)),
    ]:
        edit(toy, old, new)
        assert run() == expected, new


def test_an_edited_kernel_replaces_its_file(toy, cache):
    run()
    edit(toy, "@kernel", "# A comment\n@kernel")
    assert run() == (11106, False)
    edit(toy, "+ 10000", "+ 20000")
    run()
    assert len(list(toy.glob("__pycache__/*"))) == 1


def test_another_version_of_numba_compiles_again(toy, either_compiler, monkeypatch):
    run()
    monkeypatch.setattr(numba, "__version__", "0.99.0")
    assert [run(), run()] == [(11106, True), (11106, False)]


def test_files_that_were_cut_short_stop_no_run(toy, either_compiler):
    run()
    for path in toy.glob("__pycache__/*"):
        path.write_bytes(path.read_bytes()[:40])
    assert run() == (11106, True)


def test_a_failed_write_is_reported_and_leaves_no_stale_code(toy, cache, monkeypatch, capsys):
    def full(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    run()
    edit(toy, "+ 10000", "+ 20000")
    monkeypatch.setattr(Path, "write_bytes", full)
    assert [run(), run()] == [(21106, True), (21106, True)]
    assert "could not be cached (No space left on device)" in capsys.readouterr().err
    assert not list(toy.glob("__pycache__/*.tmp"))


def test_a_damaged_file_or_one_for_other_types_is_passed_over(toy, cache):
    run()
    (for_whole,) = toy.glob("__pycache__/*")
    run(0.25)
    (for_float,) = set(toy.glob("__pycache__/*")) - {for_whole}
    content = for_float.read_bytes()
    for wrong in (for_whole.read_bytes(), content[:500] + bytes(1000) + content[1500:], b""):
        for_float.write_bytes(wrong)
        assert [run(0.25), run(0.25)] == [(11100.5, True), (11100.5, False)]


def test_a_cache_that_cannot_be_written_is_read_and_not_promised(toy, cache, monkeypatch, capsys):
    run()
    assert "later runs load them" in capsys.readouterr().err
    monkeypatch.setattr(cache, "_writable", lambda folder: False)
    assert (run(), capsys.readouterr().err) == ((11106, False), "")
    assert run(0.25) == (11100.5, True)
    assert "as every run must" in capsys.readouterr().err


def test_a_chosen_folder_is_used_alone(toy, either_compiler, monkeypatch):
    run()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(toy / "chosen"))
    assert [run(), run()] == [(11106, True), (11106, False)]
    assert list(toy.glob("chosen/*/*.nbc"))


def python(script, folder=ROOT, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    options = {"cwd": folder, "env": environment, "capture_output": True, "text": True}
    return subprocess.run([sys.executable, "-B", "-c", script], check=False, **options)


@pytest.mark.slow
def test_the_package_follows_edits_to_its_compiler_and_needs_no_cache_folder(tmp_path, cache):
    def run_kernel(**variables):
        script = "from seqdesign_env.common.streams import Streams\n"
        done = python(
            script + "print(Streams.of_replicates(0, 0, 1).uniform())", tmp_path, **variables
        )
        assert done.returncode == 0
        return done.stdout, done.stderr.count("compiling kernels")

    package = tmp_path / "seqdesign_env"
    shutil.copytree(ROOT / "seqdesign_env", package, ignore=shutil.ignore_patterns("__pycache__"))
    blocker = package / "common" / "__pycache__"
    blocker.touch()  # A file blocks the folder even for root.
    number, notices = run_kernel(XDG_CACHE_HOME=str(blocker), HOME=str(blocker))
    assert notices == 1
    blocker.unlink()
    assert run_kernel() == (number, 1)
    for edited, notices in [("tables/workbooks.py", 0), ("compiled/lanes.py", 1)]:
        with (package / edited).open("a") as file:
            file.write("# edited\n")
        assert run_kernel() == (number, notices)


@pytest.mark.slow
def test_every_fingerprint_is_the_same_in_every_run():
    script = """
import gymnasium, planners
from seqdesign_env.compiled.fingerprint import COMPILED, fingerprint
gymnasium.make("SequentialTrial-v0"), [getattr(planners, name) for name in planners.__all__]
print(*sorted(f"{function.__name__} {fingerprint(function, ()).hex()}" for function in COMPILED))
"""
    first, second = (python(script, PYTHONHASHSEED=seed).stdout.split() for seed in "12")
    assert "back_up" in first
    assert first == second


@pytest.mark.slow
def test_an_untested_numba_gives_the_same_numbers_without_its_private_parts():
    script = """
import sys, numba
numba.__version__ = {!r}
import gymnasium, planners, seqdesign_env
env = gymnasium.make("seqdesign/Logistic-v0")
policy, (obs, _) = planners.Myopic(coin="paper").bind(env, 0), env.reset(seed=0)
for _ in range(30):
    decision = policy.decide(obs)
    obs, reward, *_ = env.step(decision.action)
    print(decision.values.tolist(), obs.tolist(), reward)
rules = dict(a=planners.Rollout(3), b=planners.BackwardInduction(2), c=planners.BalancedCoin())
print(planners.compare("paper-static", rules, 3).trials.to_dict())
print(any(f"seqdesign_env.compiled.{{name}}" in sys.modules for name in ("private", "cache")))
"""
    (*usual, private), (*other, still_private) = (
        python(script.format(version)).stdout.splitlines()
        for version in (numba.__version__, "0.99.0")
    )
    assert (private, still_private) == (str(jit.TESTED), "False")
    assert len(usual) == 31
    assert other == usual


@pytest.mark.slow
def test_turning_numba_off_is_refused_clearly():
    script = "import gymnasium, seqdesign_env; gymnasium.make('SequentialTrial-v0').reset()"
    assert (
        "NUMBA_DISABLE_JIT is set" in python(script, NUMBA_DISABLE_JIT="1").stderr.splitlines()[-1]
    )
