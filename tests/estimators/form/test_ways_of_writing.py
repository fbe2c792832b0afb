"""One limit state has one design point, however its margin is written."""

import math

import numpy as np
import pytest

import mlsis_dask as md

pytestmark = pytest.mark.filterwarnings("error")

MARGINS = {
    "difference": lambda R, S: R - S,
    "utilisation": lambda R, S: 1 - S / R,
    "in per cent, to six digits": lambda R, S: 100 - np.round(100 * S / R, 3),
    "safety factor": lambda R, S: R / S - 1,
    "logarithm": lambda R, S: np.log(R / S),
    "interaction": lambda R, S: 1 - (S / R) ** 2,
    "damage": lambda R, S: 1e-6 * (1 - (S / R) ** 5),
    "creep": lambda R, S: 1 - (S / R) ** 10,
}
# What release a835b09 gave for the girder. It gave up on the other margins.
RELEASED = [("difference", 4.157631, 91), ("safety factor", 4.159970, 83)]


def girder(margin):
    """Corrosion and traffic compete, so the limit state almost follows a sphere for a long way."""

    def g(fy, c, G, Q):
        return margin(fy * (300 * (25 - c) * 875 + (14 - c) * 850**2 / 4) / 1e6, G + Q)

    inputs = {"fy": md.lognormal(380, cov=0.07), "c": md.lognormal(2, cov=0.4)}
    return md.Problem(g, inputs | {"G": md.normal(900, cov=0.08), "Q": md.gumbel(850, cov=0.15)})


@pytest.mark.parametrize("name", sorted(MARGINS.keys() - {row[0] for row in RELEASED}))
def test_a_limit_state_that_bends_almost_like_the_sphere(name):
    result = md.estimate(girder(MARGINS[name]), md.FORM())
    assert result.beta == pytest.approx(4.157, abs=0.002)
    assert not result.warnings
    assert result.cost < 200


@pytest.mark.parametrize("name", [name for name in MARGINS if name != "logarithm"])
@pytest.mark.parametrize("mean", [5, 10])
def test_a_ratio_whose_pole_lies_behind_the_limit_state(name, mean):
    inputs = {"R": md.normal(mean, cov=0.25), "S": md.normal(1, cov=0.2)}
    result = md.estimate(md.Problem(MARGINS[name], inputs), md.FORM())
    assert result.beta == pytest.approx((mean - 1) / math.hypot(0.25 * mean, 0.2), abs=0.002)


def test_each_entry_of_a_vector_of_such_ratios_is_found():
    def solver(x):
        return {"used": ((1 + 0.2 * x[:, :1]) / (5 + 1.25 * x[:, 1:])) ** 2}

    result = md.estimate(md.Problem(solver, 3, limits={"l": md.above("used", 1)}), md.FORM())
    assert result.data["modes"]["distance"].values == pytest.approx(
        [4 / math.hypot(1.25, 0.2)] * 2, abs=0.002
    )


@pytest.mark.parametrize(("name", "beta", "solves"), RELEASED)
def test_a_search_that_converged_in_an_earlier_release_is_unchanged(name, beta, solves):
    result = md.estimate(girder(MARGINS[name]), md.FORM())
    assert (result.beta, result.cost) == (pytest.approx(beta, abs=1e-6), solves)


def reason(g, **options):
    return md.estimate(md.Problem(g, 2), md.FORM(), **options).reason


def test_a_kink_is_named_where_there_is_one():
    words = reason(
        lambda x: np.maximum(x[:, 0] ** 2 - 8 * x[:, 1] + 16, x[:, 1] - 16 * x[:, 0] + 32)
    )
    assert "kink" in words
    assert "no solve was" not in words


@pytest.mark.parametrize(("sign", "side"), [(1, "failing"), (-1, "safe")])
@pytest.mark.parametrize(
    "g", [lambda x: 1 + ((x - 1) ** 2).sum(axis=1), lambda x: 1 + np.exp(-x @ [1, 0.3])]
)
def test_a_smooth_margin_that_is_never_0_is_not_blamed_for_a_kink(g, sign, side):
    words = reason(lambda x: sign * g(x))
    assert f"no solve was on its {side} side" in words
    assert not any(cause in words for cause in ("kink", "noise", "band", "failed"))


def test_failed_solves_are_named_where_they_stop_the_search():
    words = reason(lambda x: np.where(x[:, 0] > 2, np.nan, 3 - x[:, 0]), on_failure="safe")
    assert "failed" in words
    assert "kink" not in words
