import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mlsis_dask.sampling import vmfn
from mlsis_dask.sampling.vmfn import VMFN, VMFNMixture, log_standard_normal


def unit(dim, seed=0):
    vector = np.random.default_rng(seed).standard_normal(dim)
    return vector / np.linalg.norm(vector)


@given(st.integers(1, 5000))
def test_the_standard_normal_is_a_member(dim):
    points = np.random.default_rng(dim).standard_normal((3, dim))
    density = VMFN(unit(dim), 0.0, dim / 2, dim).log_density(points)
    assert density == pytest.approx(log_standard_normal(points), rel=1e-10, abs=1e-9)


@given(st.integers(2, 60), st.floats(0.1, 500), st.floats(0.5, 80), st.floats(0.5, 100))
def test_the_density_is_scipys_two_factors_over_the_area(dim, kappa, shape, spread):
    points = np.random.default_rng(dim).standard_normal((4, dim))
    radius = np.linalg.norm(points, axis=1)
    expected = (
        stats.vonmises_fisher(unit(dim), kappa).logpdf(points / radius[:, None])
        + stats.nakagami(shape, scale=math.sqrt(spread)).logpdf(radius)
        - (dim - 1) * np.log(radius)
    )
    density = VMFN(unit(dim), kappa, shape, spread).log_density(points)
    assert density == pytest.approx(expected, rel=1e-9, abs=1e-8)


@pytest.mark.parametrize(
    ("dim", "kappa"), [(1, 0.7), (2, 1.5), (3, 1.0), (150, 1e-4), (150, 10.0), (1000, 25.0)]
)
def test_samples_follow_the_density(dim, kappa):
    """Weighted to the standard normal they must give its mass and moments, also where the Bessel
    function underflows."""
    proposal = VMFN(unit(dim), kappa, max(0.5, 0.45 * dim), 1.02 * dim)
    points = proposal.sample(4000, np.random.default_rng(1))
    weights = np.exp(log_standard_normal(points) - proposal.log_density(points))
    along = points @ proposal.direction
    for moment, expected in [(1, 1), (along, 0), (along**2, 1), (points[:, 0] ** 2, 1)]:
        terms = weights * moment
        assert abs(terms.mean() - expected) < 4 * terms.std() / math.sqrt(len(terms))


def test_cosines_are_distributed_as_scipys():
    rng, direction = np.random.default_rng(2), unit(7)
    ours = VMFN(direction, 9.0, 3.0, 5.0).sample(5000, rng)
    theirs = stats.vonmises_fisher(direction, 9.0).rvs(5000, random_state=rng)
    assert stats.ks_2samp(ours @ direction / vmfn.radii(ours), theirs @ direction).pvalue > 1e-3


def test_em_recovers_a_mixture_from_weighted_points():
    rng, axes = np.random.default_rng(3), np.eye(10)
    parts = (VMFN(axes[0], 40.0, 12.0, 20.0), VMFN(axes[1], 25.0, 20.0, 30.0))
    drawn, wanted = (
        VMFNMixture(parts, np.array([0.5, 0.5])),
        VMFNMixture(parts, np.array([0.75, 0.25])),
    )
    points = drawn.sample(6000, rng)
    fitted = vmfn.fit(
        points, np.exp(wanted.log_density(points) - drawn.log_density(points)), 2, rng
    )
    for k, part, share in zip(np.argsort(-fitted.shares), parts, wanted.shares, strict=True):
        found = fitted.components[k]
        assert fitted.shares[k] == pytest.approx(share, abs=0.03)
        assert found.direction @ part.direction > 0.995
        assert (found.concentration, found.shape, found.spread) == pytest.approx(
            (part.concentration, part.shape, part.spread), rel=0.12
        )


@pytest.mark.parametrize("components", [1, 3])
def test_a_fit_to_copies_of_one_point_is_still_a_density(components):
    rng = np.random.default_rng(4)
    fitted = vmfn.fit(np.tile([1.0, 2.0, 3.0], (20, 1)), np.ones(20), components, rng)
    assert np.isfinite(fitted.log_density(fitted.sample(50, rng))).all()
