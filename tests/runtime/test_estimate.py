import math
import os
import threading
import time
from itertools import pairwise

import numpy as np
import pytest
from distributed import Client

import mlsis_dask as md
from mlsis_dask.estimators.interface import Estimate, Method
from mlsis_dask.runtime import memory
from tests.runtime.support import (
    SMALL,
    Logged,
    finished_tasks,
    own_cluster,
    solvers,
    solves,
    two_levels,
)

PLANE = md.Problem(lambda x: 2 - x[:, 0], 2)


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ({"seed": -1}, "seed must be at least 0"),
        ({"seed": 1.5}, "seed must be a whole number"),
        ({"seed": True}, "seed must be a whole number"),
        ({"max_cost": 0}, "max_cost must be greater than 0"),
        ({"max_cost": math.nan}, "max_cost must be a finite number"),
        ({"on_failure": "save"}, "Did you mean 'safe'"),
        ({"method": "mlsis"}, "method must be one of"),
        ({"method": md.MLSIS}, r"write MLSIS\(\)"),
        ({"client": 4}, "client must be a Dask client"),
        ({"repeats": 0}, "repeats must be at least 1"),
        ({"repeats": 10**9}, "above the limit"),
        ({"progress": "yes"}, "progress must be"),
        ({"store": 3}, "store must be the path"),
        ({"store": "s3://bucket/x"}, "not the URL"),
    ],
)
def test_bad_arguments_are_refused_before_a_store_is_made(tmp_path, argument, message):
    with pytest.raises(md.InputError, match=message):
        md.estimate(PLANE, **({"method": SMALL, "store": tmp_path / "s"} | argument))
    assert not list(tmp_path.iterdir())


def test_a_function_in_place_of_a_problem_is_refused():
    with pytest.raises(md.InputError, match="problem must be a Problem"):
        md.estimate(len)


def test_a_drawn_seed_is_recorded_and_repeats_the_run():
    first, second = md.estimate(PLANE, SMALL), md.estimate(PLANE, SMALL)
    assert first.seed != second.seed
    assert md.estimate(PLANE, SMALL, seed=first.seed).probability == first.probability


@pytest.mark.parametrize("method", [SMALL, md.MLSuS(samples=100), md.Auto(cov=0.2)], ids=type)
def test_one_seed_gives_one_estimate_and_no_point_is_solved_twice(tmp_path, client, method):
    here, there = tmp_path / "here", tmp_path / "there"
    local = md.estimate(two_levels(here), method, seed=3)
    remote = md.estimate(two_levels(there), method, seed=3, client=client)
    assert (remote.probability, remote.evaluations) == (local.probability, local.evaluations)
    assert sorted(solves(here)) == sorted(solves(there)) == sorted(set(solves(here)))
    assert len(solves(here)) == sum(local.evaluations) - sum(local.cache_hits)
    assert os.getpid() not in solvers(there)


def test_one_worker_two_workers_and_none_agree_on_the_diffusion_problem(client):
    problem = md.problems.diffusion_1d(levels=4)
    with own_cluster(1, processes=False) as single:
        results = [md.estimate(problem, SMALL, seed=5, client=c) for c in (None, single, client)]
    assert [r.probability for r in results] == pytest.approx([results[0].probability] * 3, rel=1e-6)


def test_the_active_client_an_address_and_a_cluster_all_reach_the_workers(tmp_path, client):
    def run(name, **where):
        md.estimate(md.Problem(Logged(tmp_path / name), 2), md.MonteCarlo(20), **where)
        assert os.getpid() not in solvers(tmp_path / name)

    with client.as_current():
        run("active")
    run("address", client=client.scheduler.address)
    run("cluster", client=client.cluster)


def test_an_estimate_inside_a_task_stays_in_that_task():
    def task():
        threads = set()
        problem = md.Problem(lambda x: threads.add(threading.get_ident()) or x[:, 0], 1)
        md.estimate(problem, md.MonteCarlo(20))
        return threads == {threading.get_ident()}

    with own_cluster(1, processes=False) as client, Client(client.cluster):
        assert client.submit(task).result(timeout=60)


def test_cheap_solves_share_a_future_and_tasks_are_named_by_level(tmp_path, client):
    problem, address = two_levels(tmp_path / "log"), client.scheduler.address
    with finished_tasks(client) as tasks:
        result = md.estimate(problem, md.MLSIS(), seed=1, client=address)
    assert set(tasks) == {"level_0", "level_1"}
    assert sum(tasks.values()) < sum(result.evaluations) / 10


def test_repeats_are_independent_and_begin_with_the_single_run(client):
    def runs(**options):
        result = md.estimate(PLANE, SMALL, seed=2, repeats=4, **options)
        return result.data["runs"]["probability"].values.tolist()

    local = runs()
    assert runs(client=client) == local
    assert len(set(local)) == 4
    assert local[0] == md.estimate(PLANE, SMALL, seed=2).probability


