"""Ways from the inputs' own law to the failure domain, from the cheapest to the most robust."""

import math
from dataclasses import replace

import numpy as np

from ...arrays import Array, Mask
from ...sampling.gaussians import Gaussian, Mixture, Proposal
from ...sampling.kernels import ConditionalSampler, run_chains
from ...sampling.particles import Particles
from ...sampling.planes import fit_plane
from ...sampling.targets import Subset
from ..interface import Step
from ..scouts import MOST_WALKERS, WAVE, draw_scouts, in_waves, walk_back
from ..sequential import SMALLEST_PROBABILITY
from .context import Context
from .exploration import (
    ChainSamples,
    Exploration,
    ProposalFit,
    draw_round,
    first_round,
    report_progress,
)
from .predictors import Mesh
from .tuning import TUNING

_CHAIN_LENGTH = 5
"""Each step of the subset simulation keeps one sample in this many."""


def reach(
    context: Context, known: Exploration, start: Proposal | None, scouts: int
) -> tuple[Exploration, bool]:
    """Look for failure, first with the proposal `start` of another level. Says if it was found."""
    known, found = _try_proposal(context, known, start)
    if found:
        return known, True
    known = with_prior_draws(context, known)
    failing = float(known.mesh.chance(known.solved[-1][1]).mean())
    report_progress(context, known.mesh, failing)
    if failing >= TUNING.frequent and known.level == context.model.finest:
        prior = Mixture.of((1.0, Gaussian.shifted(np.zeros(1))))
        return replace(known, latest_fit=ProposalFit(prior, failing, crude=True)), True
    prior_draws = known.solved[-1]
    known, found = _try_proposal(context, known, _beyond_plane(known.mesh, *prior_draws))
    if found:
        return known, True
    known = subset_simulation(context, known, *prior_draws)
    probability = known.subset_estimate
    if not probability and scouts:
        known, probability = _search_blindly(context, known, scouts)
    fitted = known.refitted(probability) if probability else None
    return fitted or known, fitted is not None


def with_prior_draws(context: Context, known: Exploration) -> Exploration:
    """With solved draws from the inputs' own law, enough of them to fit a plane."""
    dim = context.model.dims[known.level]
    # The fewest show whether failure is frequent. More leave a regression residuals to judge it by.
    count = in_waves(np.clip(1.3 * dim + WAVE, 256, 3000))
    points = context.rng.standard_normal((count, dim))
    values = context.model.evaluate(known.level, points)
    return replace(known, solved=(*known.solved, (points, values)))


def _try_proposal(
    context: Context, known: Exploration, density: Proposal | None
) -> tuple[Exploration, bool]:
    """Draw one round, and fit to it if it straddles the limit state."""
    # A learned model's proposal reads all coordinates, of which a coarse mesh may have fewer.
    if density is None or density.dim > context.model.dims[known.level]:
        return known, False
    count = first_round(context.model, known.level)
    draws, probability, variance = draw_round(context, known.mesh, density, count)
    drawn = known.with_draws(draws)
    # With a larger variance, a round holds too few effective samples to fit a proposal to.
    usable = variance < 100 and 0.1 < known.mesh.chance(draws.values).mean() < 0.9
    if usable and (fitted := drawn.refitted(probability, variance)):
        return fitted, True
    return replace(known, solved=drawn.solved), False


