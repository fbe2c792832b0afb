import numpy as np
import pytest
from scipy import stats

import mlsis_dask as md

pytestmark = pytest.mark.filterwarnings("error")

LAWS = {
    "R": md.lognormal(300, cov=0.1),
    "S": md.gumbel(120, std=20),
    "gamma": md.gamma(3, cov=0.8),
    "uniform": stats.uniform(2, 3),
    "normal": stats.norm(5, 2),
    "count": stats.poisson(40),
    "listed": stats.rv_discrete(values=([1, 2, 5], [0.5, 0.25, 0.25]))(),
}


@pytest.fixture(scope="module")
def result():
    others = {"fixed": 2.5, "child": md.conditional(lambda S: stats.norm(S, 1))}
    others["rare"] = md.sometimes(stats.norm(10, 1), 0.1)
    problem = md.Problem(lambda R, S, **_: R - 1.7 * S, LAWS | others)
    return md.estimate(problem, md.MonteCarlo(10_000), seed=0)


@pytest.mark.parametrize("level", [1e-6, 0.05, 0.5, 0.75, 0.98, 0.9999])
def test_characteristic_values_are_the_laws_quantiles(result, level):
    values = result.partial_factors(dict.fromkeys([*LAWS, "fixed"], level))["characteristic"]
    assert values.values == pytest.approx(
        [*(law.ppf(level) for law in LAWS.values()), 2.5], rel=1e-4
    )


def test_a_load_that_is_mostly_absent(result):
    assert np.isnan(result.partial_factors({"rare": 0.5})["ratio"].item())
    assert result.partial_factors({"rare": 0.95})["characteristic"].item() == pytest.approx(
        10, 1e-4
    )


@pytest.mark.parametrize("method", [md.FORM(), md.Auto()], ids=["FORM", "Auto"])
def test_normal_inputs_have_a_closed_form(method):
    inputs = {"R": md.normal(200, std=30), "S": md.normal(50, std=40)}
    result = md.estimate(md.Problem(lambda R, S: R - S, inputs), method, seed=0)
    factors = result.partial_factors({"S": 0.98, "R": 0.05})
    characteristic = np.array([inputs["S"].ppf(0.98), inputs["R"].ppf(0.05)])
    assert factors["ratio"].values == pytest.approx(146 / characteristic, rel=0.005)
    assert factors["design"].sel(input="R") == pytest.approx(146, rel=0.005)


def test_each_mode_has_its_own_factors():
    inputs = {"a": stats.norm(10, 1), "b": stats.norm(10, 1)}
    problem = md.Problem(md.series(lambda a: 13.2 - a, lambda b: 13 - b), inputs)
    factors = md.estimate(problem, md.FORM()).partial_factors({"a": 0.5, "b": 0.5})
    assert factors["ratio"].values == pytest.approx([1, 1.3])
    assert factors["ratio_by_mode"].values == pytest.approx(np.array([[1, 1.3], [1.32, 1]]))
    assert factors["limit"].values.tolist() == ["component 2", "component 1"]


@pytest.mark.parametrize(
    ("quantiles", "message"),
    [
        (0.05, "takes the quantile of each input"),
        ({"r": 0.05}, "no input 'r'"),
        ({"R": 5}, "quantile of 'R'"),
        ({"R": 1e-12}, "must lie from"),
        ({"child": 0.5}, "conditional input"),
    ],
)
def test_bad_quantiles(result, quantiles, message):
    with pytest.raises(md.InputError, match=message):
        result.partial_factors(quantiles)


def test_results_without_design_values(result):
    facts, groups = result._contents()
    older = md.Result(facts, {path: g for path, g in groups.items() if path != "quantiles"})
    with pytest.raises(md.InputError, match="earlier release"):
        older.partial_factors({"R": 0.05})
    problem = md.Problem(lambda x: 3 - x[:, 0], 1)
    with pytest.raises(md.InputError, match="did not converge"):
        md.estimate(problem, md.FORM(), max_cost=1).partial_factors({"x1": 0.5})
    with pytest.raises(md.InputError, match="too few failure samples"):
        md.estimate(problem, md.MonteCarlo(3000), seed=0).partial_factors({"x1": 0.5})
