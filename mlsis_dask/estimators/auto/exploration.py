"""What exploration has learnt on one level, and the proposal that follows from it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ...arrays import Array
from ...sampling.gaussians import Proposal
from ...sampling.modes import FailureSamples, Mode, find_modes, proposal
from ..interface import Model, Report, Step
from ..scouts import in_waves
from .calibration import Calibration
from .cascade import Draws
from .tuning import TUNING


@dataclass(frozen=True)
class Context:
    """What all phases of one run share."""

    model: Model
    rng: np.random.Generator
    report: Report
    cov: float
    scouts: int
    surrogate: bool = False
    batch: int = 8

    def in_batches(self, count: float) -> int:
        """The fewest whole batches that nearly reach `count`."""
        return self.batch * max(1, math.ceil(count / self.batch - 0.4))


@dataclass(frozen=True)
class ChainSamples:
    """Failure points from Markov chains, together worth `effective` independent samples."""

    points: Array
    values: Array
    effective: float
    typical: bool
    """Whether they follow the law of all failures, or only that of one mode."""


@dataclass(frozen=True)
class ProposalFit:
    """The failure domain as far as it is known."""

    proposal: Proposal
    probability: float
    modes: tuple[Mode, ...] = ()
    """Empty where the proposal was not fitted to samples."""
    variance: float = math.inf
    """The relative variance of one draw in the last round, before the proposal was refitted."""

    crude: bool = False
    """Whether the proposal is the inputs' own law."""

    @property
    def beta(self) -> float:
        """How far from the origin a mode lies that would matter."""
        # The mean of a mode's failures lies about 0.3 beyond its most likely point.
        distances = [np.linalg.norm(mode.close.mean) - 0.3 for mode in self.modes]
        masses = [mode.samples.mass for mode in self.modes]
        usual = np.average(distances, weights=masses) if self.modes else 0.0
        return float(np.clip(max(-ndtri(min(self.probability, 0.5)), usual), 1.0, 15.0))

    @property
    def outside_weight(self) -> float:
        """An importance weight that marks a point as outside every mode, not just in one's tail."""
        return max(self.probability**0.4, 30 * self.probability)


@dataclass(frozen=True)
class Exploration:
    calibration: Calibration
    """Names the level, and turns its values into predictions of the finest level's."""
    solved: tuple[tuple[Array, Array], ...] = ()
    """Points with their values, for the regressions that give the modes' directions."""
    draws: tuple[Draws, ...] = ()
    chains: tuple[ChainSamples, ...] = ()
    latest_fit: ProposalFit | None = None
    subset_estimate: float = 0.0
    """The rough estimate from subset simulation, if that was needed."""
    widening: float = 1.0
    """Scales how far scouts go. It is lowered where nearly all of them would fail."""

    @property
    def level(self) -> int:
        return self.calibration.level

    @property
    def fit(self) -> ProposalFit:
        assert self.latest_fit is not None, "failure has not been reached yet"
        return self.latest_fit

    def with_draws(self, draws: Draws) -> "Exploration":
        solved = (*self.solved, (draws.points, draws.values))
        return replace(self, solved=solved, draws=(*self.draws, draws))

    def refitted(self, probability: float, variance: float = math.inf) -> "Exploration | None":
        """With a proposal fitted to all failures so far; None if there are none."""
        samples = self._failures()
        if samples is None:
            return None
        modes = find_modes(samples, self.latest_fit.modes if self.latest_fit else ())
        fit = ProposalFit(proposal(modes), probability, tuple(modes), variance)
        return replace(self, latest_fit=fit)

    def updated(self) -> "Exploration":
        return self.refitted(self.fit.probability) or self

    def rare_weight(self, fit: ProposalFit, chains: tuple[ChainSamples, ...]) -> float:
        """An importance weight that a material share of the chains' failure points reach."""
        found = [0.0]
        for samples in chains:
            weights = np.exp(-fit.proposal.log_ratio(samples.points))
            weights *= self.calibration.chance(samples.values)
            # Chains that were walked back are still in their mode's tail, so the heaviest of them
            # count only if they lie outside every mode.
            usual, high = np.quantile(weights, [0.7, 0.96])
            found.append(float(high if samples.typical or high > fit.outside_weight else usual))
        return max(found)

    def _failures(self) -> FailureSamples | None:
        parts = []
        for draws in self.draws:
            weights = draws.weights * self.calibration.cautious().chance(draws.values)
            if weights.any():
                # Cutting the largest weights trades a little bias in the fit for much less noise.
                weights = np.minimum(weights / weights.mean(), np.sqrt(len(weights)))
                parts.append((draws.points, weights * weights.sum() / (weights @ weights), 1.0))
        drawn = sum(weights.sum() for _, weights, _ in parts)
        for chains in self.chains:
            weights = self.calibration.chance(chains.values)
            if weights.sum() > 1:
                # Chain samples keep their share of every refit, so that a mode which the draws
                # miss stays in the proposal.
                mass = chains.effective * max(1, drawn / TUNING.chains_per_draws)
                redundancy = weights.sum() / chains.effective
                parts.append((chains.points, weights * mass / weights.sum(), redundancy))
        if not parts:
            return None
        points = np.concatenate([points for points, _, _ in parts])
        weights = np.concatenate([weights for _, weights, _ in parts])
        redundancy = np.concatenate([np.full(len(w), max(r, 1.0)) for _, w, r in parts])
        # Light samples cost the fit time and tell it little, so one stands in for several.
        light = 0.25 * (weights @ weights) / weights.sum()
        ticks = np.floor(np.cumsum(np.minimum(weights / light, 1.0) * (weights < light)))
        kept = (weights >= light) | (np.diff(ticks, prepend=0) > 0) | (redundancy > 1)
        weights = np.where(redundancy > 1, weights, np.maximum(weights, light))
        kept &= weights > 1e-3 * light
        solved, values = (np.concatenate(column) for column in zip(*self.solved, strict=True))
        # The latest solves lie nearest to the limit state, and a regression needs no more.
        recent = slice(-max(4000, 4 * points.shape[1]), None)
        samples = points[kept], weights[kept], redundancy[kept]
        return FailureSamples(*samples, solved[recent], values[recent])


def first_round(model: Model, level: int) -> int:
    """The draws in a first round: more where they are nearly free."""
    return in_waves(np.clip(TUNING.round_cost / model.costs[level], *TUNING.round_draws))


def draw_round(
    context: Context, calibration: Calibration, density: Proposal, count: int
) -> tuple[Draws, float, float]:
    """Solved draws, their estimate, and the relative variance of one of them."""
    level = calibration.level
    points = density.draw(count, context.model.dims[level], context.rng)
    values = context.model.evaluate(level, points)
    draws = Draws(points, np.exp(-density.log_ratio(points)), values)
    terms = draws.weights * calibration.chance(values)
    mean = float(terms.mean())
    variance = float(np.var(terms / mean)) if mean > 0 else math.inf
    report_progress(context, calibration, mean, math.sqrt(variance / count))
    return draws, mean, variance


def report_progress(
    context: Context, calibration: Calibration, probability: float, cov: float = math.nan
) -> None:
    """A shifted level's estimate is neither its own nor yet the finest's, so it is not shown."""
    step = Step("explore", calibration.level, threshold=0.0)
    context.report(step if calibration.offset else replace(step, probability=probability, cov=cov))
