import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mlsis_dask as md
from mlsis_dask.results.interval import interval


@pytest.mark.parametrize("failures", [0, 1, 17, 1000])
def test_counts_give_the_exact_interval(failures):
    exact = stats.binomtest(failures, 1000).proportion_ci(0.9)
    assert interval(0.0, math.inf, binomial=(failures, 1000), level=0.9) == pytest.approx(exact)


@pytest.mark.parametrize(("dof", "quantile"), [(math.inf, 1.959964), (4, 2.776445)])
def test_other_estimates_are_log_normal_with_students_t(dof, quantile):
    factor = math.exp(quantile * 0.3)
    bounds = interval(1e-5, math.sqrt(math.expm1(0.09)), dof)
    assert bounds == pytest.approx((1e-5 / factor, 1e-5 * factor), rel=1e-6)


@given(st.floats(0, 1), st.floats(min_value=0), st.floats(min_value=1), st.floats(0.01, 0.9999))
def test_an_interval_holds_its_estimate_within_zero_and_one(probability, cov, dof, level):
    low, high = interval(probability, cov, dof, level=level)
    assert 0 <= low <= probability <= high <= 1


@pytest.mark.parametrize(("probability", "cov"), [(0.1, math.inf), (0.1, math.nan), (0.0, 0.1)])
def test_an_unknown_error_allows_anything(probability, cov):
    assert interval(probability, cov) == (0, 1)


@pytest.mark.parametrize("level", [0, 1, 95, math.nan, "0.95"])
def test_a_bad_level_is_refused(level):
    with pytest.raises(md.InputError, match="level"):
        interval(0.1, 0.1, level=level)
