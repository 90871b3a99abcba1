"""A real scheduler and two worker processes, on loopback."""

import concurrent.futures
import os
import signal
import socket
import time

import pytest
from helpers import ZOO, assert_same_study, run

from planners import Myopic, PlannerError, Rollout, compare, load_study

pytestmark = [pytest.mark.extras, pytest.mark.filterwarnings("default")]


@pytest.fixture
def cluster():
    from distributed import LocalCluster

    settings = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as running:
        yield running


def test_results_are_identical_on_a_cluster(cluster, tmp_path):
    address = cluster.scheduler_address
    rules = {"rollout": Rollout(3), "mine": lambda obs: obs["subject"] % 2}
    own = {"treated": lambda state: state.treatments.mean(axis=1)}
    assert_same_study(
        *(compare(ZOO["looks"], rules, 50, scheduler=x, measures=own) for x in (address, None))
    )
    done = run(
        "compare", "linear-5", "-p", "myopic", "-n", 40, "--scheduler", address, "--out", tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert_same_study(load_study(tmp_path), compare("linear-5", {"myopic": Myopic()}, 40))
    with pytest.raises(PlannerError, match="'mine' failed in replicate 0 at subject 5"):
        compare(ZOO["binary"], {"mine": lambda obs: 1 / 0}, 2, scheduler=address)


def test_losing_a_worker_loses_nothing(cluster, tmp_path):
    arguments = "paper-static", {"rollout": Rollout(20)}, 600
    with concurrent.futures.ThreadPoolExecutor() as pool:
        running = pool.submit(
            compare, *arguments, scheduler=cluster.scheduler_address, out=tmp_path
        )
        while len(list(tmp_path.glob("trials/*"))) < 4 and not running.done():
            time.sleep(0.01)
        assert not running.done()
        os.kill(cluster.workers[0].pid, signal.SIGKILL)
        assert_same_study(running.result(), compare(*arguments, workers=2))


def test_a_scheduler_that_does_not_answer_is_named():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        done = run(
            "compare", "linear-5", "--scheduler", f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        )
    assert done.returncode == 1
    assert done.stderr.startswith("error: no Dask scheduler answers")


def assert_one_line(stderr, start):
    (line,) = stderr.splitlines()
    assert line.startswith(f"error: {start}")
    assert "finished chunks are kept" in line


def test_a_cluster_with_no_workers_is_named(cluster, tmp_path):
    cluster.scale(0)
    while cluster.scheduler.workers:
        time.sleep(0.05)
    address = cluster.scheduler_address
    done = run("compare", "linear-5", "--scheduler", address, "--worker-wait", 1, "--out", tmp_path)
    assert_one_line(done.stderr, f"the Dask scheduler at {address} has had no workers for 1 s")


def test_a_lost_scheduler_is_named(cluster, tmp_path):
    words = "compare", "paper-static", "-p", "rollout", "--scheduler", cluster.scheduler_address
    with concurrent.futures.ThreadPoolExecutor() as pool:
        running = pool.submit(run, *words, "--out", tmp_path)
        while not list(tmp_path.glob("trials/*")) and not running.done():
            time.sleep(0.01)
        cluster.sync(cluster.scheduler.close)
        assert_one_line(running.result().stderr, "lost the Dask scheduler")
    assert len(load_study(tmp_path, partial=True).trials)


def test_a_chunk_that_keeps_killing_workers_is_named(cluster, tmp_path):
    cluster.scheduler.allowed_failures = 0
    with pytest.raises(OSError, match="replicates 0 to 1 keep killing.*finished chunks are kept"):
        compare(
            ZOO["binary"],
            {"x": lambda obs: os._exit(1)},
            2,
            scheduler=cluster.scheduler_address,
            out=tmp_path,
        )
