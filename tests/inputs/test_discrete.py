"""Discrete laws, and inputs that are often absent."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp, ndtr, ndtri, zeta

import mlsis_dask as md
from tests.inputs.support import problem_of, sample, values_at

U = np.linspace(-9, 9, 73) + 0.01


@pytest.mark.parametrize(
    "law",
    [
        stats.poisson(2),
        stats.poisson(3e5),
        stats.binom(12, 0.01),
        stats.bernoulli(1e-15),
        stats.nbinom(3, 0.2, loc=-4),
        stats.geom(1e-7),
        stats.hypergeom(50, 20, 10),
        stats.yulesimon(3),
    ],
    ids=lambda law: law.dist.name,
)
def test_each_u_gets_the_value_whose_step_holds_it(law):
    x, upper = values_at(law, U), U > 0
    tail = ndtr(-abs(U))
    assert (law.sf(x) <= tail)[upper].all() and (law.sf(x - 1) > tail)[upper].all()
    assert (law.cdf(x) >= tail)[~upper].all() and (law.cdf(x - 1) < tail)[~upper].all()


@pytest.mark.parametrize("law", [stats.dlaplace(0.8), stats.skellam(15, 8), stats.boltzmann(1, 60)])
def test_the_upper_tail_is_exact_where_scipy_has_only_one_minus_cdf(law):
    x = values_at(law, 8.5)[0]
    above = [np.exp(logsumexp(law.logpmf(np.arange(k + 1, k + 300)))) for k in (x, x - 1)]
    assert above[0] <= ndtr(-8.5) < above[1]


def test_laws_with_too_many_values_for_a_table():
    x = values_at(stats.zipf(2.5), [-1, 3, 8])
    assert x[0] == 1
    assert_allclose(zeta(2.5, x[2]) / zeta(2.5), ndtr(-8), rtol=1e-6)
    assert_array_equal(values_at(stats.randint(0, 10**9), [-9, 0.5, 9]), [0, 691462461, 10**9 - 1])


def test_both_kinds_of_scipy_class_agree():
    assert_array_equal(
        values_at(stats.Binomial(n=12, p=0.01), U), values_at(stats.binom(12, 0.01), U)
    )
    made = stats.make_distribution(stats.poisson)(mu=2)
    assert_array_equal(values_at(made, U), values_at(stats.poisson(2), U))


def test_listed_values_keep_their_chances_in_any_order():
    law = stats.rv_discrete(values=([2.5, -1, 7, 0.1], [0.3, 0.7 - 1e-12, 1e-12, 0]))
    edges = np.array([ndtri(0.7), -ndtri(1e-12)])
    assert_array_equal(values_at(law, edges - 1e-6), [-1, 2.5])
    assert_array_equal(values_at(law(loc=1), edges + 1e-6), [3.5, 8])


def test_only_whole_numbers_reach_the_model_as_integers():
    kinds = {}

    def g(**inputs):
        kinds.update({name: x.dtype.kind for name, x in inputs.items()})
        return np.array([10.0, 20, 30])[inputs["listed"]] + inputs["count"] ** -1

    inputs = {
        "count": stats.poisson(2, loc=1),
        "listed": stats.rv_discrete(values=([0.0, 2.0], [0.5, 0.5])),
        "rare": md.sometimes(stats.poisson(2), 0.1),
        "given": md.conditional(lambda count: stats.binom(count, 0.5)),
        "shifted": stats.poisson(2, loc=0.5),
        "sizes": stats.rv_discrete(values=([1, 2.5], [0.5, 0.5])),
        "load": md.sometimes(stats.norm(), 0.1),
    }
    assert md.Problem(g, inputs).evaluate(np.full((1, 7), 0.1)) == pytest.approx(30 + 1 / 3)
    assert "".join(kinds[name] for name in inputs) == "iiiifff"


@pytest.mark.parametrize("law", [stats.lognorm(0.3), stats.norm(0.5, 1), stats.gamma(2, loc=-9)])
@pytest.mark.parametrize("chance", [1e-9, 0.2, 1])
def test_sometimes_is_the_mixture_out_to_both_tails(law, chance):
    x = values_at(md.sometimes(law, chance), U)
    assert (np.diff(x) >= 0).all()
    assert_allclose(chance * law.sf(x[x > 0]), ndtr(-U[x > 0]), rtol=1e-7)
    assert_allclose(chance * law.cdf(x[x < 0]), ndtr(U[x < 0]), rtol=1e-5)
    absent = (ndtr(U) > chance * law.cdf(0)) & (ndtr(-U) > chance * law.sf(0))
    assert_array_equal(x == 0, absent)


def test_sometimes_takes_a_known_size_and_a_chance_of_zero():
    assert_array_equal(values_at(md.sometimes(-5, 0.1), ndtri([0.099, 0.101, 0.999])), [-5, 0, 0])
    assert not values_at(md.sometimes(stats.norm(), 0), U).any()


@pytest.mark.parametrize(
    ("second", "wanted"),
    [
        (stats.bernoulli(0.3), -0.4),
        pytest.param(stats.norm(), 0.6, marks=pytest.mark.slow),
        pytest.param(md.sometimes(stats.expon(), 0.2), 0.5, marks=pytest.mark.slow),
    ],
)
def test_a_pearson_correlation_holds_for_laws_with_steps(second, wanted):
    problem = problem_of({"a": stats.poisson(2), "b": second}, correlation={("a", "b"): wanted})
    u = ndtri(stats.qmc.Sobol(2, rng=0).random(2**18))
    assert np.corrcoef(*problem.physical(u).values())[0, 1] == pytest.approx(wanted, abs=1e-3)


def test_sampled_counts_have_their_chances():
    counts = np.bincount(sample(problem_of({"n": stats.binom(4, 0.3)}))["n"].astype(int))
    assert stats.chisquare(counts, 40_000 * stats.binom.pmf(range(5), 4, 0.3)).pvalue > 1e-3


class Halved(stats.rv_discrete):
    def _pmf(self, k):
        return np.full(np.shape(k), 0.125)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (stats.poisson, "Call it with its parameters"),
        (stats.poisson(-1), "does not allow"),
        (stats.binom(2.5, 0.5), "does not allow"),
        (stats.Binomial(n=3, p=2), "does not allow"),
        (stats.poisson([1, 2]), "arrays"),
        (stats.poisson(1, loc=[1, 2]), "arrays"),
        (Halved(a=0, b=3), "probability of 0.5 in all"),
        (stats.rv_discrete(values=([1, np.inf], [0.5, 0.5])), "not finite"),
        (md.sometimes("much", 0.1), "SciPy distribution"),
        (md.sometimes(stats.norm(), np.array([0.1, 0.2])), "array as its chance"),
        (md.sometimes(md.conditional(lambda y: y), 0.1), "Turn it round"),
        (md.sometimes(md.RandomField([0, 1], length=1), 0.1), "Multiply the field"),
    ],
)
def test_impossible_laws_are_refused_by_name(given, message):
    with pytest.raises(md.InputError, match=f"input 'n' .*{message}"):
        problem_of({"n": given})


@pytest.mark.parametrize("chance", [20, -0.1, np.nan, "0.2"])
def test_a_chance_must_be_a_probability(chance):
    with pytest.raises(md.InputError, match="sometimes: chance must be"):
        md.sometimes(stats.norm(), chance)


def test_a_correlation_that_steps_cannot_reach_is_refused():
    with pytest.raises(md.InputError, match=r"'a' and 'b'.*between -0.585\d and 0.585\d"):
        problem_of({"a": stats.bernoulli(0.1), "b": stats.norm()}, correlation={("a", "b"): 0.7})
    with pytest.raises(md.InputError, match="'a' cannot have a correlation: it has only one"):
        problem_of({"a": stats.bernoulli(1), "b": stats.norm()}, correlation={("a", "b"): 0.1})
