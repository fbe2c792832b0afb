import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlsis_dask as md

HELPERS = [md.normal, md.lognormal, md.gumbel, md.weibull, md.gamma, md.uniform]


@given(st.sampled_from(HELPERS), st.floats(1e-6, 1e12), st.floats(1e-3, 5))
def test_the_moments_are_those_asked_for(helper, mean, cov):
    for distribution in (helper(mean, cov=cov), helper(mean, std=cov * mean)):
        assert distribution.mean() == pytest.approx(mean, rel=1e-9)
        assert distribution.std() == pytest.approx(cov * mean, rel=1e-6)


def test_gumbel_is_for_largest_values_and_weibull_starts_at_zero():
    assert md.gumbel(-5, cov=0.2).stats("mvs") == pytest.approx((-5, 1, 1.1395), rel=1e-4)
    assert md.weibull(5, cov=0.2).support()[0] == 0


@pytest.mark.parametrize(
    ("helper", "mean", "spread", "message"),
    [
        (md.normal, 1, {}, "exactly one"),
        (md.normal, 1, {"std": 1, "cov": 1}, "exactly one"),
        (md.normal, 0, {"cov": 0.1}, "Give std"),
        (md.normal, "1", {"std": 1}, "finite number"),
        (md.gumbel, 1, {"std": 0}, "std must be greater than 0"),
        (md.uniform, 1, {"cov": -1}, "cov must be greater than 0"),
        (md.lognormal, -1, {"std": 1}, "mean must be greater than 0"),
        (md.gamma, 1e-200, {"std": 1e200}, "std / mean"),
        (md.weibull, 1, {"cov": 1e-9}, "cov must be greater"),
    ],
)
def test_bad_moments_are_refused(helper, mean, spread, message):
    with pytest.raises(md.InputError, match=f"{helper.__name__}: .*{message}"):
        helper(mean, **spread)
