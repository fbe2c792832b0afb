"""Multilevel sequential importance sampling (Wagner, Latz, Papaioannou and Ullmann).

The indicator of failure is smoothed to Φ(−g/σ). *Tempering* lowers σ, and *bridging* passes from
one level to the next at fixed σ. Each step goes as far as keeps its weights' coefficient of
variation at a target, and the product of the steps' mean weights is the failure probability.
`temper`, `bridge` and `mlsis` are the paper's Algorithms 1, 2 and 3.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from .. import checks
from ..arrays import Array
from ..errors import InputError
from ..sampling.kernels import ConditionalSampler, IndependentSampler, Kernel
from ..sampling.resampling import SCHEMES
from ..sampling.targets import Smoothed, log_smooth_indicator
from ..sampling.weights import step_size, weight_cov
from .chain_settings import check_chains, check_kernel, check_size
from .crossings import Crossing, check_crossings
from .first_level import first_level
from .forecasts import Forecast, sequential_forecast
from .interface import Estimate, Method, Model, Report, Step
from .missed_modes import DEFAULT_SCOUTS, MOST_SCOUTS
from .sequential import ChainSettings, Population, Run, Stalled, settle

Tempered = Population[Smoothed]


@dataclass(frozen=True)
class _TemperingSettings(Method):
    samples: int = 1000
    weight_cov: float = 0.5
    kernel: str = "vmfn"
    _: KW_ONLY
    seed_fraction: float = 0.1
    burn_in: int = 0
    components: int = 1
    resampling: str = "multinomial"
    scouts: int = DEFAULT_SCOUTS

    def __post_init__(self) -> None:
        samples, share = check_chains(self.samples, self.seed_fraction)
        kernel, components = check_kernel(self.kernel, self.components, round(samples * share))
        settle(
            self,
            samples=samples,
            weight_cov=checks.number("weight_cov", self.weight_cov, 1e-3, math.sqrt(samples - 1)),
            kernel=kernel,
            seed_fraction=share,
            burn_in=checks.whole("burn_in", self.burn_in, 0, checks.MAX_SAMPLES),
            components=components,
            resampling=checks.choice("resampling", self.resampling, SCHEMES),
            scouts=checks.whole("scouts", self.scouts, 0, MOST_SCOUTS),
        )

    def forecasts(self, dim: int, costs: Sequence[float]) -> Sequence[Forecast]:
        # A linear g took 4 / weight_cov steps to reach 1e-2, and 9 / weight_cov to reach 1e-6.
        step = (1 + self.burn_in * self.seed_fraction) / self.weight_cov
        used = costs if self.uses_coarse_levels else costs[-1:]
        return [sequential_forecast(self.samples, (1 + 4 * step, 1 + 9 * step), self.scouts, used)]

    def _start(self, model: Model, rng: np.random.Generator, report: Report) -> Run:
        length = round(1 / self.seed_fraction)
        # Many times the steps of a sound run, whose number grows as weight_cov falls.
        steps = math.ceil((200 + 20 * model.finest) / min(self.weight_cov, 1))
        kernel: Kernel = ConditionalSampler()
        if self.kernel == "vmfn":
            check_size(self.samples // length * (length + self.burn_in), model)
            kernel = IndependentSampler(self.components)
        return Run(
            ChainSettings(self.samples, length, steps, self.resampling), kernel, model, rng, report
        )


@dataclass(frozen=True)
class SIS(_TemperingSettings):
    """Sequential importance sampling, which is `MLSIS` on the finest level alone.

    Args:
        samples, weight_cov, kernel, seed_fraction, burn_in, components, resampling, scouts: As for
            `MLSIS`.
    """

    uses_coarse_levels = False

    def run(self, model: Model, rng: np.random.Generator, report: Report) -> Estimate:
        run = self._start(model, rng, report)
        # One level is never probed, so any probe size will do.
        method = MLSIS(**vars(self), probe_fraction=1)
        return run.complete(lambda: mlsis(run, method, model.finest), self.scouts)


@dataclass(frozen=True, kw_only=True)
class MLSIS(_TemperingSettings):
    """Multilevel sequential importance sampling.

    Args:
        samples: Particles per step, N.
        weight_cov: The coefficient of variation of each step's weights, δ_target.
        kernel: "vmfn" for independent proposals, or "acs" for adaptive conditional sampling.
        seed_fraction: The share of the particles that start chains, c. N·c and 1/c must be whole.
        burn_in: States dropped from the start of each chain, N_b.
        components: Densities in the vMFN mixture, K. Use one for each failure mode.
        resampling: "multinomial", "stratified" or "systematic".
        scouts: Widely spread points that look for missed failure modes after the run. They can
            add a warning and never change the estimate. 0 is the paper's method alone.
        probe_fraction: The share of the particles that are tried on the next level, N_s / N.
        level_tolerance: If given, stop at the first level whose next changes the probe's weights
            by less than this. It must be below `weight_cov`, and should be far below.
    """

    probe_fraction: float = 0.1
    level_tolerance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        share = checks.number("probe_fraction", self.probe_fraction, above=0)
        if share > 1:
            raise InputError(f"probe_fraction must be at most 1, not {share:g}")
        settle(self, probe_fraction=share)
        if self._probe_size < 2:
            raise InputError(
                f"probe_fraction × samples is {share * self.samples:g}, but the probe needs at "
                "least 2 particles"
            )
        if self.level_tolerance is not None:
            bound = checks.number("level_tolerance", self.level_tolerance, 0, self.weight_cov)
            settle(self, level_tolerance=bound)

    @property
    def _probe_size(self) -> int:
        return math.ceil(self.probe_fraction * self.samples - 1e-9)

    def run(self, model: Model, rng: np.random.Generator, report: Report) -> Estimate:
        run = self._start(model, rng, report)
        # A level tolerance is there to spare the finest levels, which `first_level` would solve.
        look = self.level_tolerance is None
        return run.complete(lambda: mlsis(run, self, first_level(run) if look else 0), self.scouts)


def temper(run: Run, method: MLSIS, old: Tempered) -> Tempered:
    """Algorithm 1: one step to a lower σ."""
    target = replace(old.target, sigma=_next_sigma(old, method.weight_cov))
    values = old.particles.values
    log_weights = target.log_likelihood(values) - old.target.log_likelihood(values)
    weights = run.weigh(old.particles, log_weights)
    run.diagnostics.note_tempering(log_weights)
    seeds = run.resample(old.particles, weights, target)
    new, acceptance = run.move(seeds, target, method.burn_in)
    step = Step("temper", target.level, target.sigma, acceptance=acceptance)
    run.observe(new, replace(step, weight_cov=weight_cov(log_weights)))
    return new


def bridge(run: Run, method: MLSIS, old: Tempered) -> tuple[Tempered, Crossing]:
    """Algorithm 2: as many steps in β as it takes to reach the next level."""
    target = replace(old.target, level=old.target.level + 1, beta=0.0)
    particles = old.particles.widen(run.model.dims[target.level], run.rng)
    particles = run.fill(particles, [target.level])
    while target.beta < 1:
        log_ratio = target.log_ratio(particles.values)
        beta = _next_beta(log_ratio, target.beta, method.weight_cov)
        log_weights = (beta - target.beta) * log_ratio
        weights = run.weigh(particles, log_weights)
        target = replace(target, beta=beta)
        seeds = run.resample(particles, weights, target)
        new, acceptance = run.move(seeds, target, method.burn_in)
        step = Step("bridge", target.level, target.sigma, beta, acceptance=acceptance)
        run.observe(new, replace(step, weight_cov=weight_cov(log_weights)))
        particles = new.particles
    return new, Crossing.keep(particles, method._probe_size, target, log_ratio.max())


def mlsis(run: Run, method: MLSIS, level: int) -> None:
    """Algorithm 3: temper on the cheapest level that still agrees with the next."""
    now = temper(run, method, run.start(Smoothed(level)))
    bridging, crossings = False, []
    while not (tempered := _tempered(run, method, now)) or now.target.level < run.model.finest:
        if tempered:
            now, bridging = _next_level_matters(run, method, now)
            if not bridging:
                break
        elif now.target.level == run.model.finest or bridging:
            bridging = False
        else:
            now, bridging = _next_level_disagrees(run, method, now)
        if bridging:
            now, crossing = bridge(run, method, now)
            crossings.append(crossing)
        else:
            now = temper(run, method, now)
    check_crossings(run, crossings)


def _next_level_disagrees(run: Run, method: MLSIS, now: Tempered) -> tuple[Tempered, bool]:
    probed, log_ratio = _probe(run, method, now)
    disagrees = weight_cov(log_ratio) >= method.weight_cov
    # New coordinates are of no use to tempering, and would only blur the proposal.
    widened = probed.particles.points.shape != now.particles.points.shape
    return now if widened and not disagrees else probed, disagrees


def _next_level_matters(run: Run, method: MLSIS, now: Tempered) -> tuple[Tempered, bool]:
    """The adaptive choice of the finest level."""
    if method.level_tolerance is None:
        return now, True
    probed, log_ratio = _probe(run, method, now)
    # Measured from 1 and not from their mean, so that a level that is off by a factor is noticed.
    if math.sqrt(np.mean(np.expm1(np.minimum(log_ratio, 100)) ** 2)) >= method.level_tolerance:
        return probed, True
    level = now.target.level
    run.warnings.append(
        f"The estimate is for level {level}, since level {level + 1} agreed with it to within "
        f"level_tolerance. The finest level is {run.model.finest}."
    )
    return now, False


def _probe(run: Run, method: MLSIS, now: Tempered) -> tuple[Tempered, Array]:
    """Try N_s particles on the next level: the population with those values, and their weights."""
    target = replace(now.target, level=now.target.level + 1)
    rows = run.rng.choice(method.samples, method._probe_size, replace=False)
    particles = now.particles.widen(run.model.dims[target.level], run.rng)
    particles = run.fill(particles, [target.level], rows)
    log_ratio = target.log_ratio(particles.values[rows])
    run.report(Step("probe", target.level, target.sigma, weight_cov=weight_cov(log_ratio)))
    return Population(particles, now.target), log_ratio


def _next_sigma(now: Tempered, target_cov: float) -> float:
    # Infinite values keep one weight whatever σ is, so they cannot guide the choice.
    values, sigma = now.values[np.isfinite(now.values)], now.target.sigma
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        return 1.0 if sigma == math.inf else sigma / 2
    scale = float(np.median(sizes)) if sigma == math.inf else sigma
    before = log_smooth_indicator(values, sigma)

    def after(step: float) -> float:
        return max(scale / (scale / sigma + step), 1e-300)

    def log_weights(step: float) -> Array:
        return log_smooth_indicator(values, after(step)) - before

    # Beyond this, Φ(−g/σ) is an indicator at every particle, and a lower σ changes nothing.
    largest = min(max(10 * scale / float(sizes.min()), 1.0), 1e300)
    step = step_size(log_weights, target_cov, 0.5, largest)
    if step == largest and sigma == math.inf:
        # Every σ meets the target. A large one keeps the particles spread for later levels.
        step = 1.0
    return after(step)


def _next_beta(log_ratio: Array, beta: float, target_cov: float) -> float:
    finite = log_ratio[np.isfinite(log_ratio)]
    if not len(finite):
        return 1.0
    step = step_size(lambda step: step * finite, target_cov, 1 - beta, 1 - beta)
    return 1.0 if step == 1 - beta else min(max(beta + step, math.nextafter(beta, 1)), 1.0)


def _tempered(run: Run, method: MLSIS, now: Tempered) -> bool:
    """Whether tempering is over on this level. On the finest, being stuck ends the run."""
    # Φ(−g/σ) tends to 1/2 where g = 0, so that is the best that tempering can reach there.
    log_weights = now.log_weights() - math.log(2) * (now.values == 0)
    if weight_cov(log_weights) <= method.weight_cov:
        return True
    try:
        run.require_progress(now.values)
    except Stalled:
        if now.target.level == run.model.finest:
            raise
        return True
    return False
