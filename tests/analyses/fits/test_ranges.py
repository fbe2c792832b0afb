"""The range over plausible fits, against quadrature and against the law behind the data."""

import numpy as np
import pytest
from scipy import stats

import mlsis_dask as md
from experiments.fitted_ranges import CASES, LOAD, TARGET, exact_range, margin

QUICK = ["Gumbel load", "both fitted", "conditional"]
SLOW = ["Clayton copula", "g flat in failure", "two modes", "often absent"]


def estimate(problem, method=None, seed=0, **options):
    return md.estimate(problem, method, seed=seed, progress=False, **options)


def about_data(result):
    return [warning for warning in result.warnings if "measurements" in warning]


@pytest.mark.parametrize("name", QUICK + [pytest.param(x, marks=pytest.mark.slow) for x in SLOW])
def test_the_upper_end_agrees_with_quadrature(name):
    case = CASES[name]
    k, fitted = case.factor(), case.fitted(30, seed=0)
    found = estimate(case.problem(k, **fitted)).data["fits"]
    # The range spans many orders of magnitude, and its ends have an error of about 20%.
    assert 1 / 2 < found.attrs["upper"] / exact_range(case, k, fitted)[1] < 2


@pytest.mark.parametrize(
    ("method", "repeats"),
    [(md.Auto(), 1), (md.SIS(), 1), (md.SuS(), 3), (md.MonteCarlo(400_000), 1)],
)
def test_every_method_gives_both_ends(method, repeats):
    case = CASES["Gumbel load"]
    fitted = {"S": md.from_data(LOAD.rvs(100, random_state=0), "gumbel")}
    result = estimate(case.problem(230, **fitted), method, repeats=repeats)
    found = result.to_dict()["fit_range"]
    ratios = np.divide([found["lower"], found["upper"]], exact_range(case, 230, fitted))
    assert abs(np.log(ratios)).max() < np.log(1.5) + 3 * result.cov


def test_a_heavier_tail_is_followed_beyond_the_samples():
    """Under the best fit the load hardly matters, and under a Fréchet law it decides."""
    case = CASES["Gumbel load"]
    values = stats.norm(100, 8).ppf((np.arange(20) + 0.5) / 20)
    fitted = {"S": md.from_data(values, ["weibull", "frechet"])}
    result = estimate(case.problem(190, **fitted))
    found = result.data["fits"].attrs
    assert found["upper"] > 1000 * result.probability
    assert 1 / 2 < found["upper"] / exact_range(case, 190, fitted)[1] < 2
    assert found["upper_extrapolated"]
    assert "uncertain" in about_data(result)[0]


def test_the_warning_summary_and_dataset_agree_and_are_stored(tmp_path):
    solved = []

    def g(S):
        solved.append(len(S))
        return 280 - S

    problem = md.Problem(g, CASES["Gumbel load"].fitted(30, seed=0))
    result = estimate(problem, md.SuS(scouts=0))
    assert sum(solved) <= result.evaluations[0]
    upper = f"{result.data['fits'].attrs['upper']:.2g}"
    (warning,) = about_data(result)
    assert "beyond the measurements of S (30 values" in warning
    assert upper in warning
    assert upper in next(line for line in str(result).splitlines() if "plausible fits" in line)
    stored = estimate(margin(300, **CASES["Gumbel load"].fitted(30, 0)), store=tmp_path / "s.zarr")
    loaded = md.load(tmp_path / "s.zarr")
    assert str(loaded) == str(stored)
    assert loaded.data["fits"].identical(stored.data["fits"])


def test_very_many_values_give_a_narrow_range():
    case = CASES["Gumbel load"]
    found = estimate(case.problem(case.factor(), **case.fitted(200_000, 0))).data["fits"].attrs
    assert TARGET / 1.5 < found["lower"] < found["upper"] < 1.5 * TARGET


@pytest.mark.parametrize(("count", "limit"), [(30, 115), (2000, 160)])
def test_failure_within_the_data_gives_a_range_but_no_warning(count, limit):
    result = estimate(md.Problem(lambda S: limit - S, CASES["Gumbel load"].fitted(count, 0)))
    found = result.to_dict()["fit_range"]
    assert found["lower"] < result.probability < found["upper"] < 3 * result.probability
    assert not about_data(result)


def test_a_fitted_input_that_does_not_matter_gives_no_warning():
    inputs = {"x": stats.norm(), "S": md.from_data(LOAD.rvs(30, random_state=0))}
    assert not about_data(estimate(md.Problem(lambda x, S: 4 - x - S / 1e4, inputs)))


def test_other_results_have_no_range():
    result = estimate(margin(200))
    assert "fit_range" not in result.to_dict()
    assert "fits" not in result.data


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Gumbel load", "Weibull resistance"])
def test_the_range_holds_the_truth(name):
    case, sets, held = CASES[name], 30, 0
    k = case.factor()
    for seed in range(sets):
        found = estimate(case.problem(k, **case.fitted(30, seed)), seed=seed).to_dict()["fit_range"]
        held += found["lower"] <= TARGET <= found["upper"]
    assert held >= stats.binom(sets, 0.95).ppf(0.005)
