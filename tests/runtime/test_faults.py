"""The store stays whole, and the run goes on from it, whatever gives out in the middle."""

import json
import multiprocessing
import os
import resource
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import mlsis_dask as md
from tests.runtime.support import (
    Logged,
    own_cluster,
    solvers,
    solves,
    two_levels,
    wait_until,
)

# Drivers are forked from a process that has done the imports, or those would be all the test.
forks = multiprocessing.get_context("forkserver")
forks.set_forkserver_preload(
    ["mlsis_dask.api", "mlsis_dask.store.results", "mlsis_dask.execution.dispatch"]
)


def drive(folder, method, nap, address=None):
    # Set apart from a test runner that ignores Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    md.estimate(two_levels(folder / "log", nap), method, client=address, store=folder / "s.zarr")


def start(*arguments):
    driver = forks.Process(target=drive, args=arguments, daemon=True)
    driver.start()
    return driver


def stored(folder):
    tables = folder.glob("s.zarr/solves/level_*/rows/zarr.json")
    return sum(json.loads(file.read_text())["shape"][0] for file in tables)


def check_against_unbroken_run(folder, method):
    kept, before = stored(folder), len(solves(folder / "log"))
    result = md.estimate(two_levels(folder / "log"), method, store=folder / "s.zarr")
    assert len(solves(folder / "log")) - before <= stored(folder) - kept + 2
    unbroken = md.estimate(two_levels(folder / "unbroken"), method, seed=result.seed)
    assert (result.probability, result.cost) == (unbroken.probability, unbroken.cost)
    assert set(solves(folder / "log")) == set(solves(folder / "unbroken"))
    assert stored(folder) == len(solves(folder / "unbroken"))


@pytest.mark.parametrize(
    ("kills", "latest"), [(2, 1.5), pytest.param(12, 3.5, marks=pytest.mark.slow)]
)
def test_kill_9_of_the_driver_at_random_moments(tmp_path, kills, latest):
    method, nap, log = md.MLSIS(samples=20 * kills + 100), 0.01, tmp_path / "log"
    rng = np.random.default_rng(kills)
    for kill in range(kills):
        driver, before = start(tmp_path, method, nap), len(solves(log))
        # Every fourth strikes while the store is being made or opened.
        if kill % 4:
            wait_until(lambda: len(solves(log)) > before)  # noqa: B023
            time.sleep(rng.uniform(0, latest))
        else:
            wait_until((tmp_path / "s.zarr").exists)
            time.sleep(rng.uniform(0, 0.05))
        driver.kill()
        driver.join()
        assert driver.exitcode == -signal.SIGKILL
        assert len(set(solves(log))) - stored(tmp_path) <= 2 / nap
    check_against_unbroken_run(tmp_path, method)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_keeps_what_was_solved_and_cancels_the_rest(tmp_path, client, number):
    driver = start(tmp_path, md.MLSIS(samples=10_000), 0.05, client.scheduler.address)
    wait_until(lambda: len(solves(tmp_path / "log")) >= 30)
    os.kill(driver.pid, number)
    driver.join(60)
    assert driver.exitcode == {signal.SIGINT: 1, signal.SIGTERM: 143}[number]
    wait_until(lambda: not any(client.processing().values()))
    # At most one batch of a second was out on each worker, and one on its way back.
    assert stored(tmp_path) >= max(len(solves(tmp_path / "log")) - 4 * 20, 1)


def test_ctrl_c_in_a_notebook_leaves_no_futures_and_frees_the_store(tmp_path, client):
    def interrupt():
        wait_until(lambda: stored(tmp_path))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    problem, store = md.Problem(Logged(tmp_path / "log", nap=0.02), 2), tmp_path / "s.zarr"
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt) as held:
        md.estimate(problem, md.MonteCarlo(50_000), client=client, store=store, repeats=2)
    signal.signal(signal.SIGINT, usual)
    # The traceback is still held here, and with it every frame's futures.
    wait_until(lambda: not any(client.processing().values()), seconds=30)
    assert held.traceback
    assert md.estimate(problem, md.MonteCarlo(2), store=store).evaluations == (2,)


