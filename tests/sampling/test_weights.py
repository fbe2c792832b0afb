import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlsis_dask.sampling.genealogy import Genealogy
from mlsis_dask.sampling.resampling import SCHEMES, resample
from mlsis_dask.sampling.weights import normalise, step_size, weight_cov


@given(st.floats(-1e5, 1e5))
def test_weights_survive_any_common_factor(shift):
    plain = np.array([0.0, 1.0, 2.0, 5.0])
    log_weights = np.append(-np.inf, np.log(plain[1:])) + shift
    weights, log_mean = normalise(log_weights)
    assert weights == pytest.approx(plain / 8)
    assert log_mean == pytest.approx(math.log(2) + shift, abs=1e-9)
    assert weight_cov(log_weights) == pytest.approx(plain.std() / plain.mean())


@given(st.integers(-200, 200), st.floats(0.05, 3))
def test_the_step_meets_its_target_at_any_scale(exponent, target):
    values = np.random.default_rng(0).standard_normal(200) * 10.0**exponent
    with np.errstate(over="ignore", invalid="ignore"):
        step = step_size(lambda s: np.clip(s * values, -1e300, 1e300), target, 1.0, 1e250)
    assert weight_cov(step * values) == pytest.approx(target, rel=1e-9)


def test_an_easy_step_goes_all_the_way():
    assert step_size(lambda s: s * np.array([0.0, 0.1]), 0.5, 0.2, 0.7) == 0.7


def test_resampling_is_unbiased_and_the_schemes_differ_in_noise():
    rng, weights = np.random.default_rng(0), np.array([0, 0.05, 0.3, 0, 0.2, 0.45, 0])
    noise = []
    for scheme in SCHEMES:
        counts = [np.bincount(resample(weights, 10, scheme, rng), minlength=7) for _ in range(2000)]
        error = np.std(counts, axis=0) / math.sqrt(2000)
        assert (abs(np.mean(counts, axis=0) - 10 * weights) <= 4 * error).all()
        noise.append(np.var(counts, axis=0).sum())
    # Three edges each halve a stratum. Systematic draws fall on the same side of all three.
    assert noise == pytest.approx([10 * weights @ (1 - weights), 6 / 4, 2 / 4], rel=0.1)


def lognormal_weights(normals):
    return normalise(0.2 * normals)[0]


@pytest.mark.parametrize(
    ("within_chains", "across_steps", "factor"), [(0, 0, 1), (1, 0, 10), (1, 1, 30)]
)
def test_the_variance_counts_correlation_within_chains_and_across_steps(
    within_chains, across_steps, factor
):
    rng, chains, steps = np.random.default_rng(0), 2000, 3
    genealogy, normals = Genealogy(10 * chains), rng.standard_normal(chains).repeat(10)
    for step in range(steps):
        genealogy.branch(np.arange(0, 10 * chains, 10), 10)
        if not across_steps:
            normals = rng.standard_normal(chains).repeat(10)
        weights = lognormal_weights(normals if within_chains else rng.standard_normal(10 * chains))
        if step < steps - 1:
            genealogy.record(weights)
    independent = steps * math.expm1(0.04) / (10 * chains)
    assert genealogy.variance(weights)[0] == pytest.approx(factor * independent, rel=0.15)


def test_the_variance_does_not_vanish_with_one_ancestor():
    rng, genealogy = np.random.default_rng(0), Genealogy(1000)
    for _ in range(4):
        genealogy.record(lognormal_weights(rng.standard_normal(1000)))
        genealogy.branch(np.zeros(1000, dtype=int), 1)
    variance, _ = genealogy.variance(lognormal_weights(rng.standard_normal(1000)))
    assert variance == pytest.approx(5 * math.expm1(0.04) / 1000, rel=0.15)


def test_a_factor_cancels_against_itself_in_the_denominator():
    weights = lognormal_weights(np.random.default_rng(0).standard_normal(100))
    genealogy = Genealogy(100)
    genealogy.record(weights, power=-1)
    assert genealogy.variance(weights)[0] == pytest.approx(0, abs=1e-15)
