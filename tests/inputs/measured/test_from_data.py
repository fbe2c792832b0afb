"""Fits against SciPy's own, and the confidence in their parameters against simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import mlsis_dask as md
from mlsis_dask.inputs.measured.families import FAMILIES, USUAL

VALUES = md.gumbel(100, std=20).rvs(30, random_state=1)


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_agrees_with_scipy(name):
    law, family = md.from_data(VALUES, name), FAMILIES[name]
    theirs = law.dist(*law.dist.fit(VALUES, **({"floc": 0} if law.dist.numargs else {})))
    assert law.logpdf(VALUES).sum() >= theirs.logpdf(VALUES).sum() - 1e-9
    assert_allclose(law.ppf([0.01, 0.99]), theirs.ppf([0.01, 0.99]), rtol=1e-3)
    row = law.fits.loc[name]
    assert row.aic == pytest.approx(4 - 2 * law.logpdf(VALUES).sum())
    ranks = np.sort(law.cdf(VALUES))
    distance = -30 - np.mean(np.arange(1, 60, 2) * np.log(ranks * (1 - ranks[::-1])))
    assert row.anderson_darling == pytest.approx(distance)
    scores = np.array([-4.0, 0.0, 4.0])
    assert_allclose(family.quantile(family.fit(VALUES), scores), law.ppf(special.ndtr(scores)))


@pytest.mark.parametrize("name", USUAL)
def test_many_values_single_out_their_family(name):
    law = md.from_data(getattr(md, name)(10, cov=0.2).rvs(20_000, random_state=0))
    assert law.fits.index[law.fits.plausible].tolist() == [name]
    assert_allclose([law.mean(), law.std()], [10, 2], rtol=0.03)


@pytest.mark.parametrize("name", USUAL)
def test_the_allowed_parameters_give_calibrated_far_quantiles(name):
    truth, family, rng = getattr(md, name)(10, cov=0.2), FAMILIES[name], np.random.default_rng(0)
    scores, sets = np.array([[-4.0], [4.0]]), 300
    ranks = []
    for values in truth.rvs((sets, 12), random_state=rng):
        allowed = family.allowed(family.fit(values), 12, *rng.random((2, 100)))
        below = family.quantile(allowed, scores) < truth.ppf(special.ndtr(scores))
        ranks.append(below.mean(axis=1))
    for side in np.transpose(ranks):
        assert stats.kstest(side, "uniform").pvalue > 1e-3


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-30, 30), st.floats(-6, 0.5), st.integers(5, 40))
def test_the_unit_and_the_order_of_the_values_do_not_matter(size, spread, count):
    values = np.random.default_rng(count).lognormal(0, 10**spread, count)
    law, scaled = md.from_data(values), md.from_data(values * 10**size)
    assert md.from_data(values[::-1]).args == law.args
    assert_allclose(scaled.fits.delta_aic[law.fits.index], law.fits.delta_aic, atol=1e-4)


@pytest.mark.parametrize(
    "form", [list, iter, pd.Series, pd.DataFrame, xr.DataArray, np.ma.array, pd.array]
)
def test_any_container_gives_the_same_bits(form):
    assert md.from_data(form(VALUES)).args == md.from_data(VALUES).args


def test_the_fits_survive_pickling():
    law = md.from_data(VALUES)
    assert pickle.loads(pickle.dumps(law)).fits.equals(law.fits)


def test_families_may_be_named_as_in_scipy():
    fits = md.from_data(VALUES, [stats.norm, "scipy.gumbel_r", md.weibull, "Fréchet"]).fits
    assert set(fits.index) == {"normal", "gumbel", "weibull", "frechet"}


def test_default_families_that_cannot_hold_the_values_are_listed_with_the_reason():
    fits = md.from_data(VALUES - 100).fits
    assert set(fits.index[fits.aic.isna()]) == {"lognormal", "weibull", "gamma"}
    assert "only values above 0" in fits.law["gamma"]


@pytest.mark.parametrize(
    ("values", "families", "message"),
    [
        ([], None, "too few values"),
        ([1, 2, 3], None, "at least 5, not 3"),
        ([1, 2, np.nan, 4, 5, 6], None, "index 2 is NaN"),
        (pd.Series([1, 2, None, 4, 5, 6], dtype="Int64"), None, "index 2"),
        (np.ma.masked_equal([1, 2, -99, 4, 5, 6], -99), None, "index 2 is NaN or missing"),
        ([1, 2, 3, 4, np.inf], None, "index 4 is inf"),
        ([1, 2, "3", 4, 5], None, "index 2 is '3'"),
        ([0.1] * 9, None, "all 9 values are equal"),
        ("loads.csv", None, "a list or an array"),
        (np.ones((5, 2)), None, "one column"),
        (np.arange(6).astype("datetime64[ns]"), None, "must be numbers"),
        ([0, 1, 2, 3, 4], ["normal", "lognormal"], "lognormal family.*above 0.*least is 0"),
        (VALUES, ["gumble"], "unknown family 'gumble'. Did you mean 'gumbel'"),
        (VALUES, [], "families is empty"),
    ],
)
def test_an_impossible_setting_is_named(values, families, message):
    with pytest.raises(md.InputError, match=message):
        md.from_data(values, families)
