"""The scouts' check after a run of the paper's methods."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

import mlsis_dask as md
from experiments.catalogue import AWKWARD, BENCHMARKS
from experiments.missed_modes import HIDDEN, missed_size
from tests.estimators.support import converging, hierarchy, plane, run

METHODS = [md.SuS(), md.MLSuS(), md.SIS(), md.MLSIS()]
SWITCH = HIDDEN["rare-switch"]


def warned(trace):
    return any(warning.startswith("Scouts found") for warning in trace.estimate.warnings)


def right_or_warned(method, case, runs):
    traces = (run(method, case.problem, seed) for seed in range(runs))
    return sum(trace.holds(case.probability) or warned(trace) for trace in traces)


@pytest.mark.parametrize(
    "method", [md.SuS(), pytest.param(md.MLSIS(), marks=pytest.mark.slow)], ids=type
)
def test_the_rare_switch_is_right_or_warned_of(method):
    assert right_or_warned(method, SWITCH, 20) >= 18
    assert right_or_warned(replace(method, scouts=0), SWITCH, 20) < 15


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mixed-units", "steep-100", "corner-100", "finest-only-20"])
def test_other_modes_that_g_does_not_slope_towards(name):
    assert right_or_warned(md.MLSuS(), HIDDEN[name], 10) >= 9


@pytest.mark.slow
def test_false_alarms_are_rare():
    traces = [
        run(md.SuS(), case.problem, seed) for case in BENCHMARKS.values() for seed in range(4)
    ]
    assert np.mean([warned(trace) for trace in traces]) <= 0.05


def far_switch(value):
    """g slopes towards x₁ = 5, but beyond x₂ = 4.5, which is 12 times as likely, it is `value`."""
    return md.Problem(lambda x: np.where(x[:, 1] > 4.5, value, 5 - x[:, 0]), 2)


@pytest.mark.parametrize(("value", "policy"), [(-1.0, "raise"), (np.nan, "fail")])
def test_the_warning_gives_the_size_of_the_mode_and_a_remedy(value, policy):
    result = md.estimate(far_switch(value), md.SuS(), seed=0, on_failure=policy)
    assert result.converged and "Use Auto" in result.warnings[0]
    assert 0.5 < missed_size(result) / ndtr(-4.5) < 2


@pytest.mark.parametrize("policy", ["raise", "safe"])
def test_a_scout_whose_solve_fails_ends_no_run(policy):
    result = md.estimate(far_switch(np.nan), md.SuS(), seed=0, on_failure=policy)
    assert result.converged and result.failed[0] > 0 and result.failed_share == 0
    assert "returned NaN" in result.warnings[0] and missed_size(result) is None


@pytest.mark.parametrize("options", [{}, {"repeats": 2}], ids=str)
@pytest.mark.parametrize("method", METHODS, ids=type)
def test_scouts_cost_solves_on_the_finest_level_and_leave_the_estimate(method, options):
    checked, alone = (
        md.estimate(converging(), replace(method, samples=300, scouts=n), seed=1, **options)
        for n in (64, 0)
    )
    assert (checked.probability, checked.interval()) == (alone.probability, alone.interval())
    *coarse, finest = np.subtract(checked.evaluations, alone.evaluations)
    assert coarse == [0, 0] and 64 <= finest == pytest.approx(checked.cost - alone.cost)


@pytest.mark.parametrize("spare", [-1, 0, 200])
def test_max_cost_is_kept_and_the_check_says_when_it_was_left_out(spare):
    budget = run(md.SuS(scouts=0), converging()).model.cost + spare
    checked, alone = (run(md.SuS(scouts=n), converging(), max_cost=budget) for n in (192, 0))
    assert checked.model.cost <= budget
    for name in ("probability", "cov", "reason"):
        assert getattr(checked.estimate, name) == getattr(alone.estimate, name)
    assert "left out" in checked.estimate.warnings[-1]


def test_scouts_spare_the_levels_that_a_level_tolerance_spares():
    trace = run(md.MLSIS(300, level_tolerance=0.05), hierarchy(plane, plane, plane))
    assert trace.model.evaluations[2] == 0 and trace.steps[-1].kind == "check"


ODD = {name: case.problem for name, case in AWKWARD.items()} | {
    "one-input": md.Problem(plane, 1),
    "many-inputs": md.Problem(plane, 1000),
    "infinite-step": md.Problem(lambda x: np.where(x[:, 0] < 2, np.inf, -np.inf), 2),
}


@pytest.mark.parametrize("name", ODD)
def test_odd_limit_states_raise_no_alarm(name):
    assert not warned(run(md.SuS(), ODD[name]))
