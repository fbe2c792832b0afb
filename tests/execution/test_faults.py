"""Workers and schedulers that give out in the middle of a run, and futures that must not stay."""

import signal
import subprocess
import sys
import threading

import dask
import numpy as np
import pytest
from distributed import Client

import mlsis_dask as md
from tests.runtime.support import (
    first_draws,
    leaving_nothing,
    own_cluster,
    two_levels,
    wait_until,
)


def test_an_error_whose_traceback_is_held_leaves_nothing_on_the_cluster(client):
    problem = md.Problem(lambda x: np.zeros((7, 7)), 1)
    with leaving_nothing(client), pytest.raises(md.InputError, match="returned shape") as held:
        md.estimate(problem, md.MonteCarlo(100), client=client)
    assert held.traceback


def test_values_are_let_go_during_a_wave_so_that_a_death_does_not_repeat_them(tmp_path, client):
    def values():
        return {key for keys in client.has_what().values() for key in keys}

    held, gate, others = [], tmp_path / "gate", values()

    def limit_state(x):
        if last in x:
            (tmp_path / "blocked").touch()
            wait_until(gate.exists)
        return x[:, 0]

    def open_gate():
        try:
            # The last point goes out only once a value has come back.
            wait_until((tmp_path / "blocked").exists)
            wait_until(lambda: values() <= others, seconds=30)
            held.append(False)
        finally:
            gate.touch()

    last = first_draws(600, 1, seed=1)[-1, 0]
    threading.Thread(target=open_gate, daemon=True).start()
    md.estimate(md.Problem(limit_state, 1), md.MonteCarlo(600), seed=1, client=client)
    assert held == [False]


def test_a_local_cluster_that_gave_up_its_workers_gets_them_back(tmp_path, monkeypatch):
    monkeypatch.setattr("mlsis_dask.execution.monitor.FIRST_NOTICE_SECONDS", 0)
    with own_cluster(1, processes=False) as client:
        client.sync(client.cluster.workers.pop(0).close)
        result = md.estimate(two_levels(tmp_path / "log"), md.MonteCarlo(9), client=client)
    assert result.evaluations == (0, 9)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_scheduler_that_is_killed_or_frozen_is_noticed(tmp_path, number):
    file = tmp_path / "scheduler.json"
    command = [sys.executable, "-m", "distributed.cli.dask_scheduler", "--scheduler-file", file]
    command += ["--host", "127.0.0.1", "--port", "0", "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as scheduler:
        try:
            wait_until(lambda: file.exists() and file.read_text().endswith("}"))
            client = Client(scheduler_file=str(file), set_as_default=False)
            client._timeout = 1  # Or closing it waits for the scheduler to come back.

            def strike():
                wait_until(lambda: client.futures)
                scheduler.send_signal(number)

            threading.Thread(target=strike, daemon=True).start()
            with (
                dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
                pytest.raises(md.ClusterError, match="connection to the Dask scheduler is lost"),
            ):
                md.estimate(two_levels(tmp_path / "log"), md.MLSIS(), client=client)
        finally:
            scheduler.kill()
    client.close()
