"""All kinds of input together: the way back, batches, workers, and their descriptions."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import ndtri

import mlsis_dask as md
from mlsis_dask import copulas
from mlsis_dask.definition.problem import splits
from tests.inputs.support import problem_of, sample

INPUTS = {
    "T": md.conditional(lambda H: stats.lognorm(0.1, scale=4 * H**0.4)),
    "H": md.weibull(3, cov=0.5),
    "wind": md.gumbel(20, std=4),
    "storms": stats.poisson(2),
    "S": md.sometimes(md.lognormal(100, cov=0.3), 0.2),
    "R": stats.gamma(9),
    "E": md.lognormal(2e11, cov=0.1),
    "hits": md.conditional(lambda storms, share: stats.binom(storms + 1, share)),
    "share": 0.25,
}
RANDOM = list(INPUTS)[:-1]


@cache
def mixed(family):
    return problem_of(
        INPUTS,
        correlation={("R", "E"): 0.4},
        copula={("S", "storms", "wind", "H"): getattr(copulas, family)(tau=0.3)},
    )


def back(problem, values):
    return problem._inputs.standard(values, len(problem.levels) - 1, np.random.default_rng(1))


@settings(max_examples=15)
@given(
    st.sampled_from(copulas.__all__),
    arrays(float, (4, 8), elements=st.floats(-8, 8)),
    st.sets(st.sampled_from(RANDOM)),
)
def test_the_way_back_gives_the_known_values_again(family, u, known):
    problem = mixed(family)
    x = problem.physical(u / np.maximum(np.linalg.norm(u, axis=1, keepdims=True) / 8, 1))
    known = known | {"share"} | ({"storms"} if "hits" in known else set())
    known |= {"H"} if "T" in known else set()
    points, possible = back(problem, {name: x[name] for name in known})
    assert possible.all()
    for name, values in problem.physical(points, only=known).items():
        assert_allclose(values, x[name], rtol=1e-7, err_msg=name)


@given(st.sampled_from(copulas.__all__), arrays(float, (3, 4), elements=st.floats(-4.5, 4.5)))
@settings(max_examples=15)
def test_continuous_inputs_lead_back_to_their_own_point(family, u):
    inputs = {name: INPUTS[name] for name in ("T", "H", "wind", "E")}
    problem = problem_of(inputs, copula={("E", "wind", "H"): getattr(copulas, family)(tau=0.4)})
    assert_allclose(back(problem, problem.physical(u))[0], u, atol=1e-6)


@pytest.mark.parametrize("known", [["wind", "E"], ["S", "wind", "R"], ["storms", "hits"]])
def test_what_is_unknown_is_drawn_so_that_the_points_are_standard_normal(known):
    problem = mixed("clayton")
    x = sample(problem, 2000)
    u, _ = back(problem, {name: x[name] for name in known})
    assert min(stats.kstest(column, "norm").pvalue for column in u.T) > 1e-3
    assert_allclose(np.cov(u.T), np.eye(8), atol=5 / 2000**0.5)


def test_impossible_values_get_the_nearest_point_and_are_marked():
    inputs = {"a": stats.uniform(1, 2), "n": stats.binom(3, 0.5), "c": 2, "S": INPUTS["S"]}
    problem = problem_of(inputs)
    rows = [[3, 3, 2, 0], [3.1, 0, 2, 5], [2, 1.2, 2, 5], [2, 9, 2, 5], [2, 1, 3, 5], [2, 1, 2, -1]]
    u, possible = back(problem, dict(zip(inputs, np.transpose(rows), strict=True)))
    assert possible.tolist() == [True] + [False] * 5
    x = problem.physical(u)
    assert_allclose([x["a"][1], x["n"][2], x["n"][3], x["S"][5]], [3, 1, 3, 0])
    assert abs(u).max() < 11


def test_fields_and_plain_normals_go_back_as_their_coordinates():
    field = md.RandomField([0, 1, 2], length=1, modes=2)
    u, _ = back(problem_of({"f": field, "a": stats.norm(1, 2)}), {"f": [[0.5, 0.25]], "a": [5]})
    assert_allclose(u, [[2, 0.5, 0.25]])
    (level,), x = splits(md.Problem(lambda x: x[:, 0], 3)), np.array([[0.0, 1.5, -2.0]])
    assert_allclose(level.points(x, np.random.default_rng(1))[0], x)


@pytest.mark.parametrize("family", copulas.__all__)
def test_values_do_not_depend_on_the_batch_in_any_bit(family):
    wide = md.Problem(lambda x: x[:, 0], 40, correlation=(np.eye(40) + 1) / 2)
    group = {tuple(f"x{k}" for k in range(1, 13)): getattr(copulas, family)(tau=0.5)}
    for problem in (mixed(family), wide, md.Problem(lambda x: x[:, 0], 12, copula=group)):
        u = 2 * np.random.default_rng(0).standard_normal((37, problem.dim))
        whole = problem.physical(u)
        for part in (slice(0, 1), slice(36, 37), slice(5, 7), slice(7, 30)):
            for name, values in problem.physical(u[part]).items():
                assert_array_equal(values, whole[name][part])


@pytest.mark.slow
def test_every_kind_reaches_the_workers(client):
    inputs = INPUTS | {"wide": stats.geom(1e-7), "new": stats.Binomial(n=3, p=0.5)}
    copula = {("S", "storms", "H"): copulas.gumbel(tau=0.3), ("R", "E"): copulas.student(tau=0.3)}
    problem = md.Problem(lambda **x: 9 - x["T"] - x["hits"] * x["new"], inputs, copula=copula)
    here, there = (
        md.estimate(problem, md.SuS(200), seed=0, **on) for on in ({}, {"client": client})
    )
    assert here.probability == there.probability > 0


def test_each_input_describes_itself():
    inputs = mixed("clayton")._inputs
    assert {name: (inputs.describe(name), inputs.dependence(name)) for name in INPUTS} == {
        "T": ("conditional", "given H"),
        "H": ("weibull", "Clayton copula (tau 0.3) with wind, storms, S"),
        "wind": ("gumbel", "Clayton copula (tau 0.3) with H, storms, S"),
        "storms": ("poisson(2)", "Clayton copula (tau 0.3) with H, wind, S"),
        "S": ("lognormal with chance 0.2, else 0", "Clayton copula (tau 0.3) with H, wind, storms"),
        "R": ("gamma", "correlated with E"),
        "E": ("lognormal", "correlated with R"),
        "hits": ("conditional", "given storms, share"),
        "share": ("constant", ""),
    }


def test_summaries_agree_with_known_moments_and_quantiles():
    laws = {"a": stats.norm(0, 3), "n": stats.binom(12, 0.01), "g": stats.gamma(3)}
    more = {"S": INPUTS["S"], "t": stats.t(2), "b": md.conditional(lambda a: stats.norm(a + 1, 4))}
    inputs = problem_of(laws | more)._inputs
    for name, law in laws.items():
        wanted = law.mean(), law.std(), law.ppf(1e-6), law.isf(1e-6)
        assert_allclose(inputs.summary(name), wanted, rtol=1e-6)
    assert_allclose(inputs.summary("S")[:3], [20, (0.2 * 10900 - 400) ** 0.5, 0])
    assert np.isnan(inputs.summary("t")[1])
    far = 5 * ndtri(1e-6)
    assert_allclose(inputs.summary("b"), [1, 5, 1 + far, 1 - far], rtol=0.01)


def test_a_quantile_that_sampling_cannot_resolve_is_not_given():
    parents = {f"x{k}": stats.norm() for k in range(1, 41)}
    child = md.conditional(lambda x40: stats.norm(x40, 1))
    problem = problem_of(parents | {"y": child}, copula={tuple(parents): copulas.gaussian(tau=0.2)})
    _, std, low, high = problem._inputs.summary("y")
    assert std == pytest.approx(2**0.5, rel=0.01)
    assert np.isnan([low, high]).all()
