"""Subset simulation (Au and Beck) and its multilevel form (Ullmann and Papaioannou).

Each step keeps the share p₀ of the particles with the lowest g and grows chains from them. In the
multilevel form each step also moves to the next level. The subsets are then no longer nested, so
the step's factor is P(new | old) / P(old | new): equation (2.4) of the MLSIS paper.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from .. import checks
from ..arrays import Array
from ..errors import InputError
from ..sampling.kernels import ConditionalSampler
from ..sampling.particles import Particles
from ..sampling.targets import Subset
from .first_level import first_level
from .forecasts import USUAL_PROBABILITIES, Forecast, sequential_forecast
from .interface import Estimate, Method, Model, Report, Step
from .missed_modes import DEFAULT_SCOUTS, MOST_SCOUTS
from .sequential import TIE, ChainSettings, Run, settle

_LONGEST_BURN_IN = 200  # Steps. It bounds what one change of level can cost.
_LONGEST_ROUND = 40  # Steps between two measurements of the overlap of the subsets.
_LONGEST_TRIAL = 10  # Steps before the first of them; levels that agree need no more.
_AIMED_BIAS = 0.01  # Of one change of level, so that several stay far below the usual error.
_TOLERATED_BIAS = 0.15  # Above this, the bias rivals the error of a typical run.
_SMALLEST_OVERLAP = 0.05  # A smaller share rests on too few chains to divide by.

SubsetRun = Run[ConditionalSampler]


@dataclass(frozen=True)
class _SubsetSettings(Method):
    samples: int = 1000
    p0: float = 0.1
    _: KW_ONLY
    burn_in: int | None = None
    scouts: int = DEFAULT_SCOUTS

    def __post_init__(self) -> None:
        samples = checks.whole("samples", self.samples, 3, checks.MAX_SAMPLES)
        p0 = checks.number("p0", self.p0, 0, 1)
        if not 2 <= round(p0 * samples) < samples:
            raise InputError(
                f"p0 × samples is {p0 * samples:g}, but a step must keep at least 2 particles "
                "and drop at least 1"
            )
        scouts = checks.whole("scouts", self.scouts, 0, MOST_SCOUTS)
        settle(self, samples=samples, p0=p0, scouts=scouts)
        if self.burn_in is not None:
            settle(self, burn_in=checks.whole("burn_in", self.burn_in, 0, checks.MAX_SAMPLES))

    def forecasts(self, dim: int, costs: Sequence[float]) -> Sequence[Forecast]:
        fewest, most = (math.log(p, self.p0) for p in USUAL_PROBABILITIES)
        step = 1 + (self.burn_in or 0) * self.p0
        steps = 1 + max(fewest - 1, 0) * (step - self.p0), 1 + most * step
        used = costs if self.uses_coarse_levels else costs[-1:]
        return [sequential_forecast(self.samples, steps, self.scouts, used)]

    def run(self, model: Model, rng: np.random.Generator, report: Report) -> Estimate:
        # 500 is the log of a probability far below the smallest that a run follows.
        steps = model.finest + math.ceil(500 / -math.log(self.p0))
        # Where N·p₀ particles are kept, systematic resampling takes each of them once.
        settings = ChainSettings(self.samples, round(1 / self.p0), steps, "systematic")
        run = Run(settings, ConditionalSampler(), model, rng, report)
        return run.complete(lambda: mlsus(run, self), self.scouts)


@dataclass(frozen=True)
class MLSuS(_SubsetSettings):
    """Multilevel subset simulation.

    Args:
        samples: Particles per step, N.
        p0: The conditional probability of each subset, p₀. Chains have about 1/p₀ states.
        burn_in: States dropped from the start of each chain, N_b. By default some are dropped in a
            step that changes level, whose seeds are not yet from its subset's law, and else none.
        scouts: Widely spread points that look for missed failure modes after the run. They can
            add a warning and never change the estimate. 0 is the paper's method alone.
    """


@dataclass(frozen=True)
class SuS(_SubsetSettings):
    """Subset simulation, which is `MLSuS` on the finest level alone.

    Args:
        samples, p0, burn_in, scouts: As for `MLSuS`.
    """

    uses_coarse_levels = False


def mlsus(run: SubsetRun, method: _SubsetSettings) -> None:
    """Lower the threshold and refine the level together, until they are 0 and the finest."""
    finest = run.model.finest
    level = first_level(run) if method.uses_coarse_levels else finest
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
            run.require_progress(values)
        new_level = level > old.level
        weights = run.weigh(particles, target.log_likelihood(particles.values))
        seeds = run.resample(particles, weights, target)
        burnt = method.burn_in or 0
        if new_level and method.burn_in is None:
            seeds, burnt = _burn_in(run, seeds, old, target)
        now, acceptance = run.move(seeds, target, method.burn_in or 0)

        # The level below, for the denominator, and the level above go out in one wave.
        level = min(level + 1, finest)
        particles = now.particles.widen(run.model.dims[level], run.rng)
        particles = run.fill(particles, sorted({old.level, level}))
        if new_level:
            _divide(run, particles, old, burnt)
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
    under, over = min(cut * (1 - TIE), np.finfo(float).max), cut * (1 + TIE)
    kept = np.count_nonzero(values <= under)
    # On a plateau, going under it may keep too few. Keep the plateau too, if that drops any.
    if not kept or (kept < count / 4 and np.count_nonzero(values <= over) <= len(values) / 2):
        return over
    return float(under)


def _burn_in(run: SubsetRun, seeds: Particles, old: Subset, new: Subset) -> tuple[Particles, int]:
    """Advance the seeds until they forget that they lay in the old subset too. Also the steps.

    The more of them leave it, the longer that takes. Levels that agree need only a short trial.
    """
    burnt, needed = 0, min(math.ceil(run.kernel.memory / 4), _LONGEST_TRIAL)
    while burnt < needed:
        steps = min(needed - burnt, _LONGEST_ROUND)
        seeds, _ = run.chains(seeds, new, length=1, burn_in=steps - 1)
        seeds = run.fill(seeds, [old.level])
        burnt += steps
        overlap = float(np.mean(seeds.values[:, old.level] <= old.threshold))
        needed = min(round(_steps_to_settle(run, overlap, _AIMED_BIAS)), _LONGEST_BURN_IN)
    return seeds, burnt


def _steps_to_settle(run: SubsetRun, overlap: float, bias: float) -> float:
    """Steps until chains that began inside the old subset overstate `overlap` by only `bias`."""
    odds = (1 - overlap) / max(overlap, _SMALLEST_OVERLAP)
    return run.kernel.memory * math.log(max(odds / bias, 1))


def _divide(run: SubsetRun, particles: Particles, old: Subset, burnt: int) -> None:
    """Divide by P(old subset | new subset), from the new particles on the old level."""
    inside = old.log_likelihood(particles.values)
    run.weigh(particles, inside, power=-1)
    overlap = np.mean(inside == 0)
    if overlap < _SMALLEST_OVERLAP:
        run.doubts.append(
            f"only {overlap:.0%} of the subset on level {old.level + 1} lies in that on level "
            f"{old.level}, too little to measure; drop the coarse levels or use MLSIS"
        )
    elif burnt + run.settings.length / 2 < _steps_to_settle(run, overlap, _TOLERATED_BIAS):
        run.doubts.append(
            f"a burn-in of {burnt} steps is too short for the change to level {old.level + 1}, "
            "so the estimate is too low; lengthen burn_in or use MLSIS"
        )
