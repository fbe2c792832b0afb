"""How the batches of a wave reach the workers and come back."""

import numpy as np
import pytest

import mlsis_dask as md
from mlsis_dask.definition.outputs import Solved
from mlsis_dask.execution.dispatch import on_cluster
from tests.runtime.support import Logged, finished_tasks, own_cluster, solvers, solves, wait_until

POINTS = np.arange(40.0)[:, None]


def wave(client, function, seconds, points=POINTS):
    """Values and failures of a wave, for a model that is known to take `seconds` for a point."""
    values, failures = np.full(len(points), np.inf), {}

    def deliver(_, start, solved):
        rows = slice(start, start + len(solved.values))
        assert np.isinf(values[rows]).all(), "a row came twice"
        values[rows] = solved.values[:, 0] if solved.layout else np.nan
        failures.update({start + row: message for row, message in solved.failures.items()})

    with on_cluster(client, md.Problem(function, 1)) as executor:
        executor.sizers[0].vectorized = False
        executor.sizers[0].record(Solved(np.zeros(1), {}, seconds))
        executor.run([(0, points)], deliver)
    return values, failures


@pytest.mark.parametrize(("seconds", "futures"), [(1e-6, 1), (1e-2, 2), (600, len(POINTS))])
def test_cheap_solves_share_a_future_and_slow_ones_get_one_each(client, seconds, futures):
    with finished_tasks(client) as tasks:
        values, _ = wave(client, lambda x: x[:, 0], seconds)
    assert tasks == {"level_0": futures}
    assert (values == POINTS[:, 0]).all()


def test_as_many_slow_solves_as_threads_run_side_by_side(tmp_path, client):
    def limit_state(x):
        values = Logged(tmp_path / "log")(x)
        wait_until(lambda: len(solvers(tmp_path / "log")) == 2, seconds=30)
        return values

    assert wave(client, limit_state, 600, POINTS[:2])[1] == {}


def test_failed_solves_keep_their_rows(client):
    def limit_state(x):
        if 31 in x:
            raise ArithmeticError("the mesh is tangled")
        return np.where(x[:, 0] == 7, np.nan, x[:, 0])

    values, failures = wave(client, limit_state, 0.01)
    assert np.flatnonzero(values != POINTS[:, 0]).tolist() == sorted(failures) == [7, 31]
    assert "tangled" in failures[31]


def test_the_finest_level_of_a_wave_starts_first(tmp_path):
    log = tmp_path / "log"
    problem = md.Problem([Logged(log, 0.0), Logged(log, 1.0)], 1)
    with own_cluster(1, processes=False) as client, on_cluster(client, problem) as executor:
        executor.run([(0, POINTS[:2]), (1, POINTS[:2])], lambda *_: None)
    assert solves(log)[0][0] == "1.0"
