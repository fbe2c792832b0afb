import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mlsis_dask as md

U = np.random.default_rng(0).standard_normal((6, 3))
NAMED = dict.fromkeys("abc", stats.norm())


@pytest.mark.parametrize(
    ("system", "combine"), [(md.series, np.minimum), (md.parallel, np.maximum)]
)
@pytest.mark.parametrize("vectorized", [True, False])
def test_each_component_gets_what_it_takes(system, combine, vectorized):
    def destructive(a, b):
        a += b
        return a

    by_name = system(destructive, md.Level(lambda a, c: a - c, vectorized=vectorized))
    by_array = system(
        md.Level(lambda x: x.sum(axis=1), dim=2),
        md.Level(lambda x: x[..., 0] - x[..., 2], vectorized=vectorized),
    )
    expected = combine(U[:, 0] + U[:, 1], U[:, 0] - U[:, 2])
    assert_allclose(md.Problem(by_name, NAMED).evaluate(U), expected)
    assert_allclose(md.Problem(by_array, 3).evaluate(U), expected)


def test_systems_nest_and_reach_the_exact_probability():
    system = md.series(md.parallel(lambda a: 1 - a, lambda b: 0.5 - b), lambda c: 2 - c)
    result = md.estimate(md.Problem(system, NAMED), md.MonteCarlo(200_000), seed=0)
    exact = 1 - (1 - stats.norm.sf(1) * stats.norm.sf(0.5)) * stats.norm.cdf(2)
    assert result.probability == pytest.approx(exact, rel=4 * result.cov)


def test_hierarchies_combine_level_by_level():
    meshes = [
        md.Level(lambda x: x[:, 0], dim=1, cost=1),
        md.Level(lambda x: x[:, 1], dim=2, cost=8, resources={"cores": 4}),
    ]
    formula = md.Level(lambda x: -x[:, 0], dim=1, cost=0.5, resources={"cores": 1})
    problem = md.Problem(md.series(meshes, formula), 2)
    assert problem.dims == (1, 2)
    assert [level.cost for level in problem.levels] == [1.5, 8.5]
    assert [level.resources for level in problem.levels] == [{"cores": 1}, {"cores": 4}]
    assert_allclose(problem.evaluate(U[:, :2], 0), -abs(U[:, 0]))
    assert_allclose(problem.evaluate(U[:, :2], 1), np.minimum(U[:, 1], -U[:, 0]))


@pytest.mark.parametrize("system", [md.series, md.parallel])
def test_a_component_without_a_value_is_a_failed_solve(system):
    level = system(lambda x: x[:, 0], lambda x: np.where(x[:, 1] > 0, np.nan, 1))
    assert set(md.Problem(level, 3).solve(U)[1]) == set(np.flatnonzero(U[:, 1] > 0))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: md.series(), "one by one"),
        (lambda: md.series([abs, abs]), "one by one"),
        (lambda: md.parallel([abs] * 2, [abs] * 3), "2 and 3 levels"),
        (lambda: md.Problem(md.series(lambda a: a, lambda b: b), NAMED), "the input 'c'"),
        (lambda: md.Problem(md.series(lambda a, b, c: a, lambda d: d), NAMED), "needs 'd'"),
        (
            lambda: md.Problem(md.series(lambda x: x[:, 0], lambda x: x.sum()), 3).solve(U),
            "component 2 of the series system.*vectorized=False",
        ),
        (
            lambda: md.Problem(md.series(lambda a: a, md.Level(lambda b, c: c, dim=2)), NAMED),
            "component 2 of the series system needs 'c'",
        ),
    ],
)
def test_bad_systems_are_refused(build, message):
    with pytest.raises(md.InputError, match=message):
        build()
