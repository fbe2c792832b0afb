"""Metropolis-Hastings chains that all advance together, and the paper's two ways to propose.

A kernel is an object that hands out candidates, step by step. It keeps what it has learnt (a step
length, a fitted density) from one target to the next, so each run makes its own.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array, Indices
from .particles import Particles
from .proposal import assign_folds, fit_proposals
from .targets import Target
from .vmfn import VMFNMixture, log_standard_normal

KERNELS = ("vmfn", "acs")
_ACCEPTANCE = 0.44  # The best rate for a random walk in one dimension, which aCS aims at.

Evaluate = Callable[[Array], Particles]
"""Points (N, n) to particles that have values on the target's levels, in one wave."""
Candidates = Iterator[tuple[Particles, Array]]
"""One candidate per chain, with log(target / proposal) at it, up to a constant."""


@dataclass(frozen=True)
class Chains:
    """The present state of each chain. `run_chains` updates the arrays in place."""

    state: Particles
    score: Array
    """log(target / proposal) at the state, comparable with the candidates'."""
    acceptance: list[float]


def run_chains(
    kernel: "Kernel",
    seeds: Particles,
    target: Target,
    evaluate: Evaluate,
    rng: np.random.Generator,
    *,
    length: int,
    burn_in: int,
) -> tuple[Particles, float]:
    """Algorithm 4, for all seeds at once: `length` states of each chain, and the acceptance rate.

    Chain i fills rows i·length to (i + 1)·length − 1.
    """
    state = seeds[np.arange(len(seeds))]
    chains = Chains(state, kernel.score(state, target), [])
    kept = Particles(
        *(np.empty((len(a) * length, a.shape[1])) for a in (state.points, state.values))
    )
    candidates = kernel.candidates(chains, target, evaluate, burn_in + length, rng)
    for i, (candidate, score) in enumerate(candidates, start=-burn_in):
        accepted = np.flatnonzero(score > chains.score - rng.standard_exponential(len(seeds)))
        state.points[accepted] = candidate.points[accepted]
        state.values[accepted] = candidate.values[accepted]
        chains.score[accepted] = score[accepted]
        chains.acceptance.append(len(accepted) / len(seeds))
        if i >= 0:
            kept.points[i::length], kept.values[i::length] = state.points, state.values
    return kept, float(np.mean(chains.acceptance))


@dataclass
class ConditionalSampler:
    """Adaptive conditional sampling (aCS): ρu + √(1 − ρ²)·ξ, with ρ tuned to accept 44%."""

    stride: float = 0.6
    """√(1 − ρ²)."""

    @property
    def memory(self) -> float:
        """Steps in which a chain's correlation with its start falls by the factor e."""
        return 1 / (_ACCEPTANCE * (1 - math.sqrt(1 - self.stride**2)))

    def score(self, particles: Particles, target: Target) -> Array:
        # The proposal is reversible for the standard normal, which therefore cancels.
        return target.log_likelihood(particles.values)

    def candidates(
        self,
        chains: Chains,
        target: Target,
        evaluate: Evaluate,
        steps: int,
        rng: np.random.Generator,
    ) -> Candidates:
        for step in range(1, steps + 1):
            points = rng.standard_normal(chains.state.points.shape)
            points *= self.stride
            points += math.sqrt(1 - self.stride**2) * chains.state.points
            candidate = evaluate(points)
            yield candidate, self.score(candidate, target)
            change = math.exp((chains.acceptance[-1] - _ACCEPTANCE) / math.sqrt(step))
            self.stride = min(1.0, max(1e-6, self.stride * change))


@dataclass
class IndependentSampler:
    """Candidates from fitted vMFN mixtures. They ignore the state, so all are one wave."""

    components: int = 1
    proposals: Sequence[VMFNMixture] = ()
    """One for each fold of the seeds."""
    folds: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    """Of the chains, in their order."""
    seeds: dict[float, int] = field(default_factory=dict)
    tried: Particles | None = None

    def prepare(
        self,
        particles: Particles,
        target: Target,
        weights: Array,
        seeds: Indices,
        rng: np.random.Generator,
    ) -> None:
        folds = assign_folds(particles, self.seeds)
        self.proposals = fit_proposals(
            particles,
            weights,
            seeds,
            folds,
            self.tried,
            target.levels,
            self.proposals,
            self.components,
            rng,
        )
        self.folds = folds[seeds]
        self.seeds = dict(
            zip(particles.points[seeds, 0].tolist(), self.folds.tolist(), strict=True)
        )

    def score(self, particles: Particles, target: Target) -> Array:
        scores = target.log_likelihood(particles.values)
        for proposal, rows in self._by_fold():
            scores[rows] += _log_ratio(proposal, particles.points[rows])
        return scores

    def candidates(
        self,
        chains: Chains,
        target: Target,
        evaluate: Evaluate,
        steps: int,
        rng: np.random.Generator,
    ) -> Candidates:
        count, dim = chains.state.points.shape
        points, scores = np.empty((steps, count, dim)), np.empty((steps, count))
        for proposal, rows in self._by_fold():
            drawn = proposal.sample(steps * len(rows), rng)
            points[:, rows] = drawn.reshape(steps, len(rows), dim)
            scores[:, rows] = _log_ratio(proposal, drawn).reshape(steps, len(rows))
        self.tried = wave = evaluate(points.reshape(-1, dim))
        scores += target.log_likelihood(wave.values).reshape(steps, count)
        for step in range(steps):
            yield wave[step * count : (step + 1) * count], scores[step]

    def _by_fold(self) -> Iterator[tuple[VMFNMixture, Indices]]:
        return ((q, np.flatnonzero(self.folds == f)) for f, q in enumerate(self.proposals))


def _log_ratio(proposal: VMFNMixture, points: Array) -> Array:
    return log_standard_normal(points) - proposal.log_density(points)


Kernel = ConditionalSampler | IndependentSampler
