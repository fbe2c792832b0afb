"""The estimate itself: importance sampling in which few draws reach the finest level.

Every draw is solved on the first level of a cascade, which gives the chance c₀ that it fails on
the finest. It goes on to level k with a probability π_k > 0 that is high where the verdict is in
doubt and the weight w is large. With B_k = 1 if it went on,

    y = w · (c₀ + Σ_k B_k / π_k · (c_k − c_{k−1})),

and the last c is the finest level's own verdict. So E[y] is the failure probability on the
finest level whatever the coarse levels say, and the terms y are independent.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from ...arrays import Array
from ...sampling.gaussians import Mixture
from ..interface import Curve, Model, Samples
from .calibration import Calibration
from .tuning import TUNING


@dataclass(frozen=True)
class Draws:
    """Independent draws from a proposal, solved on one level."""

    points: Array
    weights: Array
    values: Array


@dataclass(frozen=True)
class Cascade:
    levels: tuple[Calibration, ...]
    """From the first level to the finest."""
    probability: float = 1.0
    """A rough estimate, as the scale of the weights."""
    spread: float = 1.0
    """The relative standard deviation of one term."""
    inclusion_scales: tuple[float, ...] = ()
    """For each level after the first, π per unit of relative weight and of doubt, at spread 1."""
    cov: float = 0.05

    def inclusion(self, link: int, weights: Array, values: Array) -> Array:
        """π of level `link` + 1, from the values on level `link`."""
        relative = weights / self.probability
        line = self.levels[link]
        best = self.inclusion_scales[link] / self.spread * relative * line.doubt(values)
        # Draws without doubt go on too, so often that one wrong verdict among those of usual
        # weight moves the estimate by half of the requested error.
        capped = np.minimum(relative, TUNING.heaviest_check)
        checked_weight = np.maximum(capped, relative * line.chance(values))
        check = min(2 * self.cov / max(self.spread**2, 1.0), 0.25) * checked_weight
        return np.clip(best + check, 1e-6, 1.0)


def plan(
    model: Model, lines: Sequence[Calibration], explored: Calibration, draws: Draws, cov: float
) -> Cascade:
    """The cascade of least work, among those over the calibrated levels `lines`.

    `draws`, solved on the level of `explored`, stand in for the draws to come. With the best
    inclusion probabilities, the root of the work is a sum over the links of a cascade, so the best
    cascade is a shortest path.
    """
    costs, finest = model.costs, Calibration(model.finest)
    margins = explored.predict(draws.values)
    probability = float(np.mean(draws.weights * explored.chance(draws.values)))
    relative = draws.weights / probability

    def spread(line: Calibration) -> float:
        chance = Calibration(0, noise=max(line.noise, explored.noise)).chance(margins)
        return TUNING.spread_margin * max(float(np.std(relative * chance)), TUNING.spreads[0])

    def gain(line: Calibration, finer: Calibration) -> float:
        """The share of a level's doubt that a finer level clears up."""
        return math.sqrt(max(1 - (finer.noise / line.noise) ** 2, 0.0))

    def link(line: Calibration, finer: Calibration) -> float:
        doubt = np.mean(relative * line.unshifted().doubt(margins))
        return float(doubt * gain(line, finer) + TUNING.link_overhead) * math.sqrt(
            costs[finer.level]
        )

    paths: list[tuple[float, tuple[Calibration, ...]]] = []
    for line in [*lines, finest]:
        ways = [(spread(line) * math.sqrt(costs[line.level]), (line,))] + [
            (length + link(path[-1], line), (*path, line))
            for length, path in paths
            if path[-1].noise > line.noise and costs[path[-1].level] < costs[line.level]
        ]
        paths.append(min(ways, key=lambda way: way[0]))
    path = paths[-1][1]
    # The last refinement shows the discretisation error best, and costs little on top.
    cheap = costs[lines[-1].level] <= TUNING.dearest_coarse
    if len(path) > 1 and path[-2].level < lines[-1].level and cheap:
        path = (*path[:-1], lines[-1], finest)
    inclusion_scales = tuple(
        max(gain(line, finer), TUNING.least_gain)
        * math.sqrt(costs[path[0].level] / costs[finer.level])
        for line, finer in pairwise(path)
    )
    return Cascade(path, probability, spread(path[0]), inclusion_scales, cov)


