"""The learned models on their own."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import check_grad

from mlsis_dask.surrogates import gaussian_process
from mlsis_dask.surrogates.gaussian_process import GaussianProcess, RidgeProcess
from mlsis_dask.surrogates.selection import Warp, fit
from mlsis_dask.surrogates.sparse_regression import DenseRegression, SparseRegression


def learnt(function, count, dim, *, positive=False):
    """A model from `count` rows, and its errors and claimed errors at new ones, over y's spread."""
    x = np.random.default_rng(0).standard_normal((count + 500, dim))
    x = np.exp(0.4 * x) if positive else x
    y = function(x).reshape(len(x), -1)
    model = fit(x[:count], y[:count], np.full(dim, positive), np.zeros(count))
    middle, low, high = model.predict(x[count:], 1.0)
    return model, (middle - y[count:]) / y.std(axis=0), (high - low) / 2 / y.std(axis=0)


@pytest.mark.parametrize(
    ("function", "count", "dim", "kind", "error"),
    [
        (lambda x: np.sin(x[:, 0]) + x[:, 1] ** 2, 50, 3, GaussianProcess, 0.1),
        (lambda x: np.tanh(2 * x.sum(axis=1)), 80, 5, RidgeProcess, 0.05),
        (lambda x: x.sum(axis=1), 100, 80, (DenseRegression, GaussianProcess), 1e-3),
        (lambda x: x[:, 7] - 2 * x[:, 90] ** 2, 60, 200, (SparseRegression, GaussianProcess), 0.05),
        (lambda x: x.cumsum(axis=1), 50, 30, (DenseRegression, GaussianProcess), 1e-3),
    ],
    ids=["smooth", "ridge", "dense", "sparse", "vector"],
)
def test_held_out_rows_choose_a_model_that_predicts(function, count, dim, kind, error):
    model, errors, _ = learnt(function, count, dim)
    assert isinstance(model.regression, kind)
    # The other tenth of the new rows lies beyond the old ones.
    assert np.quantile(abs(errors), 0.9) < error


def test_a_power_law_is_learnt_as_a_plane():
    model, errors, _ = learnt(
        lambda x: x[:, 0] ** 3 * x[:, 1] / x[:, 2:].prod(1), 24, 6, positive=True
    )
    assert model.scaling.logarithmic.all() and abs(errors).max() < 0.01


@pytest.mark.parametrize(("count", "dim"), [(80, 4), (200, 60), (40, 60)])
def test_the_claimed_uncertainty_is_of_the_size_of_the_errors(count, dim):
    noise = np.random.default_rng(1).standard_normal(count + 500)
    _, errors, claimed = learnt(lambda x: x.mean(axis=1) * dim**0.5 + 0.2 * noise, count, dim)
    assert 0.5 < np.sqrt(np.mean(errors**2) / np.mean(claimed**2)) < 2


@pytest.mark.parametrize(("dim", "directions"), [(3, 0), (3, 2), (30, 0)])
def test_the_likelihood_has_the_right_gradient(dim, directions):
    rng = np.random.default_rng(0)
    x, y, far = rng.standard_normal((25, dim)), rng.standard_normal((25, 2)), rng.random(25)
    planes = np.array([terms @ terms.T for terms in gaussian_process._plane_terms(x)])
    start = 0.3 * rng.standard_normal(4 + gaussian_process._curved(x) * (1 + directions))

    def part(k):
        return lambda parameters: gaussian_process._loss(parameters, x, y, planes, far)[k]

    assert check_grad(part(0), part(1), start) < 1e-4


@pytest.mark.parametrize("kind", [GaussianProcess, DenseRegression])
def test_held_out_errors_do_not_depend_on_the_row_itself(kind):
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((30, 3)), rng.standard_normal((30, 1))
    model, moved = kind.fit(x, y, np.zeros(30), None), y + 5 * np.eye(30, 1)
    assert (moved - model.held_out(moved)[0])[0] == pytest.approx((y - model.held_out(y)[0])[0])


@given(st.floats(-1e6, 1e6), st.floats(1e-6, 1e6), st.booleans(), st.floats(-50, 50))
def test_a_warp_has_an_inverse(centre, width, linear, offset):
    warp, y = Warp(centre, width, linear), np.array([centre + width * offset])
    assert warp.inverse(warp(y)) == pytest.approx(y, abs=1e-9 * (abs(centre) + width))
