"""Subset simulation (Au and Beck) and its multilevel form (Ullmann and Papaioannou).

Each step keeps the share p₀ of the particles with the lowest g and grows chains from them. In the
multilevel form each step also moves to the next level. The subsets are then no longer nested, so
the step's factor is P(new | old) / P(old | new): equation (2.4) of the MLSIS paper.
"""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from .. import checks
from ..arrays import Array
from ..errors import InputError
from ..sampling.targets import Subset
from .seam import Estimate, Method, Model, Report, Step
from .sequential import (
    SMALLEST_PROBABILITY,
    Plan,
    Population,
    Run,
    Stalled,
    check_chains,
    check_kernel,
    settle,
)

_BURN_IN_ON_A_NEW_LEVEL = 10
_SMALLEST_OVERLAP = 0.1
_TIE = 1e-9


@dataclass(frozen=True)
class _Settings(Method):
    samples: int = 1000
    p0: float = 0.1
    _: KW_ONLY
    kernel: str = "acs"
    burn_in: int | None = None
    components: int = 1

    def __post_init__(self) -> None:
        samples, p0 = check_chains(self.samples, "p0", self.p0)
        if p0 == 1:
            raise InputError("p0 must be less than 1, or no step would narrow the subset")
        kernel, components = check_kernel(self.kernel, self.components, round(samples * p0))
        settle(self, samples=samples, p0=p0, kernel=kernel, components=components)
        if self.burn_in is not None:
            settle(self, burn_in=checks.whole("burn_in", self.burn_in, 0, checks.MAX_SAMPLES))

    def _burn_in(self, new_level: bool) -> int:
        return _BURN_IN_ON_A_NEW_LEVEL * new_level if self.burn_in is None else self.burn_in

    def _from(self, level: int, model: Model, rng: np.random.Generator, report: Report) -> Estimate:
        length, burn_in = round(1 / self.p0), self._burn_in(level < model.finest)
        steps = 200 + model.finest
        # Systematic resampling of N·p₀ equal weights takes each of them once.
        plan = Plan(
            self.samples, length, burn_in, self.kernel, self.components, "systematic", steps
        )
        run = Run(plan, model, rng, report)
        return run.complete(lambda: mlsus(run, self, level))


@dataclass(frozen=True)
class MLSuS(_Settings):
    """Multilevel subset simulation.

    Args:
        samples: Particles per step, N.
        p0: The conditional probability of each subset, p₀. N·p₀ and 1/p₀ must be whole.
        kernel: "acs" for adaptive conditional sampling, or "vmfn" for independent proposals.
        burn_in: States dropped from the start of each chain, N_b. By default some are dropped in a
            step that changes level, whose seeds are not yet from its subset's law, and else none.
        components: Densities in the vMFN mixture, K.
    """

    def run(self, model: Model, rng: np.random.Generator, report: Report) -> Estimate:
        return self._from(0, model, rng, report)


@dataclass(frozen=True)
class SuS(_Settings):
    """Subset simulation: `MLSuS` on the finest level alone, with its settings."""

    def run(self, model: Model, rng: np.random.Generator, report: Report) -> Estimate:
        return self._from(model.finest, model, rng, report)


def mlsus(run: Run, method: _Settings, level: int) -> None:
    """Lower the threshold and refine the level together, until they are 0 and the finest."""
    finest = run.model.finest
    now = run.start(Subset(level))
    particles = now.particles
    while True:
        old = now.target
        values = particles.values[:, level]
        target = Subset(level, _next_threshold(values, method.p0))
        if old.level == finest:
            if target.threshold == 0:
                run.observe(now, Step("subset", level, threshold=0.0))
                return
            _require_progress(run, values, target.threshold)
        new_level = level > old.level
        weights = run.weigh(particles, target.log_likelihood(particles.values))
        now, acceptance = run.move(particles, weights, target, method._burn_in(new_level))

        # The level below, for the denominator, and the level above go out in one wave.
        level = min(level + 1, finest)
        particles = now.particles.widen(run.model.dims[level], run.rng)
        particles = run.fill(particles, sorted({old.level, level}))
        if new_level:
            _divide(run, Population(particles, old))
        step = Step("subset", target.level, threshold=target.threshold, acceptance=acceptance)
        run.observe(now, step)
        if target == Subset(finest, 0.0):
            return


def _next_threshold(values: Array, p0: float) -> float:
    """A threshold, at least 0, with about the share p₀ of the values below it.

    It lies just under the first value that is left out, which makes the share an unbiased factor
    even among copies. Values that differ only by rounding stay on one side.
    """
    count = round(p0 * len(values))
    cut = float(np.partition(values, count)[count])
    if cut <= 0:
        return 0.0
    under, over = min(cut * (1 - _TIE), np.finfo(float).max), cut * (1 + _TIE)
    kept = np.count_nonzero(values <= under)
    # On a plateau, going under it may keep too few. Keep the plateau too, if that drops any.
    if not kept or (kept < count / 4 and np.count_nonzero(values <= over) <= len(values) / 2):
        return over
    return float(under)


def _require_progress(run: Run, values: Array, threshold: float) -> None:
    if values.max() <= threshold:
        raise Stalled(
            f"no progress: g is {values.min():.3g} at every particle, "
            "so nothing points towards failure"
        )
    if run.log_constant < math.log(SMALLEST_PROBABILITY):
        raise Stalled(
            f"no progress: the probability fell below {SMALLEST_PROBABILITY:g} with g still at "
            f"{values.min():.3g}, so the model may never fail"
        )


def _divide(run: Run, looking_back: Population) -> None:
    """Divide by P(old subset | new subset), from the new particles on the old level."""
    particles, old = looking_back.particles, looking_back.target
    inside = old.log_likelihood(particles.values)
    run.weigh(particles, inside, power=-1)
    overlap = np.mean(inside == 0)
    if overlap < _SMALLEST_OVERLAP:
        run.doubts.append(
            f"only {overlap:.0%} of the subset on level {old.level + 1} lies in that on level "
            f"{old.level}, too little to measure; drop the coarse levels or use MLSIS"
        )
