"""Local clusters and running schedulers, with the command as a real process."""

import json
import os
import re
import signal
import socket
import sys
import urllib.request
from contextlib import ExitStack, suppress

import dask
import numpy as np
import pytest
from dask.system import CPU_COUNT

from mlsis_dask.clusters.local import local_cluster
from tests.cli.support import (
    SMALL_RUN,
    free_ports,
    listening,
    local_answer,
    mlsis,
    running,
    start_mlsis,
    started,
    wait_for,
    write_held_model,
)
from tests.runtime.support import wait_until

RUN = ("run", "model.py:problem", *SMALL_RUN)


def test_a_default_run_listens_on_loopback_only_even_if_its_port_is_taken(tmp_path):
    write_held_model(tmp_path)
    with ExitStack() as stack:
        with suppress(OSError):
            stack.enter_context(socket.create_server(("127.0.0.1", 8787)))
        driver = stack.enter_context(start_mlsis(tmp_path, *RUN, "--seed", 3))
        driver.wait_until_held()
        sockets = listening(driver.family())
        wait_until(lambda: "Dashboard" in driver.err)
        link = re.search(r"Dashboard: (http://127.0.0.1:\d+/mlsis)", driver.err)[1]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert direct.open(link, timeout=120).status == 200
        (tmp_path / "hold").unlink()
        outcome = driver.finish()
    # The scheduler and its dashboard, and for each worker its own port and its nanny's.
    assert len(sockets) >= 2 + 2 * CPU_COUNT
    assert {address.ip for address in sockets} == {"127.0.0.1"}
    assert outcome.code == 0 and "Warning" not in outcome.err, outcome.err
    local = local_answer(tmp_path, "--seed", 3, *SMALL_RUN)
    assert outcome.json["probability"] == pytest.approx(local["probability"], rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "send"),
    [(signal.SIGINT, os.killpg), (signal.SIGTERM, os.kill)],
    ids=["Ctrl-C", "SIGTERM"],
)
def test_the_same_command_goes_on_after_a_signal(tmp_path, number, send):
    write_held_model(tmp_path)
    with start_mlsis(tmp_path, *RUN, "--workers", 1, "--store", "s.zarr") as driver:
        driver.wait_until_held()
        family = driver.family()
        send(driver.process.pid, number)
        stopped = driver.finish()
    assert (stopped.code, stopped.out) == (1, "")
    assert "The same command goes on" in stopped.err and "Traceback" not in stopped.err
    wait_for(lambda: not any(map(running, family)), "the workers' end")

    (tmp_path / "hold").unlink()
    with start_mlsis(tmp_path, *RUN, "--workers", 0, "--store", "s.zarr") as driver:
        resumed = driver.finish().json
    unbroken = local_answer(tmp_path, "--seed", resumed["seed"], *SMALL_RUN)
    assert resumed["probability"] == pytest.approx(unbroken["probability"], rel=1e-9)
    assert resumed["cache_hits"][0] >= 400 > unbroken["cache_hits"][0]


@pytest.mark.slow
def test_the_workers_of_a_killed_driver_end_by_themselves(tmp_path):
    write_held_model(tmp_path)
    with start_mlsis(tmp_path, *RUN, "--workers", 1) as driver:
        driver.wait_until_held()
        family = driver.family()
        driver.process.kill()
        wait_for(lambda: not any(map(running, family)), "the workers' end")


@pytest.mark.slow
def test_local_workers_meet_resources_and_use_one_blas_thread(tmp_path):
    (tmp_path / "model.py").write_text(
        "import threadpoolctl, mlsis_dask as md\n"
        "def margin(u):\n"
        "    assert {pool['num_threads'] for pool in threadpoolctl.threadpool_info()} == {1}\n"
        "    return 2 - u[:, 0]\n"
        f"problem = md.Problem(md.Level(margin, resources={{'cores': {CPU_COUNT}, 'GPU': 1}}), 1)\n"
    )
    threads = {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    with start_mlsis(tmp_path, *RUN, env=threads) as driver:
        outcome = driver.finish()
    assert outcome.code == 0, outcome.err
    assert f"1 worker, each with cores = {CPU_COUNT}, GPU = 1" in outcome.err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="counts Linux's page faults")
