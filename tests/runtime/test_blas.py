import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import mlsis_dask as md


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, user_api="blas"):
        yield


def test_a_method_has_one_thread_and_the_solver_its_usual_ones_even_without_a_store():
    in_solver, in_method = set(), set()

    def margin(u):
        in_solver.update(threads())
        return 1 - u[:, 0]

    md.estimate(
        md.Problem(margin, 2), md.MonteCarlo(50), progress=lambda _: in_method.update(threads())
    )
    assert (in_solver, in_method, threads()) == ({2}, {1}, {2})


def test_estimates_that_overlap_keep_one_thread_and_then_restore_the_usual_ones():
    problem, seen = md.Problem(lambda u: 1 - u[:, 0], 2), set()
    first_runs, second_runs, first_ended = (threading.Event() for _ in range(3))

    def first():
        def hold(_):
            first_runs.set()
            assert second_runs.wait(60)

        md.estimate(problem, md.MonteCarlo(50), progress=hold)
        first_ended.set()

    def outlast(_):
        second_runs.set()
        assert first_ended.wait(60)
        seen.update(threads())

    with ThreadPoolExecutor() as pool:
        future = pool.submit(first)
        assert first_runs.wait(60)
        md.estimate(problem, md.MonteCarlo(50), progress=outlast)
        future.result()
    assert (seen, threads()) == ({1}, {2})
