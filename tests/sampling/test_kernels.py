"""Chains that start from exact draws of a target must still follow it after many steps."""

import numpy as np
import pytest
from scipy import stats

from mlsis_dask.sampling import vmfn
from mlsis_dask.sampling.kernels import ConditionalSampler, IndependentSampler, run_chains
from mlsis_dask.sampling.particles import Particles
from mlsis_dask.sampling.targets import Smoothed, Subset

CHAINS = 2000
KERNELS = {
    "acs": ConditionalSampler,
    "vmfn": IndependentSampler,
    "mixture": lambda: IndependentSampler(components=2),
}
TARGETS = {"temper": Smoothed(1, 0.4), "bridge": Smoothed(1, 0.4, 0.3), "subset": Subset(0, 0.2)}


def evaluate(points):
    x, y = points[:, 0], points[:, -1]
    return Particles(points, np.column_stack([1.2 - x, 1.6 - abs(x + 0.3 * y)]))


def exact(target, count, dim, rng):
    """By rejection, which no kernel has a part in."""
    particles = evaluate(rng.standard_normal((25 * count, dim)))
    kept = np.log(rng.random(len(particles))) < target.log_likelihood(particles.values)
    assert kept.sum() >= count
    return particles[kept][:count]


def invariance(kernel, target, dim=4):
    """The least p-value among several statistics of the chains' ends."""
    rng = np.random.default_rng(0)
    start, seeds = exact(target, 2 * CHAINS, dim, rng), np.arange(CHAINS)
    if isinstance(kernel, IndependentSampler):
        kernel.prepare(start, target, np.full(len(start), 1 / len(start)), seeds, rng)
    ends, _ = run_chains(kernel, start[seeds], target, evaluate, rng, length=1, burn_in=20)
    assert np.mean(ends.points != start[seeds].points) > 0.9
    assert np.array_equal(ends.values, evaluate(ends.points).values)

    def statistics(particles):
        return [*particles.values.T, particles.points[:, -1], vmfn.radii(particles.points)]

    pairs = zip(statistics(ends), statistics(exact(target, 2 * CHAINS, dim, rng)), strict=True)
    return min(stats.ks_2samp(a, b, method="asymp").pvalue for a, b in pairs)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_each_kernel_leaves_its_target_invariant(kernel, target):
    assert invariance(KERNELS[kernel](), TARGETS[target]) > 1e-4


@pytest.mark.parametrize("dim", [1, 2, 40])
def test_the_independent_sampler_is_invariant_in_other_dimensions(dim):
    assert invariance(IndependentSampler(), TARGETS["temper"], dim) > 1e-4


def test_a_vmfn_density_without_its_area_factor_fails(monkeypatch):
    right = vmfn.VMFN.log_density

    def polar(self, points, radius=None):
        return right(self, points) + (points.shape[1] - 1) * np.log(vmfn.radii(points))

    monkeypatch.setattr(vmfn.VMFN, "log_density", polar)
    assert invariance(IndependentSampler(), TARGETS["temper"]) < 1e-8


def test_acs_that_counts_the_prior_twice_fails():
    class Wrong(ConditionalSampler):
        def score(self, particles, target):
            return super().score(particles, target) + vmfn.log_standard_normal(particles.points)

    assert invariance(Wrong(), TARGETS["temper"]) < 1e-8


def test_acs_steers_towards_44_percent():
    rng, target, kernel = np.random.default_rng(1), Subset(0, 0.0), ConditionalSampler(stride=0.01)
    seeds = exact(target, 500, 4, rng)
    seeds, _ = run_chains(kernel, seeds, target, evaluate, rng, length=1, burn_in=60)
    _, acceptance = run_chains(kernel, seeds, target, evaluate, rng, length=20, burn_in=0)
    assert acceptance == pytest.approx(0.44, abs=0.02)


def test_a_proposal_does_not_lean_towards_its_own_seeds():
    """In 150 dimensions a plain fit to 250 points raises their log density by about 0.6."""
    rng, target, leans = np.random.default_rng(2), Smoothed(0, 1.0), []
    for _ in range(20):
        particles, fresh = exact(target, 250, 150, rng), exact(target, 125, 150, rng)
        weights, seeds, kernel = np.full(250, 1 / 250), np.arange(125), IndependentSampler()
        kernel.prepare(particles, target, weights, seeds, rng)
        plain = vmfn.fit(particles.points, weights, 1, rng)
        pair = particles[seeds], fresh
        ours = [-kernel.score(p, target).mean() for p in pair]
        theirs = [
            np.mean(plain.log_density(p.points) - vmfn.log_standard_normal(p.points)) for p in pair
        ]
        leans.append([ours[0] - ours[1], theirs[0] - theirs[1]])
    (ours, theirs), (error, _) = np.mean(leans, axis=0), stats.sem(leans)
    assert abs(ours) < 4 * error < theirs / 3
