"""What the four sequential methods share: a population that is weighted, resampled and moved.

A `Run` keeps the books: the product of the steps' factors, its variance, and what has been learnt
about each level and threshold. The methods only decide which target comes next.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import checks
from ..arrays import Array, Indices
from ..errors import InputError
from ..sampling.genealogy import Genealogy
from ..sampling.kernels import KERNELS, ConditionalSampler, IndependentSampler, Kernel, run_chains
from ..sampling.particles import Particles
from ..sampling.resampling import resample
from ..sampling.targets import Target
from ..sampling.weights import normalise
from .seam import Curve, Estimate, Model, OutOfBudget, Report, Samples, Step

SMALLEST_PROBABILITY = 1e-50
_FEWEST_DISTINCT = 4.0
_LARGEST_COV = 1.0
_LEAST_ACCEPTANCE = 0.06
_LONGEST_MEMORY = 0.2
_SMALL_VARIANCE = 0.02
_FEWEST_POINTS = 10
"""Distinct particles that a point on a curve must rest on."""


class Stalled(Exception):
    """The run can make no more progress. The message is the reason given to the user."""


@dataclass(frozen=True)
class Population:
    """Equally weighted particles from `target`."""

    particles: Particles
    target: Target

    @property
    def values(self) -> Array:
        return self.particles.values[:, self.target.level]

    def log_weights(self, threshold: float = 0.0) -> Array:
        """Towards the standard normal on g ≤ `threshold`. At 0 they are the paper's w_opt."""
        log_likelihood = self.target.log_likelihood(self.particles.values)
        return np.where(self.values <= threshold, -log_likelihood, -np.inf)


def check_chains(samples: object, name: str, fraction: object) -> tuple[int, float]:
    """N and the share of it that seeds chains, if all chains can be of one length."""
    count = checks.whole("samples", samples, 2, checks.MAX_SAMPLES)
    share = checks.number(name, fraction, above=0)
    if share > 1:
        raise InputError(f"{name} must be at most 1, not {share:g}")
    chains = count * share
    if not math.isclose(chains, round(chains), rel_tol=1e-9):
        raise InputError(
            f"{name} × samples is the number of chains, so it must be a whole number, "
            f"not {share:g} × {count} = {chains:g}"
        )
    if count % round(chains):
        raise InputError(
            f"1 / {name} is the length of a chain, so it must be a whole number, "
            f"not 1 / {share:g} = {1 / share:g}"
        )
    if round(chains) < 2:
        raise InputError(f"{name} × samples gives one chain, and at least 2 are needed")
    return count, share


def check_kernel(kernel: object, components: object, chains: int) -> tuple[str, int]:
    name, count = checks.choice("kernel", kernel, KERNELS), checks.whole("components", components)
    if count > 1 and name != "vmfn":
        raise InputError(f"components = {count} needs kernel='vmfn': aCS fits no mixture")
    if count > chains:
        raise InputError(f"components = {count} is more than the {chains} chains that fit them")
    return name, count


def check_size(samples: int, model: Model) -> None:
    if samples * model.dims[-1] > checks.MAX_NUMBERS:
        raise InputError(
            f"{samples:,} points at once in {model.dims[-1]:,} dimensions are above the limit of "
            f"{checks.MAX_NUMBERS:,} numbers; use fewer samples and more repeats"
        )


def settle(method: object, **settings: object) -> None:
    """Store checked settings on a frozen dataclass."""
    for name, value in settings.items():
        object.__setattr__(method, name, value)


@dataclass(frozen=True)
class Plan:
    """How a run moves its particles."""

    samples: int
    length: int
    """States that each chain adds to the population."""
    max_steps: int
    kernel: str
    resampling: str
    components: int = 1


