import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.special import log_ndtr, ndtr

import mlsis_dask as md

U = np.array([-30, -15, -9, -8, -6.3, -4, -1, 0, 0.5, 3.2, 5, 7.7, 8, 8.5, 12, 30])


def first(x):
    return x[:, 0]


def transform(distribution, u):
    return md.Problem(first, [distribution]).evaluate(np.reshape(u, (-1, 1)))


def log_tail(distribution, x, u):
    return np.where(u > 0, distribution.logsf(x), distribution.logcdf(x))


@pytest.mark.parametrize(
    "distribution",
    [
        stats.norm(3, 2),
        stats.lognorm(0.4, scale=7),
        stats.expon(scale=3),
        stats.gumbel_r(10, 2),
        stats.gumbel_l(10, 2),
        stats.weibull_min(c=2.5, scale=4),
        stats.weibull_max(2.5),
        stats.invweibull(4),
        stats.gamma(3, scale=2),
        stats.t(4),
        stats.logistic(),
        stats.genextreme(0),
    ],
    ids=lambda distribution: distribution.dist.name,
)
def test_both_tails_keep_their_probability(distribution):
    x = transform(distribution, U)
    assert_allclose(log_tail(distribution, x, U), log_ndtr(-abs(U)), rtol=1e-9)


class Logistic(stats.rv_continuous):
    """Without an upper quantile, so that SciPy goes through 1 - q."""

    def _pdf(self, x):
        return special.expit(x) * special.expit(-x)

    def _cdf(self, x):
        return special.expit(x)

    def _ppf(self, q):
        return special.logit(q)


class DensityOnly(stats.rv_continuous):
    def _pdf(self, x):
        return 3 * x**-4


class NoDensity(stats.rv_continuous):
    def _cdf(self, x):
        return -np.expm1(-(x**2))

    def _sf(self, x):
        return np.exp(-(x**2))


class Bounded(stats.rv_continuous):
    def _pdf(self, x):
        return 12 * (1 - x) ** 11

    def _cdf(self, x):
        return 1 - (1 - x) ** 12


@pytest.mark.parametrize(
    ("distribution", "exact"),
    [
        (Logistic()(loc=5, scale=2), lambda u: 5 + 2 * (log_ndtr(u) - log_ndtr(-u))),
        (DensityOnly(a=1), lambda u: np.exp(-log_ndtr(-u) / 3)),
        (NoDensity(a=0)(), lambda u: np.sqrt(-log_ndtr(-u))),
        (Bounded(a=0, b=1)(), lambda u: -np.expm1(log_ndtr(-u) / 12)),
        (stats.rice(0), lambda u: np.sqrt(-2 * log_ndtr(-u))),
    ],
)
@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
def test_tails_are_accurate_where_scipy_is_not(distribution, exact):
    assert not np.isclose(distribution.isf(ndtr(-8.5)), exact(8.5), rtol=1e-3)
    assert_allclose(transform(distribution, U), exact(U), rtol=1e-6)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.uniform(-1, 3),
        stats.beta(0.5, 0.5),
        stats.triang(0.3),
        stats.truncnorm(-1, 2),
        stats.pareto(0.5),
        stats.gamma(0.05),
        stats.f(5, 7),
        stats.rice(2),
        stats.jf_skew_t(8, 4),
        stats.rv_histogram(([1e6, 0, 3, 0, 0, 1], np.arange(7.0)), density=False),
    ],
)
def test_the_transform_rises_and_stays_finite_and_inside_the_support(distribution):
    u = np.linspace(-45, 45, 1801)
    x = transform(distribution, u)
    low, high = distribution.support()
    assert np.isfinite(x).all()
    assert low - 1e-14 <= x.min() <= x.max() <= high + 1e-14
    assert (np.diff(x) >= -1e-14 * abs(x[1:])).all()
    body = abs(u) < 5.2
    assert_allclose(x[body], distribution.ppf(ndtr(u[body])), rtol=1e-6, atol=1e-14)


def test_closed_forms_hold_beyond_the_range_of_probabilities():
    # -log(1 - Φ(u)) is about u²/2 there.
    assert_allclose(transform(stats.gumbel_r(), [200]), 200**2 / 2, rtol=1e-3)
    assert_allclose(transform(stats.gumbel_l(), [-200]), -(200**2) / 2, rtol=1e-3)


@pytest.mark.parametrize(
    ("variable", "exact"),
    [
        (lambda: stats.Normal(mu=8, sigma=2), lambda u: 8 + 2 * u),
        (lambda: 3 * stats.Normal(mu=1, sigma=2) + 1, lambda u: 4 + 6 * u),
        (lambda: stats.exp(stats.Normal(mu=1, sigma=0.5)), lambda u: np.exp(1 + u / 2)),
        (lambda: stats.Uniform(a=0, b=2), lambda u: 2 * ndtr(u)),
        (lambda: stats.make_distribution(stats.gamma)(a=1), lambda u: -log_ndtr(-u)),
        (lambda: stats.Mixture([stats.Normal(mu=2, sigma=3)] * 2), lambda u: 2 + 3 * u),
    ],
)
def test_scipys_newer_distributions_survive_the_way_to_a_worker(variable, exact):
    sent = pickle.loads(pickle.dumps(md.Problem(first, [variable()])))
    assert_allclose(sent.evaluate(U[:, None]), exact(U), rtol=1e-8)


@given(st.floats(-8, 8), st.floats(1.5, 20), st.floats(1.5, 20))
def test_the_transform_inverts_the_distribution_function(u, a, b):
    distribution = stats.betaprime(a, b)
    x = transform(distribution, [u])
    assert_allclose(log_tail(distribution, x, u), log_ndtr(-abs(u)), rtol=1e-7)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (stats.norm, "Call it with its parameters"),
        (stats.gamma, "Call it with its parameters"),
        (stats.Normal, "a SciPy distribution"),
        (stats.multivariate_normal([0, 0]), "of one variable"),
        ("normal", "a SciPy distribution"),
        (stats.norm([1, 2], 1), "arrays"),
        (stats.Normal(mu=[1, 2]), "arrays"),
        (stats.norm(0, -1), "does not allow"),
        (stats.norm(0, 0), "does not allow"),
        (stats.gamma(-1), "does not allow"),
        (stats.Normal(sigma=-1), "does not allow"),
        (stats.norm(0, np.inf), "not finite"),
    ],
)
def test_other_things_are_refused_by_name(given, message):
    with pytest.raises(md.InputError, match=f"input 'load' .*{message}"):
        md.Problem(lambda load: load, {"load": given})
