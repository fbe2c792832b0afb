"""Values that are known only by bounds, and codes for no value."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mlsis_dask as md
from mlsis_dask.inputs.measured.families import FAMILIES
from mlsis_dask.inputs.measured.likelihood import allowed_with_bounds, ranked_fits
from mlsis_dask.inputs.measured.sample import sample_of

VALUES = md.gumbel(100, std=20).rvs(40, random_state=1)
BOUNDS = {"left": [85, 85, 90], "right": [120, 140], "interval": [[95, 105], [0, 88]]}


def below(values, limit):
    return stats.CensoredData.left_censored(np.maximum(values, limit), values < limit)


def log_likelihood(law):
    low, high = np.transpose(BOUNDS["interval"])
    between = np.log(law.cdf(high) - law.cdf(low))
    parts = law.logpdf(VALUES), law.logcdf(BOUNDS["left"]), law.logsf(BOUNDS["right"]), between
    return sum(part.sum() for part in parts)


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_has_the_greatest_likelihood(name):
    data = stats.CensoredData(VALUES, **BOUNDS)
    law = md.from_data(data, name)
    theirs = law.dist(*law.dist.fit(data, **({"floc": 0} if law.dist.numargs else {})))
    assert law.fits.log_likelihood[name] == pytest.approx(log_likelihood(law))
    assert log_likelihood(law) >= log_likelihood(theirs) - 1e-9
    assert_allclose(law.ppf([0.01, 0.99]), theirs.ppf([0.01, 0.99]), rtol=1e-3)


def test_narrow_intervals_are_ranked_and_judged_as_the_values_in_them():
    exact = md.from_data(VALUES).fits
    fits = md.from_data(stats.CensoredData.interval_censored(VALUES - 0.01, VALUES + 0.01)).fits
    columns = ["delta_aic", "anderson_darling", "mean", "std"]
    assert_allclose(fits[columns], exact[columns], atol=5e-3)


def test_censored_data_without_a_bound_give_the_bits_of_plain_values():
    assert md.from_data(stats.CensoredData(VALUES)).args == md.from_data(VALUES).args


def test_neither_order_nor_unit_nor_pickling_matters():
    law = md.from_data(below(VALUES, 95))
    assert md.from_data(below(VALUES[::-1], 95)).args == law.args
    assert_allclose(md.from_data(below(VALUES * 1e-20, 95e-20)).mean(), law.mean() * 1e-20, 1e-6)
    assert pickle.loads(pickle.dumps(law)).fits.equals(law.fits)


def test_many_values_above_a_limit_single_out_their_family():
    law = md.from_data(below(stats.lognorm(0.9).rvs(4000, random_state=0), 1.0))
    assert law.fits.index[law.fits.plausible].tolist() == ["lognormal"]
    assert law.fits.anderson_darling["lognormal"] < 1.5 < law.fits.anderson_darling["normal"]
    assert law.sf(6) == pytest.approx(stats.lognorm(0.9).sf(6), rel=0.2)


@pytest.mark.parametrize("count", [5, 30, 3000])
def test_the_grid_gives_the_classical_confidence_of_exact_normal_values(count):
    sample, _ = sample_of(stats.norm(10, 2).rvs(count, random_state=0), None)
    (fit,), _ = ranked_fits(["normal"], sample)
    confidences = np.array(np.meshgrid(*2 * [[0.025, 0.5, 0.975]])).reshape(2, -1)
    mean, std = allowed_with_bounds(fit, sample, *confidences)
    right_mean, right_std = fit.family.allowed(fit.parameters, count, *confidences)
    errors = (mean - right_mean) / right_std, np.log(std / right_std)
    assert np.abs(errors).max() < 0.15 / np.sqrt(count)


@pytest.mark.slow
def test_the_allowed_quantiles_are_calibrated_and_would_not_be_if_bounds_counted_as_values():
    name = "weibull"
    truth, rng, score = getattr(md, name)(10, cov=0.3), np.random.default_rng(0), np.array([-3.0])
    held, held_as_values, sets = 0, 0, 150

    def holds(family, parameters):
        low, high = np.quantile(family.quantile(parameters, score), [0.05, 0.95])
        return low < truth.ppf(special.ndtr(score[0])) < high

    for values in truth.rvs((sets, 40), random_state=rng):
        measured = md.from_data(below(values, truth.ppf(0.7)), name)._measurements
        fit, confidences = measured.fits[0], rng.random((2, 400))
        held += holds(fit.family, measured.allowed(fit, *confidences))
        held_as_values += holds(fit.family, fit.family.allowed(fit.parameters, 40, *confidences))
    least, most = stats.binom(sets, 0.9).interval(0.998)
    assert held_as_values < least <= held <= most


def test_bounds_widen_the_range_on_their_own_side():
    values = stats.norm(100, 10).ppf((np.arange(60) + 0.5) / 60)

    def width(data):
        problem = md.Problem(lambda R: R - 75, {"R": md.from_data(data, "normal")})
        found = md.estimate(problem, seed=0, progress=False).to_dict()["fit_range"]
        assert found["lower"] < stats.norm.cdf(-2.5) < found["upper"]
        return np.log(found["upper"] / found["lower"])

    assert width(below(values, 105)) > 1.5 * width(values)


@pytest.mark.parametrize(
    ("coded", "missing"),
    [
        ([*VALUES, -999, -999], -999),
        ([*VALUES, -999, 99.9], [99.9, -999]),
        ([*VALUES, "NA", " NA"], "NA"),
        ([*VALUES, None, np.nan], np.nan),
        (pd.Series([*VALUES, None, 0], dtype="Float64"), (0, np.nan)),
        (np.ma.masked_equal([*VALUES, 1, 1], 1), np.nan),
        (stats.CensoredData([*VALUES, 0, 0]), 0),
    ],
)
def test_missing_values_are_left_out_and_counted(coded, missing):
    law = md.from_data(coded, missing=missing)
    assert law.args == md.from_data(VALUES).args
    assert "2 more left out as missing" in str(law._measurements)


def test_a_code_is_found_in_single_precision():
    assert md.from_data(np.float32([1, 2, 3, 4, 5, 99.9]), missing=99.9)._measurements.count == 5


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (stats.CensoredData([1, 2], left=[1] * 9), {}, "9 of the 11 values are known only"),
        (stats.CensoredData([2] * 3, right=[1] * 3), {}, "may be equal to 2"),
        (stats.CensoredData(VALUES, left=[0]), {"families": "gamma"}, "only values above 0"),
        ([1, 2, 3, 4, 9, 9], {"missing": 9}, "at least 5, not 4"),
        ([1, 2, 3, 4, 5, "n/a"], {"missing": "NA"}, "index 5 is 'n/a'"),
        ([1, 2, 3, 4, 5, None], {"missing": 9}, "missing=nan"),
        (VALUES, {"missing": True}, "missing must be"),
    ],
)
def test_an_impossible_setting_is_named(values, options, message):
    with pytest.raises(md.InputError, match=message):
        md.from_data(values, **options)