class Run:
    def __init__(self, plan: Plan, model: Model, rng: np.random.Generator, report: Report) -> None:
        self.plan, self.model, self.rng, self.report = plan, model, rng, report
        check_size(plan.samples, model)
        self.kernel: Kernel = (
            IndependentSampler(plan.components) if plan.kernel == "vmfn" else ConditionalSampler()
        )
        self.log_constant = 0.0
        """The log of the present target's normalising constant."""
        self.extra_variance = 0.0
        self.doubts: list[str] = []
        """Reasons why the number cannot be trusted, though the run may go on to its end."""
        self.warnings: list[str] = []
        self._genealogy = Genealogy(plan.samples)
        self._latest: tuple[Population, float, float, float] | None = None
        self._by_level: dict[int, tuple[float, float]] = {}
        self._by_threshold: list[tuple[float, float, float]] = []
        self._steps = 0
        self._fewest = self._least_accepted = math.inf
        self._memory: list[float] = []

    def start(self, target: Target) -> Population:
        points = self.rng.standard_normal((self.plan.samples, self.model.dims[target.level]))
        population = Population(self._evaluate(points, target.levels), target)
        self.observe(population)
        return population

    def fill(
        self, particles: Particles, levels: Sequence[int], rows: Indices | slice = slice(None)
    ) -> Particles:
        """Evaluate `rows` on `levels` in one wave. Copies and known values are not asked for."""
        values, requests, targets = particles.values.copy(), [], []
        for level in levels:
            first, family = particles.copies(self.model.dims[level])
            wanted = np.unique(family[rows][np.isnan(values[rows, level])])
            requests.append((level, particles.points[first[wanted]]))
            targets.append((level, np.full(len(first), np.nan), wanted, family))
        for new, (level, by_family, wanted, family) in zip(
            self.model.wave(requests), targets, strict=True
        ):
            by_family[wanted] = new
            values[:, level] = np.fmin(values[:, level], by_family[family])
        return Particles(particles.points, values)

    def weigh(self, particles: Particles, log_weights: Array, power: int = 1) -> Array:
        """Multiply the estimate by the weights' mean to this power; return them normalised."""
        weights, log_mean = normalise(log_weights)
        if log_mean == -math.inf:
            raise Stalled(
                "every particle got weight 0: g is infinite at all of them, "
                "or two levels have nothing in common"
            )
        self.log_constant += power * log_mean
        self._genealogy.record(weights, power)
        self._fewest = min(self._fewest, _distinct(particles, weights))
        return weights

    def resample(self, particles: Particles, weights: Array, target: Target) -> Particles:
        """Draw the seeds of the next population, and tune the kernel to its target."""
        plan = self.plan
        self._steps += 1
        if self._steps > plan.max_steps:
            raise Stalled(f"no progress: the end was not reached in {plan.max_steps} steps")
        seeds = resample(weights, plan.samples // plan.length, plan.resampling, self.rng)
        self.kernel.prepare(particles, target, weights, seeds, self.rng)
        self._genealogy.branch(seeds, plan.length)
        return particles[seeds]

    def move(
        self, seeds: Particles, target: Target, burn_in: int, length: int | None = None
    ) -> tuple[Population, float]:
        """Grow the seeds into a population of `target`. Also the acceptance rate."""
        moved, acceptance = run_chains(
            self.kernel,
            seeds,
            target,
            lambda points: self._evaluate(points, target.levels),
            self.rng,
            length=length or self.plan.length,
            burn_in=burn_in,
        )
        if length is None:
            ends = moved[self.plan.length - 1 :: self.plan.length]
            self._memory.append(_correlation(seeds, ends, target.level))
            chances = max(1, (burn_in + self.plan.length) / 10)
            self._least_accepted = min(self._least_accepted, acceptance * chances)
        return Population(moved, target), acceptance

    def observe(self, population: Population, step: Step | None = None) -> None:
        """Note what a population, whose constant is now known, says of P; and report its step."""
        target = population.target
        probability, variance, freedom = self._probability(population, 0.0)
        self._latest = population, probability, variance, freedom
        self._log_constant_then = self.log_constant
        if len(target.levels) == 1:
            distinct = np.sort(population.values[population.particles.families[0]])
            if np.count_nonzero(distinct <= 0) >= _FEWEST_POINTS:
                self._by_level[target.level] = probability, _cov(variance)
            if target.level == self.model.finest:
                self._extend_curve(population, distinct, (0.1, 0.5))
        if step is not None:
            self.report(replace(step, probability=probability, cov=_cov(variance)))

    def complete(self, algorithm: Callable[[], None]) -> Estimate:
        """Run `algorithm`, and make an estimate of what it had reached when it ended."""
        stop = ""
        try:
            algorithm()
        except (OutOfBudget, Stalled) as error:
            stop = str(error)
        if self._latest is None:
            return Estimate(0.0, math.inf, self.model.finest, stop)
        population, probability, variance, freedom = self._latest
        if self._mixed_slowly() and variance > _SMALL_VARIANCE:
            # Such a run mostly misses the few lineages that carry its mean, and their variance too.
            variance *= 2
            self.warnings.append(
                "The chains mixed slowly, so the error bar was widened and is itself uncertain. "
                "Longer chains or kernel='vmfn' would help."
            )
        level, cov = population.target.level, _cov(variance + self.extra_variance)
        self._judge(population, probability, cov)
        if self.doubts or (stop and level < self.model.finest):
            cov = math.inf
        if not stop and level == self.model.finest:
            distinct = np.sort(population.values[population.particles.families[0]])
            self._extend_curve(population, distinct, (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9))
        if probability:
            self._by_level[level] = probability, cov
        if stop and level < self.model.finest:
            stop += f"; the number is for level {level}, and the finest is {self.model.finest}"
        return Estimate(
            probability,
            cov,
            level,
            stop or "; ".join(self.doubts),
            tuple(self.warnings),
            dof=freedom,
            samples=self._samples(population),
            by_level=_curve([(at, *rest) for at, rest in sorted(self._by_level.items())]),
            by_threshold=self._threshold_curve(probability, cov)
            if level == self.model.finest
            else None,
        )

    def _evaluate(self, points: Array, levels: Sequence[int]) -> Particles:
        values = np.full((len(points), len(self.model.dims)), np.nan)
        for level, new in zip(levels, self.model.wave([(k, points) for k in levels]), strict=True):
            values[:, level] = new
        return Particles(points, values)

    def _probability(self, population: Population, threshold: float) -> tuple[float, float, float]:
        """P(g ≤ threshold), the variance of its logarithm, and the degrees of freedom."""
        weights, log_mean = normalise(population.log_weights(threshold))
        if log_mean == -math.inf:
            return 0.0, math.inf, math.inf
        return math.exp(min(self.log_constant + log_mean, 0)), *self._genealogy.variance(weights)

    def _mixed_slowly(self) -> bool:
        """Whether g stayed correlated along the chains of three steps in a row."""
        memory = np.array(self._memory)
        return bool((memory[2:] * memory[1:-1] * memory[:-2] > _LONGEST_MEMORY).any())

    def _judge(self, population: Population, probability: float, cov: float) -> None:
        if not probability:
            self.doubts.append("no failure was seen")
            return
        weights, _ = normalise(population.log_weights())
        fewest = min(self._fewest, _distinct(population.particles, weights))
        if fewest < _FEWEST_DISTINCT:
            self.doubts.append(
                f"the particles collapsed: one step rested on about {fewest:.0f} distinct points; "
                "use more samples, or for several failure modes kernel='acs' or more components"
            )
        elif self.plan.kernel == "vmfn" and self._least_accepted < _LEAST_ACCEPTANCE:
            self.doubts.append(
                "the vMFN proposal did not fit, so the chains hardly moved; "
                "for several failure modes use more components, or else kernel='acs'"
            )
        elif cov > _LARGEST_COV:
            self.doubts.append(
                f"the error is too large to be measured (cov about {cov:.2g}); use more samples"
            )

    def _extend_curve(self, population: Population, distinct: Array, at: Sequence[float]) -> None:
        """Add thresholds at quantiles of the distinct values, in place of older points below."""
        ranks = np.unique((np.array(at) * len(distinct)).astype(int))
        thresholds = np.minimum(distinct[ranks[ranks >= _FEWEST_POINTS]], population.target.reach)
        new = []
        for threshold in np.unique(thresholds[np.isfinite(thresholds)]):
            probability, variance, _ = self._probability(population, threshold)
            if probability:
                new.append((float(threshold), probability, _cov(variance)))
        if new:
            self._by_threshold = new + [old for old in self._by_threshold if old[0] > new[-1][0]]

    def _threshold_curve(self, probability: float, cov: float) -> Curve | None:
        points = [point for point in self._by_threshold if point[0] != 0]
        points = sorted(points + [(0.0, probability, cov)] * (probability > 0))
        # Different populations estimate different parts, so their noise could make the curve fall.
        rising, highest = [], 0.0
        for threshold, value, error in points:
            highest = max(highest, min(value, probability) if threshold < 0 else value)
            rising.append((threshold, highest, error))
        return _curve(rising)

    def _samples(self, population: Population) -> Samples:
        near = population.values <= population.target.reach
        particles = population.particles[near]
        log_weights = self._log_constant_then - population.target.log_likelihood(particles.values)
        return Samples(
            particles.widen(self.model.dims[-1], self.rng).points,
            population.values[near],
            np.exp(np.minimum(log_weights, 700)) / self.plan.samples,
        )


def _distinct(particles: Particles, weights: Array) -> float:
    """The effective number of different points among the weighted particles."""
    merged = np.bincount(particles.families[1], weights)
    return float(1 / (merged @ merged))


def _correlation(seeds: Particles, ends: Particles, level: int) -> float:
    """The rank correlation of g between the two ends of the chains that moved."""
    moved = seeds.points[:, 0] != ends.points[:, 0]
    if np.count_nonzero(moved) < _FEWEST_POINTS:
        return 0.0
    pair = seeds.values[moved, level], ends.values[moved, level]
    ranks = np.array([np.searchsorted(np.sort(values), values) for values in pair])
    ranks = ranks - ranks.mean(axis=1, keepdims=True)
    (a, b), (_, c) = ranks @ ranks.T
    return max(b, 0) / math.sqrt(a * c) if a * c else 0.0


def _cov(log_variance: float) -> float:
    return math.sqrt(math.expm1(log_variance)) if log_variance < 700 else math.inf


def _curve(points: Sequence[tuple[float, ...]]) -> Curve | None:
    return Curve(*np.array(points, dtype=float).T) if points else None
