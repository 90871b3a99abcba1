import os
import shutil
import subprocess
import sys

import numpy as np
import scipy.stats
from helpers import ROOT

from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import kernel
from seqdesign_env.streams import Streams


@kernel
def exponentials(values, out):
    pack = lanes.vector(1)
    for first in range(0, len(values), lanes.WIDTH):
        lanes.load(pack, values, first, 1)
        pack[0] = lanes.exp(pack[0])
        lanes.store(out, pack, first)


def test_exp_is_accurate_to_the_last_places():
    x = np.concatenate([np.linspace(-700, 700, 20_001), np.linspace(-2, 2, 20_002)])
    out = np.empty_like(x)
    exponentials(x, out)
    assert np.all(np.abs(out - np.exp(x)) <= 2 * np.spacing(np.exp(x)))


def test_streams_are_uniform_and_unrelated():
    streams = Streams.of_replicates(0, 0, 500)
    first, second = streams.child(0).uniform(200), streams.child(1).uniform(200)
    assert scipy.stats.kstest(first.ravel(), "uniform").pvalue > 0.001
    for a, b in [(first, second), (first[1:], first[:-1]), (first[:, 1:], first[:, :-1])]:
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 4 / np.sqrt(a.size)


def test_a_stream_does_not_depend_on_its_batch_or_on_what_was_read():
    whole = Streams.of_replicates(2**70, 0, 9).uniform(10)
    assert np.array_equal(Streams.of_replicates(2**70, 4, 6).uniform(3, start=7), whole[4:6, 7:])


def test_kernels_announce_compiling_follow_edits_and_need_no_cache_folder(tmp_path):
    copy = tmp_path / "seqdesign_env"
    shutil.copytree(ROOT / "seqdesign_env", copy, ignore=shutil.ignore_patterns("__pycache__"))
    script = (
        "from seqdesign_env.streams import Streams as S; print(S.of_replicates(0, 0, 1).uniform())"
    )

    def run(**variables):
        environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
        options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True}
        done = subprocess.run([sys.executable, "-B", "-c", script], check=True, **options)
        return done.stdout, done.stderr.count("compiling kernels")

    (copy / "__pycache__").touch()  # A file blocks the folder even for root.
    number, notices = run(XDG_CACHE_HOME=str(copy / "__pycache__"), HOME=str(copy / "__pycache__"))
    assert notices == 1
    (copy / "__pycache__").unlink()
    assert [run(), run()] == [(number, 1), (number, 0)]
    with (copy / "compiled" / "lanes.py").open("a") as helper_file:
        helper_file.write("# edited\n")
    assert run() == (number, 1)
