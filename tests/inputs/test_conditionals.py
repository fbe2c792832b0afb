"""Inputs whose law depends on other inputs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import ndtr

import mlsis_dask as md
from tests.inputs.support import problem_of, values_at
from tests.internals import fingerprint

BY_MOMENTS = ("gamma", "gumbel", "lognormal", "normal", "uniform", "weibull")

U = np.random.default_rng(0).uniform(-8, 8, (12, 2))
HEIGHT = md.lognormal(3, cov=0.2)


@pytest.mark.parametrize(
    "law",
    [
        lambda H: stats.lognorm(0.1 + 0.01 * H, scale=4 * H**0.4),
        lambda H: stats.gamma(H, scale=2),
        lambda H: stats.uniform(H, H),
        lambda H: stats.Normal(mu=H, sigma=0.1 * H),
        lambda H: stats.poisson(100 * H),
        lambda H: stats.Binomial(n=20, p=1 / (1 + H)),
        lambda H: md.sometimes(stats.expon(scale=H), 1 / (1 + H)),
        lambda H: md.sometimes(H, 0.3),
        lambda H: stats.rv_discrete(values=([1, 2], [0.5, 0.5])),
        *(lambda H, k=k: getattr(md, k)(2 * H, cov=0.1) for k in BY_MOMENTS),
        lambda H: md.weibull(5, std=np.sqrt(H)),
    ],
)
def test_each_point_has_the_law_that_its_parent_gives(law):
    found = problem_of({"T": md.conditional(law), "H": HEIGHT}).physical(U)
    assert_array_equal(found["H"], values_at(HEIGHT, U[:, 1]))
    wanted = [values_at(law(float(H)), u)[0] for H, u in zip(found["H"], U[:, 0], strict=True)]
    assert_allclose(found["T"], wanted, rtol=1e-9)


def test_a_family_without_far_quantiles_stays_finite():
    law = md.conditional(lambda H: stats.f(5, 10 + H))
    values = problem_of({"H": HEIGHT, "x": law}).physical([[0, 5], [0, 9], [0, 30]])
    assert stats.f.sf(values["x"][0], 5, 10 + values["H"][0]) == pytest.approx(ndtr(-5))
    assert np.isfinite(values["x"]).all() and (np.diff(values["x"]) >= 0).all()


def test_a_chain_takes_constants_counts_and_dependent_parents_in_any_order():
    def last(b, scale, unused=1):
        b *= scale
        return stats.norm(b, 1)

    inputs = {
        "c": md.conditional(last),
        "b": md.conditional(lambda a, kind: stats.norm(a + np.array([10, 20])[kind], 1)),
        "kind": stats.bernoulli(0.5),
        "a": stats.norm(),
        "scale": 3,
    }
    problem = problem_of(inputs, copula={("a", "kind"): md.copulas.gaussian(tau=1 / 3)})
    values = problem.physical([[1, 2, 1, 0]])
    assert [values[name][0] for name in "abc"] == pytest.approx([0.5, 22.5, 68.5])


def test_a_level_must_read_the_parents_of_what_it_reads():
    levels = [md.Level(lambda **x: x["T"], dim=1), md.Level(lambda **x: x["T"])]
    period = md.conditional(lambda H: stats.norm(H, 1))
    with pytest.raises(md.InputError, match=r"level 0 has dim=1.*List 'H' before 'T'"):
        md.Problem(levels, {"T": period, "H": HEIGHT})
    levels[0] = md.Level(lambda **x: x["T"], dim=2)
    problem = md.Problem(
        levels, {"H": HEIGHT, "T": period, "more": md.conditional(period.function)}
    )
    assert_array_equal(problem.evaluate(U, 0), problem.evaluate(np.c_[U, U[:, 0]], 1))


def test_the_fingerprint_follows_the_code_and_the_constants_that_it_reads():
    def of(law, c=1.0):
        inputs = {"H": HEIGHT, "c": c, "T": md.conditional(law)}
        return fingerprint(problem_of(inputs).identity(0))

    first = of(lambda H, c: stats.norm(H, c))
    assert of(lambda H, c: stats.norm(H, c)) == first
    assert of(lambda H, c: stats.norm(2 * H, c)) != first
    assert of(lambda H, c: stats.norm(H, c), c=2.0) != first


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda h: stats.norm(h), "'T' is conditional on 'h', which is not an input. Did you mean"),
        (lambda T: stats.norm(T), "cycle: 'T' depends on 'T'"),
        (lambda S: stats.norm(S), "cycle: '.' depends on '.', which depends on '.'"),
        (lambda **all: stats.norm(), "'T' is conditional, but its function names no input"),
        (lambda soil: stats.norm(), "'T' is conditional on the random field 'soil'"),
        (lambda H: 2 * H, "input 'T' failed.*it returned array"),
        (lambda H: stats.norm(float(H)), "input 'T' failed.*TypeError"),
        (lambda H: stats.norm(H[:2]), r"input 'T' failed.*shape \(2,\)"),
        (lambda H: stats.norm(0, -H), "'T' has no law where H = 3.5"),
        (lambda H: md.lognormal(H, std=-H), "'T' has no law where H"),
        (lambda H: md.sometimes(1, H), "'T' has no law where H"),
    ],
)
def test_impossible_functions_are_refused_at_once(function, message):
    inputs = {"H": HEIGHT, "T": md.conditional(function), "soil": md.RandomField([0, 1], length=1)}
    with pytest.raises(md.InputError, match=message):
        problem_of(inputs | {"S": md.conditional(lambda T: stats.norm(T))})


def test_a_law_that_is_impossible_far_out_stops_the_run_and_is_no_failed_solve():
    inputs = {"H": stats.norm(3, 1), "T": md.conditional(lambda H: stats.norm(0, H))}
    with pytest.raises(md.InputError, match="'T' has no law where H = -"):
        md.estimate(problem_of(inputs), md.MonteCarlo(20_000), seed=0, on_failure="fail")


def test_a_conditional_has_no_other_dependence_and_needs_a_function():
    inputs = {"H": HEIGHT, "T": md.conditional(lambda H: stats.norm(H))}
    with pytest.raises(md.InputError, match="'T' is conditional, so it cannot have a correlation"):
        problem_of(inputs, correlation={("H", "T"): 0.3})
    with pytest.raises(md.InputError, match="cannot hold 'T', which is conditional"):
        problem_of(inputs, copula={("H", "T"): md.copulas.frank(tau=0.3)})
    for given in (stats.norm, stats.norm(), "2 * H"):
        with pytest.raises(md.InputError, match="conditional takes a function"):
            md.conditional(given)
