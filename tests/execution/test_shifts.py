"""Short waves on a LocalCluster: futures that stay, and what happens when they cannot."""

import os
import signal
import socket
import stat
import tempfile
import threading
import time
from contextlib import closing, contextmanager, suppress

import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlsis_dask as md
from mlsis_dask.execution import shifts
from mlsis_dask.execution.crew import Line
from mlsis_dask.execution.dispatch import on_cluster
from mlsis_dask.execution.solving import Pace, Solved
from tests.runtime.support import (
    SMALL,
    Logged,
    finished_tasks,
    leaving_nothing,
    own_cluster,
    solvers,
    solves,
    two_levels,
    wait_until,
)

POINTS = np.arange(40.0)[:, None]


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(shifts, "SHIFT_SECONDS", 0.1)
    monkeypatch.setattr(shifts, "TASK_SECONDS", 0)


@pytest.fixture
def lasting(monkeypatch):
    """However slow the machine, no crew is given up for being late."""
    monkeypatch.setattr(shifts, "SHIFT_SECONDS", 600)


@contextmanager
def timed(client, function, seconds=1e-3):
    """An executor that has timed the model already, so that its first wave can go to shifts."""
    with on_cluster(client, md.Problem(function, 1), alone=True) as executor:
        executor.paces[0].record(Solved(np.zeros(1), {}, seconds))
        yield executor


def wave(executor, points=POINTS):
    values, failures = np.full(len(points), np.inf), {}

    def deliver(_, start, solved):
        rows = slice(start, start + len(solved.values))
        assert np.isinf(values[rows]).all(), "a row came twice"
        values[rows] = solved.values
        failures.update({start + row: message for row, message in solved.failures.items()})

    executor.run([(0, points)], deliver)
    return values, failures


def test_many_short_waves_share_few_futures_and_give_the_same_estimate(tmp_path, client, lasting):
    method = md.MLSIS(samples=200, kernel="acs")
    with finished_tasks(client) as tasks:
        result = md.estimate(two_levels(tmp_path / "log"), method, seed=1, client=client)
    alone = md.estimate(two_levels(tmp_path / "alone"), method, seed=1)
    assert result.probability == alone.probability
    assert sorted(solves(tmp_path / "log")) == sorted(solves(tmp_path / "alone"))
    assert set(tasks) == {"level_0", "level_1", "level_0+1"}
    assert tasks["level_0+1"] == 2
    assert tasks.total() < sum(result.evaluations) / 20 / 2  # A wave has 20 points.