def test_repeats_run_side_by_side_each_with_the_whole_budget(tmp_path, client):
    order = []
    problem = two_levels(tmp_path / "log", nap=1e-4)
    md.estimate(problem, SMALL, seed=1, repeats=3, client=client, progress=order.append)
    runs = [progress.run for progress in order]
    assert set(runs) == {0, 1, 2}
    assert sum(a != b for a, b in pairwise(runs)) > 2
    assert md.estimate(PLANE, md.MonteCarlo(1000), max_cost=100, repeats=3).cost == 300


def test_an_error_in_one_repeat_ends_them_all(client):
    problem = md.Problem(lambda x: np.where(x[:, 0] > 2, np.nan, 3 - x[:, 0]), 2)
    with pytest.raises(md.SolveError, match="returned NaN"):
        md.estimate(problem, SMALL, seed=1, repeats=50, client=client)


class Repeating(Method):
    """Asks two levels for points of which most have come before."""

    def run(self, model, rng, report):
        for _ in range(20):
            a, b, c = rng.integers(30, size=(3, 7, 1)).astype(float)
            values = model.wave([(0, a), (1, b), (0, c)])
            assert np.array_equal(values, [a[:, 0], -b[:, 0], c[:, 0]])
        return Estimate(0.1, 0.1, 1)


@pytest.mark.parametrize("recent", [4, 1000])
def test_repeated_points_get_their_own_values_whatever_is_forgotten(monkeypatch, recent):
    monkeypatch.setattr(memory, "RECENT_POINTS", recent)
    solved = []
    functions = [lambda x: solved.extend(x[:, 0]) or x[:, 0], lambda x: -x[:, 0]]
    md.estimate(md.Problem([md.Level(x, cost=1) for x in functions], 1), Repeating(), seed=0)
    assert (len(solved) == len(set(solved))) == (recent > 30)


@pytest.fixture
def ticking(monkeypatch):
    """A class of solvers that take their time, and 50 s to compile, on a clock of their own."""
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    class Ticking:
        def __init__(self, offset, seconds):
            self.offset, self.seconds, self.compiling = offset, seconds, 50.0

        def __call__(self, x):
            clock[0] += self.compiling + self.seconds * len(x)
            self.compiling = 0.0
            return self.offset - x[:, 0]

        def __mlsis_identity__(self):
            return self.offset

    return Ticking


@pytest.mark.parametrize(
    ("seconds", "stated", "costs"),
    [
        ((0.011, 0.23, 0.8), (None, None, None), [1 / 64, 1 / 4, 1]),
        ((9e-5, 1e-6, 3e-5), (None, None, None), [1 / 4, 1 / 2, 1]),
        ((5, 0.1, 0.41), (1, 3, None), [1 / 12, 1 / 4, 1]),
    ],
)
def test_measured_costs_are_rounded_and_quick_levels_follow_a_fixed_rule(
    ticking, seconds, stated, costs
):
    levels = [md.Level(ticking(2, x), cost=cost) for x, cost in zip(seconds, stated, strict=True)]
    result = md.estimate(md.Problem(levels, 2), SMALL, seed=1)
    assert result.data["levels"]["unit_cost"].values.ravel().tolist() == costs


def test_warm_up_is_not_measured_and_costs_are_kept_in_the_store(tmp_path, ticking):
    def run(coarse_seconds, **options):
        problem = md.Problem([ticking(2.2, coarse_seconds), ticking(2.0, 0.08)], 2)
        return md.estimate(problem, SMALL, seed=1, **options)

    first = run(0.01, store=tmp_path)
    assert first.cost == first.evaluations[0] / 8 + first.evaluations[1]
    assert run(0.04, store=tmp_path).cost == first.cost < run(0.04).cost
    stated = md.Problem([md.Level(ticking(2.2, 0), cost=1), md.Level(ticking(2.0, 0), cost=8)], 2)
    assert md.estimate(stated, SMALL, seed=1).probability == first.probability


def test_a_single_level_method_solves_no_other_level_and_measures_nothing(tmp_path):
    log = tmp_path / "log"
    problem = md.Problem([Logged(log, 2.2), Logged(log, 2.0)], 2)
    md.estimate(problem, md.MonteCarlo(50), seed=1, store=tmp_path / "s")
    assert [offset for offset, _ in solves(log)] == ["2.0"] * 50


def test_measuring_and_checking_happen_on_the_workers(tmp_path, client):
    log = tmp_path / "log"
    for _ in range(2):
        problem = md.Problem([Logged(log, 2.2), Logged(log, 2.0)], 2)
        md.estimate(problem, SMALL, seed=1, client=client, store=tmp_path / "s")
    assert os.getpid() not in solvers(log)
    assert len(solves(log)) - len(set(solves(log))) == 2
