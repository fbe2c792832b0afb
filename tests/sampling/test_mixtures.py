"""The Gaussian mixtures, and how they are fitted."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mlsis_dask.sampling.gaussians import Gaussian, Mixture
from mlsis_dask.sampling.modes import FailureSamples, find_modes, proposal
from mlsis_dask.sampling.planes import fit_plane


@st.composite
def gaussians(draw):
    dim = draw(st.integers(1, 6))
    rank = draw(st.integers(0, dim))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    axes = np.linalg.qr(rng.standard_normal((dim, dim)))[0][:, :rank]
    stretch = rng.uniform(0.5, 2, dim) if draw(st.booleans()) else None
    variances, rest = rng.uniform(0.01, 9, rank), rng.uniform(0.3, 2)
    return Gaussian(3 * rng.standard_normal(dim), axes, variances, rest, stretch)


@given(gaussians())
def test_a_gaussian_has_the_density_of_its_draws(gaussian):
    dim = len(gaussian.mean)
    root = gaussian.transform(np.eye(dim)) - gaussian.mean
    points = 3 * np.random.default_rng(0).standard_normal((20, dim))
    expected = stats.multivariate_normal(gaussian.mean, root.T @ root).logpdf(points)
    expected -= stats.norm.logpdf(points).sum(axis=1)
    assert gaussian.log_ratio(points, (points**2).sum(axis=1)) == pytest.approx(expected, abs=1e-7)


def test_weights_turn_a_mixture_into_the_standard_normal_also_in_further_dimensions():
    narrow = Gaussian(np.array([2.0, 0]), np.eye(2)[:, :1], np.array([0.1]))
    mixture = Mixture.of((3, narrow), (1, Gaussian.shifted(np.array([-0.5, 0.5]))))
    points = mixture.draw(200_000, 3, np.random.default_rng(0))
    weights = np.exp(-mixture.log_ratio(points))[:, None]
    terms = weights * np.column_stack([np.ones(len(points)), points, points**2])
    errors = terms.mean(axis=0) - [1, 0, 0, 0, 1, 1, 1]
    assert (abs(errors) < 4 * stats.sem(terms)).all()


@pytest.mark.parametrize("bend", [lambda t: t, np.exp, np.ceil, lambda t: 1e-200 * t])
def test_the_plane_does_not_depend_on_the_units_of_g(bend):
    rng = np.random.default_rng(0)
    points, direction = rng.standard_normal((600, 50)), np.full(50, 50**-0.5)
    plane = fit_plane(points, bend(3 - points @ direction))
    assert np.sum((plane.direction - direction) ** 2) < 2 * plane.error + 1e-12 < 0.03


def test_no_plane_comes_from_too_few_or_constant_values():
    points = np.random.default_rng(0).standard_normal((200, 10))
    assert fit_plane(points[:15], points[:15, 0]) is None
    assert fit_plane(points, np.ones(200)) is None


@pytest.mark.parametrize(("count", "dim"), [(1, 100), (2, 100), (4, 40), (8, 12)])
def test_the_number_of_modes_is_found(count, dim):
    rng = np.random.default_rng(0)
    turn = stats.ortho_group.rvs(dim, random_state=0)
    solved = rng.standard_normal((500 * count, dim))
    solved[np.arange(len(solved)), np.arange(len(solved)) % count] = stats.truncnorm(3.8, 9).rvs(
        len(solved), rng
    )
    values = 4 - solved[:, :count].max(axis=1)
    failed = solved[values <= 0] @ turn
    ones = np.ones(len(failed))
    modes = find_modes(FailureSamples(failed, ones, ones, solved @ turn, values))
    centres = np.array([mode.close.mean for mode in modes]) @ turn.T
    assert sorted(centres.argmax(axis=1)) == list(range(count))
    assert np.linalg.norm(centres - 4.23 * np.eye(dim)[centres.argmax(axis=1)], axis=1).max() < 0.5
    # Each draw is then worth a good part of a draw from the ideal density.
    second_moment = np.exp(-proposal(modes).log_ratio(failed)).mean() / (count * stats.norm.sf(4))
    assert second_moment < 4
