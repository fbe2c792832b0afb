"""The learned models on their own."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import check_grad

from mlsis_dask.surrogates import gaussian_process
from mlsis_dask.surrogates.gaussian_process import GaussianProcess, RidgeProcess
from mlsis_dask.surrogates.regimes import fit_regimes
from mlsis_dask.surrogates.selection import REACH, Warp, fit
from mlsis_dask.surrogates.sparse_regression import DenseRegression, SparseRegression
from mlsis_dask.surrogates.verdicts import fit_verdicts


def learnt(function, count, dim, *, positive=False):
    """A model from `count` rows, and its errors and claimed errors at new ones, over y's spread."""
    x = np.random.default_rng(0).standard_normal((count + 500, dim))
    x = np.exp(0.4 * x) if positive else x
    y = function(x).reshape(len(x), -1)
    model = fit(x[:count], y[:count], np.full(dim, positive), np.zeros(count))
    middle, low, high = model.predict(x[count:])
    return model, (middle - y[count:]) / y.std(axis=0), (high - low) / (2 * REACH) / y.std(axis=0)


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


def test_each_entry_of_a_vector_finds_its_own_inputs_and_its_logarithm():
    def entries(x):
        return np.column_stack([x[:, :30] ** 2 / x[:, 30:], np.log(x[:, 0]) - np.log(x[:, 1])])

    model, errors, _ = learnt(entries, 40, 60, positive=True)
    assert abs(errors).max() < 0.01
    assert not model.warp.linear[:30].any() and model.warp.linear[30]


def test_verdicts_alone_place_a_boundary_and_say_where_it_is_in_doubt():
    points = 2.5 * np.random.default_rng(0).standard_normal((2200, 3))
    inside = 3 - points[:, 0] - 0.1 * points[:, 1] ** 2 > 0
    mean, spread = fit_verdicts(points[:200], inside[:200]).predict(points[200:])
    wrong, sure = (mean > 0) != inside[200:], abs(mean) > 3 * spread
    assert wrong.mean() < 0.05 and sure.mean() > 0.7 and wrong[sure].mean() < 0.005


@pytest.mark.parametrize(
    ("function", "count"),
    [
        (lambda u: np.min(3 - u * [1, 2, 20], axis=1), 3),
        (lambda u: 4 - u[:, 0] - 2 * (u[:, 1] + u[:, 2] > 1), 2),
        (lambda u: 4 - u[:, 0] + 0.05 * u[:, 1] ** 2, 1),
    ],
    ids=["kinks", "jump", "smooth"],
)
def test_the_pieces_of_a_function_are_found(function, count):
    points = 2.5 * np.random.default_rng(0).standard_normal((400, 3))
    regimes = fit_regimes(points[:150], function(points[:150]))
    errors = [abs(regime.predict(points[150:])[0] - function(points[150:])) for regime in regimes]
    assert len(regimes) == count and np.min(errors, axis=0).max() < 0.02
