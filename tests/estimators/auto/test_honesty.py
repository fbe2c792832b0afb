"""`Auto` has no bias and its intervals hold, by tests that are shown to be able to fail."""

import numpy as np
import pytest

import mlsis_dask as md
from experiments.accuracy import GROUPS
from experiments.catalogue import AWKWARD
from experiments.families import FAMILIES, draw
from tests.estimators.pooled import Pool, runs_on

CASES = {name: known for group in GROUPS.values() for name, known in group.items()}

# For each problem, the number of runs and the most that their median may cost.
LEARNING = {
    **dict.fromkeys(["RP8", "RP14", "RP107", "tiny-scale", "infinite", "mostly-fails"], (6, 250)),
    **dict.fromkeys(["absent-load", "missing-bolts", "joint-lows"], (3, 1000)),
    "RP111": (1, 500),
    "lognormal-sum": (1, 600),
    "RP14/shifted-up": (2, 250),
}
SAMPLING = {
    **{name: (15, np.inf) for name in AWKWARD if name not in ("never-fails", "always-fails")},
    **{f"linear100/{flaw}": (5, np.inf) for flaw in ("shifted-up", "noisy", "unrelated")},
    "RP25/rotated": (15, np.inf),
    "hidden-mode": (10, np.inf),
}
BENCHMARKS = dict.fromkeys(["RP107", "RP22", "RP25", "RP54", "RP8", "RP55"], (40, np.inf))


@pytest.fixture(
    scope="module",
    params=[
        pytest.param((LEARNING, True), id="learning"),
        pytest.param((SAMPLING, False), id="sampling"),
        pytest.param((BENCHMARKS, False), id="sampling the benchmarks", marks=pytest.mark.slow),
    ],
)
def pool(request):
    """Runs on problems that `Auto` was tuned on."""
    (problems, learns), runs = request.param, []
    for name, (count, most) in problems.items():
        results = runs_on(CASES[name], count, md.Auto(surrogate=learns))
        assert np.median([result.cost for result in results]) <= most, name
        runs += [(result, CASES[name].probability) for result in results]
    return Pool.of(runs)


def test_there_is_no_bias_and_the_intervals_hold(pool):
    pool.assert_unbiased()
    pool.assert_covered()


@pytest.mark.parametrize("bias", [-0.03, 0.03])
def test_a_bias_of_three_percent_would_be_seen(pool, bias):
    with pytest.raises(AssertionError, match="the bias is"):
        pool.with_bias(bias).assert_unbiased()


def test_intervals_half_as_wide_as_the_scatter_warrants_would_be_seen(pool):
    with pytest.raises(AssertionError, match="intervals held"):
        pool.half_as_wide_as_warranted().assert_covered()


@pytest.mark.slow
def test_it_is_honest_on_problems_that_it_was_not_tuned_on():
    # The manual's figures are of other draws, so mending a failure here cannot flatter them.
    cases = [draw(family, number) for family in FAMILIES for number in range(1000, 1003)]
    runs = [(md.estimate(x.problem, seed=seed), x.probability) for seed, x in enumerate(cases)]
    assert all(result.converged for result, _ in runs)
    pool = Pool.of(runs)
    pool.assert_unbiased()
    pool.assert_covered()
