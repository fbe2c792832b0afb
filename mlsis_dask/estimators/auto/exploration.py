"""What exploration has learnt on one level, and the proposal that follows from it."""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.special import ndtri

from ...arrays import Array
from ...sampling.gaussians import Proposal
from ...sampling.modes import FailureSamples, Mode, find_modes, proposal
from ..interface import Model, Step
from ..scouts import in_waves
from .context import Context
from .predictors import Mesh
from .tuning import TUNING

T = TypeVar("T", "Round", "ChainSamples")


@dataclass(frozen=True)
class Round:
    """Independent draws from a proposal, solved on one level."""

    points: Array
    weights: Array
    values: Array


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
    incomplete: bool = False
    """Whether scouts were still finding new modes when they were called off."""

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
    mesh: Mesh
    """Names the level, and turns its values into predictions of the finest level's."""
    solved: tuple[tuple[Array, Array], ...] = ()
    """Points with their values, for the regressions that give the modes' directions."""
    draws: tuple[Round, ...] = ()
    chains: tuple[ChainSamples, ...] = ()
    latest_fit: ProposalFit | None = None
    subset_estimate: float = 0.0
    """The rough estimate from subset simulation, if that was needed."""

    @property
    def level(self) -> int:
        return self.mesh.level

    @property
    def fit(self) -> ProposalFit:
        assert self.latest_fit is not None, "failure has not been reached yet"
        return self.latest_fit

    def with_draws(self, draws: Round) -> "Exploration":
        solved, rounds = (*self.solved, (draws.points, draws.values)), (*self.draws, draws)
        while sum(later.points.size for later in rounds[1:]) > TUNING.wave_numbers / 2:
            solved, rounds = solved[1:], rounds[1:]
        return replace(self, solved=solved, draws=rounds)

    def moved_to(self, mesh: Mesh, dim: int, rng: np.random.Generator) -> "Exploration":
        """The same knowledge on a finer level with `dim` inputs, as the two lines predict it."""

        def moved(points: Array, values: Array) -> tuple[Array, Array]:
            unread = rng.standard_normal((len(points), dim - points.shape[1]))
            return np.hstack([points, unread]), (
                self.mesh.margin(values) - mesh.offset
            ) / mesh.slope

        def carried(part: T) -> T:
            points, values = moved(part.points, part.values)
            return replace(part, points=points, values=values)

        draws, chains = tuple(map(carried, self.draws)), tuple(map(carried, self.chains))
        solved = tuple((own.points, own.values) for own in draws)
        # The modes have the old level's inputs, so the next fit cannot start from them.
        return Exploration(mesh, solved, draws, chains, replace(self.fit, modes=()))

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

    def rare_weight(self, fit: ProposalFit, *, latest: bool = False) -> float:
        """An importance weight that a material share of the chains' failure points reach."""
        found = [0.0]
        for samples in self.chains[-1:] if latest else self.chains:
            unread = max(fit.proposal.dim - samples.points.shape[1], 0)
            points = np.pad(samples.points, [(0, 0), (0, unread)])
            weights = np.exp(np.minimum(-fit.proposal.log_ratio(points), 100.0))
            weights *= self.mesh.chance(samples.values)
            # Chains that were walked back are still in their mode's tail, so the heaviest of them
            # count only if they lie outside every mode.
            usual, high = np.quantile(weights, [0.7, 0.96])
            found.append(float(high if samples.typical or high > fit.outside_weight else usual))
        return max(found)

    def _failures(self) -> FailureSamples | None:
        parts = []
        for draws in self.draws:
            weights = draws.weights * self.mesh.cautious().chance(draws.values)
            if weights.any():
                # Cutting the largest weights trades a little bias in the fit for much less noise.
                weights = np.minimum(weights / weights.mean(), np.sqrt(len(weights)))
                parts.append((draws.points, weights * weights.sum() / (weights @ weights), 1.0))
        drawn = sum(weights.sum() for _, weights, _ in parts)
        for chains in self.chains:
            weights = self.mesh.chance(chains.values)
            if weights.sum() > 1:
                # Chain samples keep their share of every refit, so that a mode which the draws
                # miss stays in the proposal. The share is that which they have beside 150 draws.
                mass = chains.effective * max(1, drawn / 150)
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
    """The draws in a first round: enough to fit a mode to, and more where they are nearly free."""
    return in_waves(np.clip(32 / model.costs[level], 256, 2048))


def draw_round(
    context: Context, mesh: Mesh, density: Proposal, count: int
) -> tuple[Round, float, float]:
    """Solved draws, their estimate, and the relative variance of one of them."""
    level = mesh.level
    points = density.draw(count, context.model.dims[level], context.rng)
    values = context.model.evaluate(level, points)
    draws = Round(points, np.exp(-density.log_ratio(points)), values)
    terms = draws.weights * mesh.chance(values)
    mean = float(terms.mean())
    variance = float(np.var(terms / mean)) if mean > 0 else math.inf
    report_progress(context, mesh, mean, math.sqrt(variance / count))
    return draws, mean, variance


def report_progress(
    context: Context, mesh: Mesh, probability: float, cov: float = math.nan
) -> None:
    """A shifted level's estimate is neither its own nor yet the finest's, so it is not shown."""
    step = Step("explore", mesh.level, threshold=0.0)
    context.report(step if mesh.offset else replace(step, probability=probability, cov=cov))
