"""What exploration has learnt on one level, and the proposal that follows from it."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import Array
from ...sampling.gaussians import Mixture
from ...sampling.modes import Cloud, Mode, find_modes
from ..interface import Model, Report, Step
from ..scouts import in_waves
from .calibration import Calibration


@dataclass(frozen=True)
class Draws:
    """Independent draws from a proposal, solved on one level."""

    points: Array
    weights: Array
    values: Array


@dataclass(frozen=True)
class Finds:
    """Failure points from Markov chains, worth `worth` independent samples together."""

    points: Array
    values: Array
    worth: float
    typical: bool
    """Whether they follow the law of the failures, or are just some failures."""


@dataclass
class Guide:
    model: Model
    rng: np.random.Generator
    report: Report
    calibration: Calibration
    solved: list[tuple[Array, Array]] = field(default_factory=list)
    draws: list[Draws] = field(default_factory=list)
    finds: list[Finds] = field(default_factory=list)
    climbed: float = 0.0
    """The rough estimate from subset simulation, if that was needed."""
    boldness: float = 1.0
    """Scales how far scouts go. It is lowered where nearly all of them would fail."""
    _modes: list[Mode] = field(default_factory=list)

    @property
    def level(self) -> int:
        return self.calibration.level

    @property
    def dim(self) -> int:
        return self.model.dims[self.level]

    @property
    def round(self) -> int:
        """The draws in a first round: more where they are nearly free."""
        return in_waves(np.clip(32 / self.model.costs[self.level], 256, 2048))

    def solve(self, points: Array) -> Array:
        """Values on this level, kept for the regressions."""
        values = self.model.evaluate(self.level, points)
        self.solved.append((points, values))
        return values

    def sample(self, proposal: Mixture, count: int) -> tuple[float, float]:
        """Draw a round. Gives its estimate, and the relative variance of one draw."""
        points = proposal.draw(count, self.dim, self.rng)
        draws = Draws(points, np.exp(-proposal.log_ratio(points)), self.solve(points))
        self.draws.append(draws)
        terms = draws.weights * self.calibration.chance(draws.values)
        mean = float(terms.mean())
        variance = float(np.var(terms / mean)) if mean > 0 else np.inf
        step = Step("explore", self.level, threshold=0.0, probability=mean)
        self.report(replace(step, cov=float(np.sqrt(variance / count))))
        return mean, variance

    def modes(self) -> list[Mode]:
        """The failure modes that all points so far show; empty if none of them fails."""
        parts = []
        for draws in self.draws:
            weights = draws.weights * self.calibration.wary().chance(draws.values)
            if weights.any():
                # Cutting the largest weights trades a little bias in the fit for much less noise.
                weights = np.minimum(weights / weights.mean(), np.sqrt(len(weights)))
                parts.append((draws.points, weights * weights.sum() / (weights @ weights), 1.0))
        drawn = sum(weights.sum() for _, weights, _ in parts)
        for finds in self.finds:
            weights = self.calibration.chance(finds.values)
            if weights.sum() > 1:
                # Chains keep a say for good, so that a mode which the draws miss is not forgotten.
                say = finds.worth * max(1, drawn / 150)
                parts.append(
                    (finds.points, weights * say / weights.sum(), weights.sum() / finds.worth)
                )
        if not parts:
            return []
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
        recent = slice(-max(4000, 4 * self.dim), None)
        samples = points[kept], weights[kept], redundancy[kept]
        self._modes = find_modes(Cloud(*samples, solved[recent], values[recent]), self._modes)
        return self._modes
