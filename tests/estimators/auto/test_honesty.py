"""`Auto` has no bias and its intervals hold, by tests that are shown to be able to fail."""

import numpy as np
import pytest

import mlsis_dask as md
from experiments.accuracy import GROUPS
from experiments.catalogue import AWKWARD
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
    **{f"linear100/{flaw}": (8, np.inf) for flaw in ("shifted-up", "noisy", "unrelated")},
    "RP25/rotated": (15, np.inf),
    "hidden-mode": (10, np.inf),
}


@pytest.fixture(scope="module", params=["learning", "sampling"])
def pool(request):
    learns, runs = request.param == "learning", []
    for name, (count, most) in (LEARNING if learns else SAMPLING).items():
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