@pytest.mark.slow
def test_killed_workers_and_drivers_change_nothing(tmp_path):
    method, nap, log = md.MLSIS(samples=400), 0.004, tmp_path / "log"
    rng = np.random.default_rng(0)
    with own_cluster(2) as client:
        driver = start(tmp_path, method, nap, client.scheduler.address)
        for victims in ["worker", "driver", "worker", "worker driver", "worker"]:
            enough = len(solves(log)) + rng.integers(100, 300)
            wait_until(lambda: len(solves(log)) >= enough)  # noqa: B023
            assert driver.is_alive()
            if "worker" in victims:
                nannies = client.cluster.workers.values()
                wait_until(lambda: {nanny.pid for nanny in nannies} & solvers(log))  # noqa: B023
                os.kill(max({nanny.pid for nanny in nannies} & solvers(log)), signal.SIGKILL)
            if "driver" in victims:
                driver.kill()
                driver.join()
                driver = start(tmp_path, method, nap, client.scheduler.address)
        driver.join(120)
    assert driver.exitcode == 0
    assert md.load(tmp_path / "s.zarr").failed == (0, 0)
    # Each kill loses at most a batch on each worker, and two seconds of both workers' values.
    assert len(solves(log)) - len(set(solves(log))) <= (4 * 1 + 2 * 6) / nap
    check_against_unbroken_run(tmp_path, method)


def test_a_lost_scheduler_ends_in_a_clear_error_and_an_intact_store(tmp_path, caplog):
    method = md.MLSIS(samples=200)
    caplog.set_level("INFO", "mlsis_dask")

    def drop():
        # Unless a wave's futures are out, the client connects again unnoticed, and no harm done.
        wait_until(lambda: "Waiting for workers" in caplog.text)
        for stream in list(scheduler.client_comms.values()):
            scheduler.loop.add_callback(stream.abort)

    def cut_off(progress):
        if progress.index == 2:
            client.sync(client.cluster.workers[0].close)
            threading.Thread(target=drop, daemon=True).start()

    with own_cluster(1, processes=False) as client:
        scheduler, problem = client.cluster.scheduler, two_levels(tmp_path / "log", 1e-4)
        with pytest.raises(md.ClusterError, match="connection to the Dask scheduler is lost"):
            md.estimate(problem, method, client=client, store=tmp_path / "s.zarr", progress=cut_off)
    assert stored(tmp_path) >= 200
    check_against_unbroken_run(tmp_path, method)


def test_a_file_size_limit_ends_in_a_clear_error_and_an_intact_store(tmp_path):
    problem, store = md.Problem(lambda x: 2 - x[:, 0], 2), tmp_path / "s.zarr"
    first = md.estimate(problem, md.MonteCarlo(100), seed=1, store=store)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (90_000, usual[1]))
    try:
        with pytest.raises(md.StoreError, match=r"cannot write to the store .*File too large"):
            md.estimate(problem, md.MonteCarlo(300), seed=1, store=store)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert md.load(store).probability == first.probability
    assert md.estimate(problem, md.MonteCarlo(300), seed=1, store=store).cache_hits == (100,)


def test_a_full_disk_ends_in_a_clear_error_and_an_intact_store(tmp_path):
    def mount(*options):
        return subprocess.run(["mount", *options, tmp_path], capture_output=True).returncode

    if sys.platform != "linux" or mount("-t", "tmpfs", "-o", "size=1m", "tmpfs"):
        pytest.skip("mounting a small file system needs root")
    try:
        problem, store = md.Problem(lambda x: 2 - x[:, 0], 2), tmp_path / "s.zarr"
        md.estimate(problem, md.MonteCarlo(100), seed=1, store=store)
        method = md.MonteCarlo(100_000)
        for seed in (1, 2):
            with pytest.raises(md.StoreError, match="No space left on device"):
                md.estimate(problem, method, seed=seed, store=store)
        assert not mount("-o", "remount,size=20m")
        result = md.estimate(problem, method, seed=1, store=store)
        assert result.cache_hits >= (100,)
        assert result.probability == md.estimate(problem, method, seed=1).probability
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)
