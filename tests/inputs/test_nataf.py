import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import mlsis_dask as md


def problem_of(inputs, correlation):
    return md.Problem(lambda **_: 0, inputs, correlation=correlation)


def normal_correlation(a, b, pearson):
    return problem_of({"a": a, "b": b}, {("a", "b"): pearson}).normal_factor[1, 0]


@given(st.floats(-0.999, 0.999).filter(bool), st.floats(0.05, 1.5), st.floats(0.05, 1.5))
def test_lognormal_pairs_match_the_closed_form(r, s, t):
    pearson = np.expm1(r * s * t) / np.sqrt(np.expm1(s * s) * np.expm1(t * t))
    found = normal_correlation(stats.lognorm(s), stats.lognorm(t), pearson)
    assert found == pytest.approx(r, abs=1e-8)


@pytest.mark.parametrize("pearson", [-0.999, -0.3, 0.9, 0.999, 0.99999])
def test_uniform_and_normal_pairs_match_the_closed_form(pearson):
    uniform = normal_correlation(stats.uniform(1e6, 1), stats.uniform(0, 1e-9), pearson)
    assert uniform == pytest.approx(2 * np.sin(np.pi * pearson / 6), abs=1e-9)
    assert normal_correlation(stats.norm(), stats.norm(5, 2), pearson) == pytest.approx(pearson)


@pytest.mark.parametrize(
    ("a", "b", "pearson"),
    [
        (md.gumbel(5, cov=0.3), md.gumbel(9, cov=0.1), 0.999),
        (md.weibull(5, cov=0.3), md.gamma(9, cov=0.1), 0.99),
        (stats.triang(0.3), stats.t(6), -0.9),
        (stats.expon(), stats.expon(), -0.64),
    ],
)
def test_quadrature_over_the_transform_gives_the_pearson_correlation(a, b, pearson):
    z = np.linspace(-8, 8, 121)
    u = np.stack(np.meshgrid(z, z), axis=-1).reshape(-1, 2)
    x = problem_of({"a": a, "b": b}, [[1, pearson], [pearson, 1]]).physical(u)
    covariance = np.cov(x["a"], x["b"], aweights=np.exp(-(u**2).sum(axis=1) / 2), ddof=0)
    assert covariance[0, 1] / a.std() / b.std() == pytest.approx(pearson, abs=2e-5)


def test_samples_have_the_marginals_and_correlations_asked_for():
    inputs = {
        "R": md.lognormal(10, cov=0.4),
        "S": md.gumbel(3, std=1),
        "T": md.uniform(0, std=1),
        "W": md.weibull(2, cov=0.7),
    }
    pearson = np.array([[1, 0.6, -0.3, 0], [0.6, 1, 0.2, 0.4], [-0.3, 0.2, 1, 0], [0, 0.4, 0, 1]])
    u = np.random.default_rng(0).standard_normal((200_000, 4))
    x = problem_of(inputs, pearson).physical(u)
    for name, distribution in inputs.items():
        assert stats.kstest(x[name], distribution.cdf).pvalue > 1e-4
    groups = np.split(np.array(list(x.values())), 40, axis=1)
    found = np.array([np.corrcoef(group) for group in groups])
    assert (abs(found.mean(axis=0) - pearson) <= 4 * stats.sem(found) + 1e-12).all()


def test_pairs_and_both_sizes_of_matrix_agree():
    inputs = {"a": stats.expon(), "c": 3, "b": stats.uniform()}
    forms = [{("b", "a"): 0.5}, [[1, 0.5], [0.5, 1]], [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]]]
    first, *others = (problem_of(inputs, form).normal_factor for form in forms)
    assert_allclose(others, [first, first])


def test_standard_normals_can_be_correlated():
    problem = md.Problem(lambda x: x[:, 1], 2, correlation=[[1, 0.6], [0.6, 1]])
    assert_allclose(problem.evaluate([[1, 0], [0, 1], [0, 0]]), [0.6, 0.8, 0])


ALL = ("a", "b"), ("a", "c"), ("b", "c")


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ([[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]], r"'a' and 'b' \(entry \[0, 1\]\).*not symmetric"),
        ({("a", "b"): 0.5, ("b", "a"): 0.4}, "'a' and 'b'.*not symmetric"),
        ([[1, 0, 0], [0, 4, 0], [0, 0, 1]], "'b' and 'b'.*diagonal"),
        ([[1, 0, 0], [0, 1, np.nan], [0, np.nan, 1]], "'b' and 'c'.*finite"),
        ({("a", "c"): 1}, "'a' and 'c'.*between -1 and 1"),
        ({("b", "c"): -0.8}, "'b' and 'c'.*only correlations between -0.6449 and 1.0000"),
        (dict(zip(ALL, [0.6, 0.6, -0.6], strict=True)), "not positive definite.*'c' with 'a', 'b'"),
        (dict.fromkeys(ALL, -0.45), "out of reach.*'c' with 'a', 'b'"),
        ({("a", "k"): 0.1}, "'k'.*constant"),
        ({("a", "B"): 0.1}, "Did you mean 'b'"),
        ({"ab": 0.1}, "must be a pair"),
        ({("a", "b"): "0,5"}, "finite number"),
        (np.eye(2), "each of the 3 distributions"),
        (0.5, "shape"),
        ([[1, 0], [0]], "square matrix"),
    ],
)
def test_a_bad_correlation_is_refused_with_its_entry(correlation, message):
    with pytest.raises(md.InputError, match=message):
        problem_of(dict.fromkeys("abc", stats.expon()) | {"k": 1}, correlation)


@pytest.mark.parametrize("heavy", [stats.cauchy(), stats.t(2), stats.pareto(1.5)])
def test_only_an_input_with_a_variance_can_be_correlated(heavy):
    inputs = {"a": stats.norm(), "b": stats.norm(), "heavy": heavy}
    assert problem_of(inputs, {("a", "b"): 0.5}).normal_factor[2].tolist() == [0, 0, 1]
    with pytest.raises(md.InputError, match=r"'heavy'.*variance"):
        problem_of(inputs, {("a", "heavy"): 0.1})