def _beyond_plane(mesh: Mesh, points: Array, values: Array) -> Mixture | None:
    """A first proposal straight from prior draws, where one plane explains them."""
    plane = fit_plane(points, values)
    # A plane that leaves more of the variance is not trusted far from the origin.
    if plane is None or plane.unexplained > 0.03 or not np.isfinite(values).all():
        return None
    # The lowest quarter of the values shows best how g goes on towards 0.
    lowest = np.argsort(values, kind="stable")[: len(values) // 4]
    margins, along = mesh.margin(values[lowest]), points[lowest] @ plane.direction
    if np.ptp(margins) == 0:
        return None
    distance = np.polyfit(margins / np.ptp(margins), along, 1)[1]
    # The direction's error must move the proposal by less than one standard deviation.
    # Beyond a distance of 12 the probability is below 1e-32, so the plane has been misread.
    if not 0 < distance < 12 or plane.error * distance**2 > 1:
        return None
    axis = plane.direction[:, None]
    return Mixture.of((1.0, Gaussian(distance * plane.direction, axis, np.ones(1))))


def subset_simulation(
    context: Context, known: Exploration, points: Array, values: Array
) -> Exploration:
    """Subset simulation with few chains, from solved prior draws to the failure domain.

    Sets `subset_estimate`, to 0 where the values stop falling.
    """
    model, rng, level, length = context.model, context.rng, known.level, _CHAIN_LENGTH
    solved = list(known.solved)

    def as_particles(points: Array, values: Array) -> Particles:
        return Particles(points, np.column_stack([known.mesh.margin(values), values]))

    def evaluate(points: Array) -> Particles:
        solved.append((points, model.evaluate(level, points)))
        return as_particles(*solved[-1])

    # A cheap level can afford more chains.
    chains = WAVE * int(np.clip(round(1 / (32 * model.costs[level])), 1, 3))
    particles, kernel = as_particles(points, values), ConditionalSampler()
    probability, stalls = 1.0, 0
    # After three steps without a lower threshold, g is taken to have no lower values.
    while probability > SMALLEST_PROBABILITY and stalls < 3:
        margins = particles.values[:, 0]
        bound = float(np.sort(margins)[len(margins) // length])
        if np.mean(margins <= bound) > 0.5 and (margins < bound).any():
            # Most values are tied at the bound, so only the next lower one makes progress.
            bound = float(margins[margins < bound].max())
        bound = max(bound, 0.0)
        inside = np.flatnonzero(margins <= bound)
        stalls = stalls + 1 if len(inside) == len(margins) else 0
        probability *= len(inside) / len(margins)
        seeds = particles[np.resize(rng.permutation(inside), chains)]
        particles, acceptance = run_chains(
            kernel, seeds, Subset(0, bound), evaluate, rng, length=length, burn_in=0
        )
        context.report(Step("explore", level, threshold=bound, acceptance=acceptance))
        if bound == 0:
            # Chains share more of their past the more steps they took and the shorter their stride.
            effective = min(chains, len(inside)) / (1 - 0.5 * np.log(probability))
            effective = max(effective * min(kernel.stride / 0.15, 1.0) ** 2, 2.0)
            found = ChainSamples(particles.points, particles.values[:, 1], effective, typical=True)
            known = replace(known, chains=(*known.chains, found))
            return replace(known, solved=tuple(solved), subset_estimate=probability)
    return replace(known, solved=tuple(solved), subset_estimate=0.0)


def _search_blindly(context: Context, known: Exploration, count: int) -> tuple[Exploration, float]:
    """Send scouts ever further: g may be flat around the origin, or have a dip that stays above 0.

    Gives a rough probability, or 0 if none of them fails.
    """
    model = context.model
    for beta in TUNING.blind_distances:
        points = draw_scouts(context.rng, count, model.dims[known.level], beta)
        failed = known.mesh.margin(model.evaluate(known.level, points)) <= 0
        if failed.any():
            known = with_walk_from(context, known, points[failed], beta)
            return known, math.erfc(beta / math.sqrt(2)) / 2
    return known, 0.0


def with_walk_from(context: Context, known: Exploration, seeds: Array, beta: float) -> Exploration:
    """With chain samples from the failure modes in which the far-out `seeds` lie."""
    solved = list(known.solved)

    def solve(points: Array) -> tuple[Array, Mask]:
        values = context.model.evaluate(known.level, points)
        solved.append((points, values))
        return values, known.mesh.margin(values) <= 0

    points, values = walk_back(solve, seeds, beta, context.rng, context.report, known.level)
    # The chains of one seed are nearly copies of each other, and seeds often share a mode.
    effective = 2.0 + len(seeds[:MOST_WALKERS]) / 2
    found = ChainSamples(points, values, effective, typical=False)
    return replace(known, solved=tuple(solved), chains=(*known.chains, found))
