"""What the four sequential methods share: a population that is weighted, resampled and moved.

A `Run` records the product of the steps' factors, its variance, and what has been learnt
about each level and threshold. The methods only decide which target comes next.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from ..arrays import Array, Indices
from ..sampling.genealogy import Genealogy
from ..sampling.kernels import IndependentSampler, Kernel, run_chains
from ..sampling.particles import Particles
from ..sampling.resampling import resample
from ..sampling.targets import Target
from ..sampling.weights import normalise
from .chain_settings import check_size
from .curves import Curves, Point
from .diagnostics import Diagnostics
from .draws import Draws
from .interface import Ending, Estimate, Model, OutOfBudget, Report, Step
from .missed_modes import check_for_missed_modes

SMALLEST_PROBABILITY = 1e-50  # Far below any that matters, so the model may never fail.
TIE = 1e-9
"""Values of g that are relatively closer than this differ only by rounding."""
_SMALL_VARIANCE = 0.02  # Of log P, a cov of 0.14. Below it, slow chains are left unremarked.

K = TypeVar("K", bound=Kernel)
T = TypeVar("T", bound=Target)


class Stalled(Exception):
    """The run can make no more progress. The message is the reason given to the user."""


@dataclass(frozen=True)
class Population(Generic[T]):
    """Equally weighted particles from `target`."""

    particles: Particles
    target: T

    @property
    def values(self) -> Array:
        return self.particles.values[:, self.target.level]

    def log_weights(self, threshold: float = 0.0) -> Array:
        """Towards the standard normal on g ≤ `threshold`. At 0 they are the paper's w_opt."""
        log_likelihood = self.target.log_likelihood(self.particles.values)
        return np.where(self.values <= threshold, -log_likelihood, -np.inf)


def settle(method: object, **settings: object) -> None:
    """Store checked settings on a frozen dataclass."""
    for name, value in settings.items():
        object.__setattr__(method, name, value)


@dataclass(frozen=True)
class ChainSettings:
    """How a run moves its particles."""

    samples: int
    length: int
    """States that each chain adds to the population. The last chain is cut to give N."""
    max_steps: int
    resampling: str


@dataclass(frozen=True)
class _Answer:
    """What the run would return, were it to end with this population."""

    population: Population
    log_constant: float
    probability: float
    variance: float
    """Of log P."""
    freedom: float

    @property
    def point(self) -> Point:
        return self.probability, _cov(self.variance)