@dataclass(frozen=True)
class CascadeDraws:
    """The draws from one frozen proposal through one cascade."""

    proposal: Mixture
    cascade: Cascade
    cost_before: float
    """What the run had spent before the first of them."""
    weights: Array = field(default_factory=lambda: np.empty(0))
    values: Sequence[Array] = ()
    """Per level of the cascade (N,); infinite where the draw did not get there."""
    multipliers: Sequence[Array] = ()
    """Per level of the cascade, B / π (N,)."""
    points: Sequence[Array] = ()
    """The first of the draws."""

    def __len__(self) -> int:
        return len(self.weights)

    def price(self, model: Model) -> float:
        """The cost of one more draw, on the high side where it depends on chance."""
        several = len(self.cascade.levels) > 1
        if not len(self):
            return model.costs[self.cascade.levels[0].level] + 0.5 * several
        return (model.cost - self.cost_before) / len(self) * (1.2 if several else 1)

    def extended(self, model: Model, count: int, rng: np.random.Generator) -> "CascadeDraws":
        points = self.proposal.draw(count, model.dims[-1], rng)
        weights = np.exp(-self.proposal.log_ratio(points))
        uniform, inclusion = rng.random(count), np.ones(count)
        values: list[Array] = []
        multipliers: list[Array] = []
        for link, line in enumerate(self.cascade.levels):
            if link:
                own = self.cascade.inclusion(link - 1, weights, values[-1])
                inclusion = np.minimum(inclusion, own)
            rows = uniform < inclusion
            values.append(np.full(count, np.inf))
            values[-1][rows] = model.evaluate(line.level, points[rows])
            multipliers.append(rows / inclusion)
        if len(self):
            values = [np.concatenate(pair) for pair in zip(self.values, values, strict=True)]
            multipliers = [
                np.concatenate(pair) for pair in zip(self.multipliers, multipliers, strict=True)
            ]
        room = sum(kept.size for kept in self.points) < TUNING.kept_numbers
        draws = replace(
            self,
            weights=np.concatenate([self.weights, weights]),
            values=values,
            multipliers=multipliers,
            points=(*self.points, points) if room else self.points,
        )
        # π may follow earlier draws: each term still has the right mean, given those before it.
        mean, cov = moments(draws.terms(top=0))
        if not mean or len(draws) < TUNING.fewest_draws:
            return draws
        spread = float(np.clip(cov * math.sqrt(len(draws)), *TUNING.spreads))
        return replace(draws, cascade=replace(self.cascade, spread=spread))

    def terms(self, threshold: float = 0.0, top: int = -1) -> Array:
        """The terms y (N,) for g ≤ threshold on level `top` of the cascade."""
        *below, line = self.cascade.levels[: top + 1 or None]
        bound = line.offset + line.slope * threshold
        verdicts = [level.chance(g, bound) for level, g in zip(below, self.values, strict=False)]
        verdicts.append((self.values[top] <= threshold).astype(float))
        changes = np.diff(verdicts, axis=0, prepend=0.0)
        return self.weights * (changes * self.multipliers[: len(verdicts)]).sum(axis=0)

    def finest(self) -> Draws:
        """The kept draws on the finest level, each weighted for those that stopped before it."""
        points = np.concatenate(self.points)
        rows = np.flatnonzero(self.multipliers[-1][: len(points)])
        return Draws(
            points[rows], (self.weights * self.multipliers[-1])[rows], self.values[-1][rows]
        )

    def predicted(self) -> Draws:
        """The kept draws, with g as the finest level that each reached predicts it."""
        points = np.concatenate(self.points)
        best = np.full(len(self), np.inf)
        for line, values, multipliers in zip(
            self.cascade.levels, self.values, self.multipliers, strict=True
        ):
            best = np.where(multipliers > 0, line.predict(values), best)
        return Draws(points, self.weights[: len(points)], best[: len(points)])

    def by_level(self) -> Curve:
        levels = [line.level for line in self.cascade.levels]
        return curve_of(
            np.array(levels, float), [self.terms(top=k) for k in range(len(levels))], 0.5
        )

    def by_threshold(self) -> Curve:
        seen = self.values[-1][np.isfinite(self.values[-1])]
        quantiles = np.quantile(seen, np.linspace(0.03, 0.97, 24)) if len(seen) else seen
        thresholds = np.unique([*quantiles, 0.0])
        curve = curve_of(thresholds, [self.terms(t) for t in thresholds], 0.25)
        centre = min(moments(self.terms())[0], 1.0)
        # The corrections' noise must not make the curve fall, or pass the estimate on either side.
        sides = np.where(curve.at < 0, np.minimum(curve.probability, centre), curve.probability)
        rising = np.maximum.accumulate(sides)
        # Far above the threshold, the draws no longer cover the event.
        kept = rising <= 30 * centre
        return Curve(curve.at[kept], rising[kept], curve.cov[kept])


def as_samples(draws: Draws, probability: float) -> Samples | None:
    """The draws, with their weights scaled so that the failures' sum to `probability`."""
    total = draws.weights[draws.values <= 0].sum()
    if not (total > 0 and probability > 0):
        return None
    return Samples(draws.points, draws.values, draws.weights * (probability / total))


def moments(terms: Array) -> tuple[float, float]:
    """The mean of independent terms, and its coefficient of variation."""
    mean = float(terms.mean())
    if not mean > 0:
        return 0.0, math.inf
    return mean, float(np.std(terms / mean, ddof=1)) / math.sqrt(len(terms))


def curve_of(at: Array, terms: list[Array], worst_cov: float) -> Curve:
    """The means of rows of terms, but for those that are too uncertain."""
    means, covs = np.array([moments(row) for row in terms]).T
    kept = covs <= worst_cov
    return Curve(at[kept], np.minimum(means[kept], 1.0), covs[kept])
