import math

import numpy as np
import pytest

import mlsis_dask as md
from mlsis_dask.definition.outputs import Solved
from mlsis_dask.display import terminal
from mlsis_dask.display.outlook import status
from mlsis_dask.estimators.interface import Step
from mlsis_dask.runtime.tally import RunTally, Tally
from tests.runtime.support import wait_until


def run_on(workers, costs=(1.0,), forecasts=(), max_cost=math.inf):
    return RunTally(costs, lambda _: workers, forecasts, max_cost)


def solves(count, seconds=180.0):
    return Solved(np.zeros((count, 1)), {}, count * seconds)


def wave(run, count, level=0):
    return run.wave([(level, np.zeros((count, 1)))], lambda: run.failed)


def solve_wave(run, count):
    with wave(run, count):
        run.arrived(0, solves(count))


def test_without_a_forecast_only_the_wave_is_promised_and_cached_solves_take_no_time():
    tally = Tally(1, 1)
    with tally.counting(run_on(8)) as run, wave(run, 64):
        assert status(tally.outlook()) == "0 of at least 64 solves"
        run.found(0, 16)
        run.arrived(0, solves(8))
        # Forty are left, which is five rounds of three minutes.
        assert status(tally.outlook()) == (
            "24 of at least 64 solves, 16 from the cache; at least 15 min left"
        )


@pytest.mark.parametrize(("workers", "minutes"), [(1, 240), (4, 60), (8, 30), (64, 30)])
def test_workers_shorten_the_time_only_as_far_as_the_waves_fill_them(workers, minutes):
    tally = Tally(1, 1)
    with tally.counting(run_on(workers)) as run:
        solve_wave(run, 8)
        run.stepped(Step("learn", 0, expected_cost=88))
        assert tally.outlook().seconds_left == pytest.approx(60 * minutes)
        run.stepped(Step("explore", 0))
        assert not tally.outlook().is_forecast


def test_the_time_left_includes_the_methods_own_work_between_waves(monkeypatch):
    clock, tally = [0.0], Tally(1, 1)
    monkeypatch.setattr("time.monotonic", lambda: clock[0])
    with tally.counting(run_on(8)) as run:
        solve_wave(run, 8)
        clock[0] += 60
        solve_wave(run, 8)
        run.stepped(Step("learn", 0, expected_cost=48))
        # Four rounds of three minutes are left, and twice the own work so far.
        assert tally.outlook().seconds_left == pytest.approx(4 * 180 + 2 * 60)


def test_no_time_is_given_while_there_is_no_worker():
    tally = Tally(1, 1)
    with tally.counting(run_on(0)) as run, wave(run, 8):
        run.arrived(0, solves(1))
        assert status(tally.outlook()) == "1 of at least 8 solves"


def test_repeats_that_wait_are_expected_to_cost_as_much_as_the_others_within_the_budget():
    tally = Tally(1, 3)
    with tally.counting(run_on(1)) as run:
        solve_wave(run, 100)
    with tally.counting(run_on(1, max_cost=200)) as run:
        assert tally.outlook().expected_cost == 300
        run.stepped(Step("learn", 0, expected_cost=5000))
        assert tally.outlook().expected_cost == 100 + 200 + 150


def test_each_level_is_timed_on_its_own():
    tally = Tally(2, 1)
    with tally.counting(run_on(1, costs=(0.25, 1.0))) as run:
        with wave(run, 1, level=1):
            run.arrived(1, solves(1, 1000.0))
        with wave(run, 12):
            run.arrived(0, solves(4, 10.0))
            assert status(tally.outlook()) == "5 solves, cost 2 of at least 4; at least 80 s left"


def test_a_log_counts_within_a_wave_and_monte_carlo_knows_its_count(monkeypatch, tmp_path):
    lines, calls = [], []
    monkeypatch.setattr(terminal, "say", lines.append)
    monkeypatch.setattr(terminal, "_SHORTEST_SILENCE", 0.01)

    def g(x):
        calls.append(x)
        if len(calls) == 3:
            wait_until(lambda: any(" of about 50 solves" in line for line in lines))
        return x[0]

    problem = md.Problem(md.Level(g, vectorized=False), 1)
    options = {"seed": 1, "progress": True, "store": tmp_path / "store"}
    md.estimate(problem, md.MonteCarlo(50), **options)
    assert "step" not in lines[0] and lines[-1].endswith("(50 of about 50 solves)")
    md.estimate(problem, md.MonteCarlo(60), **options)
    assert lines[-1].endswith("(60 of about 60 solves, 50 from the cache)")


@pytest.mark.parametrize(("batch", "repeats", "lines"), [(8, 1, 1), (8, 4, 0), (64, 1, 0)])
def test_one_line_says_that_the_batch_leaves_workers_idle(
    monkeypatch, caplog, batch, repeats, lines
):
    monkeypatch.setattr("mlsis_dask.execution.solving.InProcess.slots", lambda *_: 64)
    problem = md.Problem(lambda x: 3 - x[:, 0], 2)
    md.estimate(problem, md.Auto(batch=batch), seed=1, repeats=repeats)
    assert caplog.text.count("can take 64 solves at once, but batch is 8") == lines
