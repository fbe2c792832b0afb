import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from mlsis_dask.estimators.draws import Draws
from mlsis_dask.sampling.thinning import thin
from tests.results import made

P = stats.norm.sf(3)


@given(arrays(float, st.integers(1, 60), elements=st.floats(1e-30, 1)), st.integers(1, 40))
def test_thinning_keeps_the_total_weight_within_the_bound(weights, most):
    rows, kept = thin(weights, most)
    assert len(set(rows)) == len(rows) <= most
    assert kept.sum() == pytest.approx(weights.sum())


def test_thinning_keeps_weighted_means():
    samples = made.drawn(made.plane(), [[3]], count=40_000)
    kept = samples.thinned(500)
    depth = kept.points[:, 0]
    exact = stats.truncnorm(3, np.inf)
    assert len(depth) == 500
    assert abs(np.average(depth, weights=kept.weights) - exact.mean()) < 4 * exact.std() / 500**0.5


def test_a_chains_repeats_become_weight():
    points = np.random.default_rng(0).standard_normal((3, 37))[[0, 1, 0, 2, 0]]
    kept = Draws(points, np.ones(5), np.array([-1.0, 0, -1, 1, -1])).thinned(10)
    assert np.array_equal(kept.points, points[:2])
    assert kept.weights.tolist() == [3, 1]


def corrected(rng, count=1500):
    """Draws for x₀ ≥ 3, of which a fifth are solved, behind a model that is wrong in some."""
    u = rng.standard_normal((count, 2)) + np.array([3, 0])
    weights, g, guess = np.exp(4.5 - 3 * u[:, 0]) / count, 3 - u[:, 0], 3.05 - u[:, 0]
    solved = weights * (rng.random(count) < 0.2) / 0.2
    terms = weights * (guess <= 0) + solved * ((g <= 0) * 1.0 - (guess <= 0))
    draws = Draws(u, weights, np.where(solved > 0, g, guess), solved, terms)
    return draws, terms.sum(), np.std(terms * count, ddof=1) / count**0.5 / terms.sum()


@pytest.mark.parametrize("most", [10_000, 300], ids=["whole", "thinned"])
def test_an_events_probability_is_unbiased_and_its_error_honest_whatever_is_predicted(most):
    rng, exact, found, naive = np.random.default_rng(0), P * stats.norm.sf(0.5), [], []
    for _ in range(300):
        draws, probability, cov = corrected(rng)
        draws = draws.thinned(most)
        happens, predicted = draws.points[:, 1:] > 0.5, draws.points[:, 1:] > 0.7
        share, variance, _ = draws.share(happens, predicted, cov)
        found.append([probability * share[0], probability * variance[0] ** 0.5])
        naive.append(probability * draws.share(predicted, predicted, cov)[0][0])
    values, errors = np.transpose(found)
    tolerance = 3.5 * values.std() / len(values) ** 0.5
    assert abs(values.mean() - exact) < tolerance < abs(np.mean(naive) - exact)
    # The error is raised on purpose for the few wrong verdicts, by up to about a fifth.
    assert 0.9 < np.sqrt(np.mean(errors**2)) / values.std() < 1.35


def test_the_whole_failure_domain_has_the_estimates_own_error():
    draws, _, cov = corrected(np.random.default_rng(0))
    everywhere = np.ones((len(draws.points), 1), dtype=bool)
    share, variance, _ = draws.share(everywhere, everywhere, cov)
    assert (share[0], variance[0]) == pytest.approx((1, cov**2))


def test_runs_that_disagree_widen_the_error_of_a_pooled_mean():
    rng, weights, values = np.random.default_rng(0), np.full(500, P / 500), -np.ones(500)
    centres = rng.standard_normal(8)
    runs = [Draws(c + rng.standard_normal((500, 1)), weights, values) for c in centres]
    pooled = Draws.pooled(runs, P)
    mean, variance = pooled.mean(pooled.points)
    each = [run.points.mean() for run in runs]
    assert (mean[0], variance[0]) == pytest.approx((np.mean(each), np.var(each, ddof=1) / 8))
    assert pooled.failures().weights.sum() == pytest.approx(P)