def test_local_workers_reuse_the_memory_of_temporary_arrays():
    def fresh_pages():
        import resource

        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        for _ in range(100):
            np.ones(2**17)
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

    with local_cluster(1) as client:
        # One array takes 256 pages.
        assert client.submit(fresh_pages).result() < 10 * 256


def run_with_open_files(folder, soft, hard):
    write_held_model(folder, held=False)
    shell = ["sh", "-c", f'ulimit -Sn {soft} && ulimit -Hn {hard} && exec "$@"', "sh"]
    command = [*shell, sys.executable, "-m", "mlsis_dask", *RUN, "--workers", 2, "--store", "s"]
    with started(command, folder) as driver:
        return driver.finish()


@pytest.mark.slow
def test_a_low_limit_on_open_files_is_raised_and_the_stated_need_is_enough(tmp_path):
    # Two workers meet a limit of 32 as two dozen meet the 256 of macOS.
    outcome = run_with_open_files(tmp_path, 32, 62)
    assert outcome.code == 0 and "open files" not in outcome.err, outcome.err


def test_a_limit_on_open_files_that_cannot_be_raised_is_a_clear_error(tmp_path):
    outcome = run_with_open_files(tmp_path, 32, 32)
    assert outcome.code == 1 and "Traceback" not in outcome.err, outcome.err
    assert "about 62 open files, and this process may have only 32" in outcome.err


@pytest.mark.slow
def test_a_lost_scheduler_is_an_error_without_a_traceback(tmp_path):
    write_held_model(tmp_path)
    address = f"127.0.0.1:{free_ports(1)[0]}"
    dask_command = (sys.executable, "-m", "dask")
    loopback = ("--dashboard-address", "127.0.0.1:0", "--no-dashboard", "--host")
    with (
        started([*dask_command, "scheduler", *loopback, address], tmp_path, "s") as scheduler,
        started([*dask_command, "worker", address, *loopback, "127.0.0.1"], tmp_path, "w"),
        start_mlsis(tmp_path, *RUN, "--scheduler", address) as driver,
    ):
        driver.wait_until_held()
        scheduler.process.kill()
        (tmp_path / "hold").unlink()
        outcome = driver.finish()
    assert outcome.code == 1 and "scheduler is lost" in outcome.err, outcome.err
    assert "Traceback" not in outcome.err, outcome.err


@pytest.mark.parametrize("by_file", [False, True])
def test_a_running_scheduler_is_used_and_left_running(client, tmp_path, by_file):
    (tmp_path / "model.py").write_text(
        "import distributed, mlsis_dask as md\n"
        "problem = md.Problem(lambda u: distributed.get_worker() and 2 - u[:, 0], 1)\n"
    )
    where = client.scheduler.address
    if by_file:
        content = {"type": "Scheduler", "address": where}
        (where := tmp_path / "scheduler.json").write_text(json.dumps(content))
    outcome = mlsis("run", tmp_path / "model.py", "--scheduler", where, "--seed", 1, *SMALL_RUN)
    assert outcome.code == 0 and client.dashboard_link.replace("status", "mlsis") in outcome.err, (
        outcome.err
    )
    assert client.submit(abs, -1).result() == 1


def test_a_scheduler_that_is_not_there_is_a_clear_error(tmp_path):
    def error(where):
        outcome = mlsis("run", "diffusion-1d", "--scheduler", where)
        return outcome.code, outcome.err.partition("Error: ")[2]

    with dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        code, said = error(f"tcp://127.0.0.1:{free_ports(1)[0]}")
    assert code == 1 and "cannot reach a scheduler" in said
    code, said = error(tmp_path / "none.json")
    assert code == 2 and "neither an address" in said
    (tmp_path / "other.json").write_text(json.dumps([1]))
    code, said = error(tmp_path / "other.json")
    assert code == 2 and "not a scheduler file" in said
    code, said = error("pigeon://127.0.0.1:1")
    assert code == 2 and "pigeon" in said