class Run(Generic[K]):
    def __init__(
        self,
        settings: ChainSettings,
        kernel: K,
        model: Model,
        rng: np.random.Generator,
        report: Report,
    ) -> None:
        check_size(settings.samples, model)
        self.settings, self.kernel = settings, kernel
        self.model, self.rng, self.report = model, rng, report
        self.log_constant = 0.0
        """The log of the present target's normalising constant."""
        self.extra_variance = 0.0
        self.doubts: list[str] = []
        """Reasons why the number cannot be trusted, though the run may go on to its end."""
        self.warnings: list[str] = []
        self._genealogy = Genealogy(settings.samples)
        self.diagnostics = Diagnostics(isinstance(kernel, IndependentSampler))
        self._curves = Curves()
        self._latest: _Answer | None = None
        self._steps = 0

    def start(self, target: T) -> Population[T]:
        points = self.rng.standard_normal((self.settings.samples, self.model.dims[target.level]))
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
        self.diagnostics.note_weights(particles, weights)
        return weights

    def resample(self, particles: Particles, weights: Array, target: Target) -> Particles:
        """Draw the seeds of the next population, and tune the kernel to its target."""
        settings = self.settings
        self._steps += 1
        if self._steps > settings.max_steps:
            raise Stalled(f"no progress: the end was not reached in {settings.max_steps} steps")
        seeds = resample(
            weights, math.ceil(settings.samples / settings.length), settings.resampling, self.rng
        )
        if isinstance(self.kernel, IndependentSampler):
            self.kernel.prepare(particles, target, weights, seeds, self.rng)
        self._genealogy.branch(seeds, settings.length)
        return particles[seeds]

    def move(self, seeds: Particles, target: T, burn_in: int) -> tuple[Population[T], float]:
        """Grow the seeds into a population of `target`. Also the acceptance rate."""
        length = self.settings.length
        moved, acceptance = self.chains(seeds, target, length=length, burn_in=burn_in)
        ends = moved[length - 1 :: length]
        self.diagnostics.note_chains(seeds, ends, target.level, acceptance, burn_in + length)
        moved = moved[: self.settings.samples]
        if len(moved.families[0]) == 1:
            raise Stalled("the particles collapsed onto one point; use more samples")
        return Population(moved, target), acceptance

    def chains(
        self, seeds: Particles, target: Target, *, length: int, burn_in: int
    ) -> tuple[Particles, float]:
        evaluate = partial(self._evaluate, levels=target.levels)
        return run_chains(
            self.kernel, seeds, target, evaluate, self.rng, length=length, burn_in=burn_in
        )

    def observe(self, population: Population, step: Step | None = None) -> None:
        """Note what a population, whose constant is now known, says of P; and report its step."""
        self._latest = answer = self._answer(population)
        self._draw_curves(answer, last=False)
        if step is not None:
            self.report(replace(step, probability=answer.probability, cov=_cov(answer.variance)))

    def require_progress(self, values: Array) -> None:
        """End a run whose particles have these values, if no further step could reach failure."""
        lowest = values.min()
        if self.log_constant < math.log(SMALLEST_PROBABILITY):
            raise Stalled(
                f"no progress: the probability fell below {SMALLEST_PROBABILITY:g} with g still "
                f"at {lowest:.3g}, so the model may never fail"
            )
        if lowest > 0 and values.max() <= lowest * (1 + TIE):
            raise Stalled(
                f"no progress: g is {lowest:.3g} at every particle, so nothing points towards "
                "failure; the model may never fail"
            )

    def complete(self, algorithm: Callable[[], None], scouts: int) -> Estimate:
        """Run `algorithm`, make an estimate of what it had reached, and let scouts check that."""
        stop, ending, finest = "", Ending.FINISHED, self.model.finest
        try:
            algorithm()
        except OutOfBudget as error:
            stop, ending = str(error), Ending.BUDGET_SPENT
        except Stalled as error:
            stop, ending = str(error), Ending.NO_PROGRESS
        if (answer := self._latest) is None:
            return Estimate(0.0, math.inf, finest, stop, ending=ending)
        if not stop:
            self._draw_curves(answer, last=True)
        level, (cov, doubts) = answer.population.target.level, self._judge(answer)
        if stop and level < finest:
            stop += f"; the number is for level {level}, and the finest is {finest}"
            cov = math.inf
        point = answer.probability, cov
        estimate = Estimate(
            *point,
            level,
            stop or "; ".join(doubts),
            tuple(self.warnings),
            dof=answer.freedom,
            draws=self._draws(answer),
            by_level=self._curves.by_level(level, point),
            by_threshold=self._curves.by_threshold(point) if level == finest else None,
            ending=ending,
        )
        before = self.model.cost
        estimate = check_for_missed_modes(estimate, scouts, self.model, self.rng, self.report)
        return replace(estimate, spent={"scouting": self.model.cost - before})

    def _evaluate(self, points: Array, levels: Sequence[int]) -> Particles:
        values = np.full((len(points), len(self.model.dims)), np.nan)
        for level, new in zip(levels, self.model.wave([(k, points) for k in levels]), strict=True):
            values[:, level] = new
        return Particles(points, values)

    def _answer(self, population: Population, threshold: float = 0.0) -> _Answer:
        weights, log_mean = normalise(population.log_weights(threshold))
        probability = math.exp(min(self.log_constant + log_mean, 0))
        error = self._genealogy.variance(weights) if probability else (math.inf, math.inf)
        return _Answer(population, self.log_constant, probability, *error)

    def _draw_curves(self, answer: _Answer, *, last: bool) -> None:
        population, target = answer.population, answer.population.target
        if len(target.levels) > 1:
            return
        distinct = population.values[population.particles.families[0]]
        self._curves.add_level(target.level, distinct, answer.point)
        if target.level == self.model.finest:
            self._curves.add_thresholds(
                distinct, target.reach, lambda t: self._answer(population, t).point, last=last
            )

    def _judge(self, answer: _Answer) -> tuple[float, list[str]]:
        """The cov to state, and the reasons against stating any."""
        if not answer.probability:
            return math.inf, ["no failure was seen"]
        # Even if all N particles fail, a share of about 3/N of the inputs may not.
        variance = max(answer.variance, (1.5 / self.settings.samples) ** 2)
        if self.diagnostics.mixed_slowly and variance > _SMALL_VARIANCE:
            # Such a run mostly misses the few lineages that carry its mean, and their variance too.
            variance *= 2
            self.warnings.append(
                "The chains mixed slowly, so the error bar was widened and is itself uncertain. "
                "Longer chains or a burn-in would help."
            )
        cov, population = _cov(variance + self.extra_variance), answer.population
        self.diagnostics.note_weights(population.particles, normalise(population.log_weights())[0])
        doubts = self.doubts + self.diagnostics.doubts(cov)
        return math.inf if doubts else cov, doubts

    def _draws(self, answer: _Answer) -> Draws:
        target = answer.population.target
        is_near = answer.population.values <= target.reach
        near = answer.population.particles[is_near]
        log_weights = answer.log_constant - target.log_likelihood(near.values)
        return Draws(
            near.widen(self.model.dims[-1], self.rng).points,
            np.exp(np.minimum(log_weights, 700)) / self.settings.samples,
            near.values[:, target.level],
            ancestors=self._genealogy.ancestors().T[is_near],
        )


def _cov(log_variance: float) -> float:
    return math.sqrt(math.expm1(log_variance)) if log_variance < 700 else math.inf
