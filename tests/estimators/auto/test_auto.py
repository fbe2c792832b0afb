"""`Auto` without a learned model, which is also where it goes on when that proves poor."""

import numpy as np
import pytest
from scipy import stats

import mlsis_dask as md
from experiments.catalogue import AWKWARD, BENCHMARKS, HIERARCHIES, case
from experiments.variations import GROUPS
from tests.estimators.pooled import runs_on

CASES = BENCHMARKS | HIERARCHIES | AWKWARD
for group in GROUPS.values():
    CASES |= group


def sampler(*args, **options):
    return md.Auto(*args, **options, surrogate=False)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def sampled(known, runs, cov=0.05):
    return runs_on(known, runs, sampler(cov))


@pytest.mark.parametrize(
    ("name", "work_to_beat"),
    [
        ("linear100", 21),
        slow("diffusion-finest", 41),
        slow("RP63", 33),
        slow("RP14", 17),
        slow("four-branch", 16),
        slow("RP111", 91),
        ("diffusion-1d", 3),
    ],
)
def test_it_is_honest_and_cheaper_than_the_best_peer(name, work_to_beat):
    results = sampled(CASES[name], 10)
    assert 0.05**2 * np.mean([result.cost for result in results]) < work_to_beat


@pytest.mark.parametrize(
    ("name", "runs"),
    [
        ("always-fails", 15),
        slow("RP111/padded", 3),
        *(slow(name, 4) for name in ("RP63/padded", "four-branch/padded", "linear1000")),
        slow("four-branch/shifted-down", 4),
        slow("flow-cell-2d", 2),
    ],
)
def test_it_is_honest(name, runs):
    sampled(CASES[name], runs)


@pytest.mark.parametrize("cov", [0.01, 0.3])
def test_other_accuracies_are_met(cov):
    sampled(CASES["RP22"], 15, cov)


def test_a_mode_that_only_the_finest_level_has_is_found_and_named():
    results = sampled(CASES["hidden-steep-mode"], 10)
    assert all("lack a failure mode" in result.warnings[0] for result in results)


def test_without_scouts_that_mode_is_missed():
    known = CASES["hidden-steep-mode"]
    result = md.estimate(known.problem, sampler(scouts=0), seed=0)
    assert result.probability < 0.7 * known.probability


@pytest.mark.slow
def test_a_series_system_of_ten_components():
    sampled(case(lambda x: 3.8 - x.max(axis=1), 10, 1 - stats.norm.cdf(3.8) ** 10), 3)


def test_a_verdict_with_no_slope_is_enough():
    sampled(case(lambda x: np.where(x[:, 0] > 4, -1.0, 1.0), 10, stats.norm.sf(4)), 10)


@pytest.mark.parametrize(
    "known",
    [
        case(lambda x: 0.9995 - np.sin(50 * x[:, 0]), 4, np.arccos(0.9995) / np.pi),
        slow(case(lambda x: 4.5 - abs(x).max(axis=1), 50, 1 - (1 - 2 * stats.norm.sf(4.5)) ** 50)),
    ],
    ids=["stripes", "100-modes"],
)
def test_it_falls_back_where_no_proposal_fits(known):
    (result,) = sampled(known, 1)
    assert "subset simulation" in result.warnings[0]


def test_a_model_that_never_fails_ends_with_the_reason():
    result = md.estimate(CASES["never-fails"].problem, seed=0)
    assert not result.converged and "may never fail" in result.reason
    assert result.interval() == (0, 1)


def test_a_learned_model_that_never_fails_is_confirmed_in_few_solves():
    inputs = {"R": stats.uniform(10, 2), "S": stats.uniform(5, 3)}
    result = md.estimate(md.Problem(lambda R, S: R - S, inputs), seed=0)
    assert not result.converged and "could not bring g below 2" in result.reason
    assert result.cost < 300


def test_a_learned_model_that_never_fails_is_not_taken_at_its_word():
    hidden = md.Problem(lambda u: np.minimum(20 - u[:, 0], 10 * (6 - u[:, 1])), 3)
    assert md.estimate(hidden, seed=0).probability == pytest.approx(stats.norm.sf(6), rel=0.17)


@pytest.mark.parametrize("name", ["RP14", "diffusion-1d"])
@pytest.mark.parametrize("max_cost", [1, 70, 300, 600, 3000, 6000])
def test_the_budget_holds(name, max_cost):
    known = CASES[name]
    result = md.estimate(known.problem, sampler(0.005), seed=0, max_cost=max_cost)
    assert result.cost <= max_cost and not result.converged and "max_cost" in result.reason
    low, high = result.interval(0.999)
    assert low <= known.probability <= high
    if max_cost == 6000:
        assert result.cov < 0.1
        # A wave of a coarse level is solved whole or not at all, and adds a third to the cost.
        assert result.cost > (0.98 if name == "RP14" else 0.74) * max_cost


def test_most_solves_are_coarse_and_the_steps_end_at_the_answer():
    problem, steps = CASES["diffusion-1d"].problem, []
    result = md.estimate(problem, sampler(), seed=0, progress=steps.append)
    assert result.evaluations[-1] < sum(result.evaluations) / 4
    assert steps[-1].step.probability == result.probability
    assert {step.step.kind for step in steps} == {"check", "explore", "sample"}


@pytest.mark.parametrize("name", ["four-branch", slow("RP63"), "diffusion-1d"])
def test_rounding_noise_in_g_does_not_change_the_estimate(name):
    problem, noise = CASES[name].problem, np.random.default_rng(0)
    levels = [
        md.Level(
            lambda u, k=k: problem.evaluate(u, k) * (1 + 1e-13 * noise.standard_normal(len(u))),
            dim=dim,
            cost=level.cost,
        )
        for k, (level, dim) in enumerate(zip(problem.levels, problem.dims, strict=True))
    ]
    for seed in range(3):
        noisy = md.estimate(md.Problem(levels, problem.dim), sampler(), seed=seed)
        assert noisy.probability == pytest.approx(
            md.estimate(problem, sampler(), seed=seed).probability, abs=0, rel=1e-6
        )


@pytest.mark.parametrize(
    "settings",
    [
        {"cov": 0},
        {"cov": 5},
        {"cov": 1e-6},
        {"cov": "5%"},
        {"scouts": -1},
        {"batch": 0},
        {"surrogate": "no"},
    ],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(md.InputError, match=next(iter(settings))):
        md.Auto(**settings)
