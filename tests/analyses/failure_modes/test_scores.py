"""Findings for inputs with steps or a copula, whatever the order of the inputs."""

import numpy as np
import pytest
from scipy import stats

import mlsis_dask as md
from experiments.dependent import DEPENDENT


def findings(g, inputs, **options):
    data = md.estimate(md.Problem(g, inputs, **options), md.SIS(), seed=0).data
    modes, importance = data["modes"], data["importance"]
    point = dict(zip(modes["input"].values, modes["physical"].values[0], strict=True))
    factors = dict(zip(importance["input"].values, importance["factor"].values, strict=True))
    return point, factors, float(modes["distance"][0])


@pytest.mark.parametrize("family", ["clayton", "student"])
def test_inputs_that_act_alike_under_a_copula_are_found_alike(family):
    copula = {("a", "b"): getattr(md.copulas, family)(tau=0.5)}
    for names in ("abc", "cba"):
        inputs = dict.fromkeys(names, stats.norm())
        point, factors, _ = findings(lambda a, b, c: 8 + a + b + c, inputs, copula=copula)
        assert point["a"] == pytest.approx(point["b"], abs=0.02)
        assert sum(point.values()) == pytest.approx(-8, abs=0.02)
        assert factors["a"] == pytest.approx(factors["b"], abs=0.06)
        assert factors["a"] > factors["c"]


def test_the_most_likely_point_follows_the_copula_into_its_tail():
    """Under a Gaussian copula with this τ, b would lie at -2.8."""
    copula, found = {("a", "b"): md.copulas.clayton(tau=0.5)}, []
    for names in ("ab", "ba"):
        inputs = dict.fromkeys(names, stats.norm())
        found.append(findings(lambda a, b: 4 + a, inputs, copula=copula))
    (point, factors, distance), (other, other_factors, other_distance) = found
    assert point == pytest.approx(other, abs=0.02)
    assert point == pytest.approx({"a": -4, "b": -4}, abs=0.1)
    assert factors == pytest.approx(other_factors, abs=0.06)
    assert distance == pytest.approx(other_distance, abs=0.01)
    assert distance == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize("step", [1, -1])
def test_a_count_is_found_at_its_most_likely_value_and_on_the_limit(step):
    """Three missing bolts make up 54% of the failures, and two 31%."""
    inputs = {"n": stats.binom(12, 0.01), "F": md.normal(300, cov=0.1)}
    inputs |= {"idle": stats.poisson(2.5), "x": stats.norm(), "S": md.sometimes(stats.expon(), 0.1)}
    point, factors, _ = findings(
        lambda n, F, **rest: 40 * (12 - n) - F, dict(list(inputs.items())[::step])
    )
    assert (point["n"], point["S"]) == (3, 0)
    assert (point["F"], point["x"]) == pytest.approx((360, 0), abs=0.5)
    assert factors["n"] > factors["F"] > 0.1 > factors["idle"]


def test_a_conditional_input_is_important_for_its_own_scatter():
    inputs = {"T": md.conditional(lambda H: stats.norm(2 * H, 1)), "H": stats.norm()}
    for given in (inputs, dict(reversed(inputs.items()))):
        point, factors, _ = findings(lambda T, H: 10 - T, given)
        assert point == pytest.approx({"T": 10, "H": 4}, abs=0.02)
        assert factors == pytest.approx({"T": 0.2, "H": 0.8}, abs=0.03)


@pytest.mark.parametrize("name", ["absent-load", "missing-bolts", "joint-lows"])
def test_failure_samples_fail_in_physical_units(name):
    problem = DEPENDENT[name].problem
    failures = md.estimate(problem, md.SuS(), seed=0).data["failures"]
    values = dict(zip(failures["input"].values, failures["physical"].values.T, strict=True))
    assert np.all(problem.levels[0].function(**values) <= 0)