def test_every_worker_joins_each_crew(tmp_path, client, lasting):
    def limit_state(x):
        log = tmp_path / str(x[0, 0] // len(POINTS))
        values = Logged(log)(x)
        wait_until(lambda: len(solvers(log)) == 2, seconds=30)
        return values

    with finished_tasks(client) as tasks, timed(client, limit_state) as executor:
        for crew in range(5):
            points = POINTS + crew * len(POINTS)
            assert (wave(executor, points)[0] == 2 - points[:, 0]).all()
            executor.shifts.close()
    assert tasks == {"level_0": 10}


def test_threads_go_back_to_dask_while_a_run_goes_on(tmp_path, client, brief):
    with timed(client, Logged(tmp_path / "log", nap=1e-3)) as executor:
        wave(executor)
        other = client.submit(os.getpid, pure=False)
        wait_until(lambda: wave(executor) and other.done(), seconds=30)


def test_a_callback_that_waits_for_the_cluster_is_served(tmp_path, client, brief):
    pids = []

    def progress(_):
        pids.append(client.submit(os.getpid, pure=False).result(timeout=30))

    problem = two_levels(tmp_path / "log")
    with finished_tasks(client) as tasks:
        md.estimate(problem, SMALL, seed=1, client=client, progress=progress)
    assert tasks["getpid"] == len(pids) > 3


def test_a_pause_ends_the_use_of_shifts(tmp_path, client, brief):
    with timed(client, Logged(tmp_path / "log")) as executor:
        wave(executor)
        time.sleep(shifts.SHIFT_SECONDS)
        wait_until(lambda: not any(client.processing().values()), seconds=30)
        assert (wave(executor)[0] == 2 - POINTS[:, 0]).all()
        assert not executor.shifts.allowed


def test_a_crew_that_finds_no_free_thread_leaves_the_wave_to_futures(tmp_path, client, brief):
    def occupy():
        (tmp_path / f"{os.getpid()}.busy").touch()
        wait_until(gate.exists)

    gate = tmp_path / "gate"
    others = [client.submit(occupy, workers=[worker], pure=False) for worker in client.nthreads()]
    # A task that the scheduler calls processing may not have started, and can be overtaken.
    wait_until(lambda: len(list(tmp_path.glob("*.busy"))) == len(others))
    with timed(client, Logged(tmp_path / "log")) as executor:

        def open_gate():
            wait_until(lambda: not executor.shifts.allowed)
            gate.touch()

        threading.Thread(target=open_gate, daemon=True).start()
        assert (wave(executor)[0] == 2 - POINTS[:, 0]).all()
    client.gather(others)


def test_failed_solves_keep_their_rows_and_a_wrong_shape_is_an_error(client, lasting):
    def limit_state(x):
        if 31 in x:
            raise ArithmeticError("the mesh is tangled")
        return np.zeros((2, 2)) if -1 in x else np.where(x[:, 0] == 7, np.nan, x[:, 0])

    with finished_tasks(client) as tasks, timed(client, limit_state) as executor:
        values, failures = wave(executor)
        with pytest.raises(md.InputError, match="returned shape"):
            wave(executor, -POINTS)
    assert tasks == {"level_0": 2}
    assert np.flatnonzero(values != POINTS[:, 0]).tolist() == sorted(failures) == [7, 31]
    assert "tangled" in failures[31]


@pytest.mark.parametrize("orphan", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_worker_that_dies_in_a_shift_costs_only_its_batch(tmp_path, lasting, orphan):
    log, died, over = tmp_path / "log", tmp_path / "died", tmp_path / "over"

    def limit_state(x):
        if 30 in x and not died.exists():
            died.touch()
            if orphan and not os.fork():
                # This copy of the worker keeps the shift's socket open.
                with suppress(AssertionError):
                    wait_until(over.exists)
                died.write_text("the orphan is gone")
                os._exit(0)
            os.kill(os.getpid(), signal.SIGKILL)
        return Logged(log)(x)

    with own_cluster(2) as client, timed(client, limit_state) as executor:
        try:
            assert (wave(executor)[0] == 2 - POINTS[:, 0]).all()
            assert not died.read_text()
        finally:
            over.touch()
        assert not executor.shifts.allowed
    assert died.exists()
    assert len(solves(log)) == len(POINTS)


@pytest.mark.slow
def test_a_point_that_always_crashes_is_found_after_a_shift_too(lasting):
    def limit_state(x):
        return os.kill(os.getpid(), signal.SIGKILL) if 30 in x else x[:, 0]

    fragile = own_cluster(2, scheduler_kwargs={"allowed_failures": 0})
    with fragile as client, timed(client, limit_state) as executor:
        values, failures = wave(executor)
    assert np.flatnonzero(values != POINTS[:, 0]).tolist() == list(failures) == [30]


def test_the_socket_is_private_and_goes_with_the_run(client, monkeypatch, lasting):
    with tempfile.TemporaryDirectory() as parent:
        monkeypatch.setattr(tempfile, "tempdir", parent)
        with timed(client, lambda x: x[:, 0]) as executor:
            wave(executor)
            [folder] = os.scandir(parent)
            assert stat.S_IMODE(folder.stat().st_mode) == 0o700
        assert not list(os.scandir(parent))
    wait_until(lambda: not any(client.processing().values()), seconds=30)


def test_shifts_that_end_at_once_leave_nothing_on_the_cluster(client, lasting):
    with leaving_nothing(client), timed(client, lambda x: x[:, 0], 1e-6) as executor:
        for crew in range(100):
            wave(executor)
            executor.shifts.close()
            # The client sends at once after a pause, and in bundles otherwise.
            time.sleep(crew % 5 * 0.01)


def test_a_path_too_long_for_a_socket_leaves_the_wave_to_futures(tmp_path, client, monkeypatch):
    (deep := tmp_path / ("x" * 120)).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(deep))
    with timed(client, lambda x: x[:, 0]) as executor:
        assert (wave(executor)[0] == POINTS[:, 0]).all()
        assert not executor.shifts.allowed
    assert not any(deep.iterdir())


def test_slow_solves_keep_a_future_each(client):
    with finished_tasks(client) as tasks, timed(client, lambda x: x[:, 0], 600) as executor:
        executor.paces[0].vectorized = False
        wave(executor)
    assert tasks == {"level_0": len(POINTS)}


def test_no_shifts_where_dask_has_to_place_or_count_the_futures(tmp_path):
    problem = two_levels(tmp_path / "log")
    needy = md.Problem(md.Level(lambda x: x[:, 0], resources={"GPU": 1}), 1)

    def allowed(problem, alone=True):
        with on_cluster(client, problem, alone=alone) as executor:
            return executor.shifts.allowed

    with own_cluster(1, processes=False) as client:
        assert allowed(problem)
        assert not allowed(problem, alone=False)
        assert not allowed(needy)
        with dask.annotate(workers=list(client.nthreads())):
            assert not allowed(problem)
        client.cluster.adapt(minimum=1, maximum=1)
        assert not allowed(problem)


def sizes(seconds, slots, points=1000):
    """The batches of a wave, for a model that takes `seconds(n)` for n points."""
    pace = Pace(vectorized=True)
    pace.record(Solved(np.zeros(1), {}, seconds(1)))
    for _ in range(20):
        cut = []
        while left := points - sum(cut):
            cut.append(min(left, pace.shift_size(left * pace.seconds, points // slots, slots)))
            pace.record(Solved(np.zeros(cut[-1]), {}, seconds(cut[-1])))
    return cut


def test_batches_shrink_towards_the_end_unless_calls_are_dear():
    falling = sizes(lambda n: 1e-3 * n, 2)
    assert falling == sorted(falling, reverse=True)
    assert (falling[0], falling[-1]) == (400, 1)
    assert sizes(lambda n: 0.02 + 1e-6 * n, 2) == [500, 500]
    assert sizes(lambda n: 1e-4 * n, 1) == [1000]
    assert sizes(lambda n: 1e-7 * n, 50) == [1000]


@given(st.integers(1, 3000), st.integers(1, 30), st.sampled_from("CF"), st.integers(1, 2))
def test_points_of_any_layout_cross_a_line_unchanged(rows, columns, order, step):
    u = np.arange(float(rows * columns)).reshape(rows, columns, order=order)[:, ::step]
    here, there = (Line(end, 30) for end in socket.socketpair())
    with closing(here), closing(there):
        sender = threading.Thread(target=here.send, args=[u])
        sender.start()
        assert np.array_equal(there.receive(), u)
        sender.join()
