"""The estimate itself: importance sampling in which few draws reach the finest level.

Every draw meets the first level of a cascade, a learned model or a coarse mesh, which gives the
chance c₀ that it fails on the finest. It goes on to level k with a probability π_k > 0 that is
high where the verdict is in doubt and the weight w is large. With B_k = 1 if it went on,

    y = w · (c₀ + Σ_k B_k / π_k · (c_k − c_{k−1})),

and the last c is the finest level's own verdict. So E[y] is the failure probability on the
finest level whatever the other levels say, and the terms y are independent.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ...arrays import Array
from ...sampling.gaussians import Proposal
from ..draws import Draws
from ..interface import Curve, Model
from .calibration import chance_below, doubt
from .tuning import TUNING


class CascadeLevel(Protocol):
    @property
    def level(self) -> int | None:
        """The mesh on which draws are solved, or None for a learned level."""

    @property
    def offset(self) -> float:
        """The finest level's g where this level's is 0."""

    @property
    def caution(self) -> float:
        """The factor on its noise where that decides which draws go on."""

    def forecast(self, points: Array, values: Array) -> tuple[Array, Array]:
        """The finest level's g (N,) and its standard deviation, from the values on this level."""


@dataclass(frozen=True)
class Cascade:
    levels: tuple[CascadeLevel, ...]
    """From the first level to the finest."""
    probability: float = 1.0
    """A rough estimate, as the scale of the weights."""
    doubt_rates: tuple[float, ...] = ()
    """For each level after the first, π per unit of relative weight and of doubt."""
    check_rates: tuple[float, ...] = ()
    """Likewise, π of a draw of usual weight whose verdict is in no doubt."""
    spread: float = 1.0
    """The relative standard deviation of one term."""

    def inclusion(self, link: int, weights: Array, mean: Array, noise: Array) -> Array:
        """π of level `link` + 1, from the forecast of level `link`."""
        relative = weights / self.probability
        best = self.doubt_rates[link] * relative * doubt(mean, self.levels[link].caution * noise)
        return np.clip(
            best
            + self.check_rates[link] * checked_weights(self.levels[link], relative, mean, noise),
            1e-6,
            1.0,
        )


def checked_weights(level: CascadeLevel, relative: Array, mean: Array, noise: Array) -> Array:
    """What is at stake in each draw if its verdict is wrong though it seems in no doubt."""
    heaviest: Array | float = TUNING.heaviest_check
    if level.level is None:
        # A learned model's errors have heavy tails: at a kink or a jump it can be wrong by many
        # times its claimed uncertainty, and so lack a whole failure mode.
        nearness = TUNING.tail_width * noise / np.maximum(abs(mean), TUNING.tail_width * noise)
        heaviest += TUNING.heaviest_tail_check * nearness**3
    return np.maximum(np.minimum(relative, heaviest), relative * chance_below(mean, noise))


@dataclass(frozen=True)
class CascadeDraws:
    """The draws from one frozen proposal through one cascade."""

    proposal: Proposal
    cascade: Cascade
    weights: Array
    """(N,)"""
    table: Array
    """(4, levels, N): the value, the forecast, its noise, and B / π. The first two are infinite
    where the draw did not get to the level."""
    points: Sequence[Array] = ()
    """The first of the draws."""
    cut_short: bool = False
    """Whether the budget ended within the last wave."""
    latest: tuple[Array, Array] = (np.empty((0, 0)), np.empty((0, 0)))
    """The last wave's draws that went beyond the first level, and their values (levels − 1, N) on
    the further ones, NaN where they did not get there."""

    @classmethod
    def none(cls, proposal: Proposal, cascade: Cascade) -> "CascadeDraws":
        return cls(proposal, cascade, np.empty(0), np.empty((4, len(cascade.levels), 0)))

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def multipliers(self) -> Array:
        return self.table[3]

    @property
    def checks(self) -> int:
        """The draws that were solved on the finest level."""
        return int(np.count_nonzero(self.multipliers[-1]))

    def wrong_verdicts(self) -> tuple[int, int]:
        """How many of the `checks` the first level's forecast got wrong, and their number."""
        means = self.table[1][:, self.multipliers[-1] > 0]
        return int(np.count_nonzero((means[0] <= 0) != (means[-1] <= 0))), self.checks

    def cost(self, model: Model) -> float:
        solves = zip(self.cascade.levels, np.count_nonzero(self.multipliers, axis=1), strict=True)
        return math.fsum(n * model.costs[c.level] for c, n in solves if c.level is not None)

    def price(self, model: Model) -> float:
        """The cost of one more draw, on the high side where it depends on chance."""
        first, several = self.cascade.levels[0].level, len(self.cascade.levels) > 1
        if not len(self):
            return (0.0 if first is None else model.costs[first]) + 0.5 * several
        return self.cost(model) / len(self) * (1.2 if several else 1)

    def extended(
        self, model: Model, count: int, rng: np.random.Generator, multiple: int = 1
    ) -> "CascadeDraws":
        """With a wave of up to `count` more draws, or as many of its first as the budget allows.

        Behind a learned level, the wave ends where its solves are a multiple of `multiple`.
        """
        points = self.proposal.draw(count, model.dims[-1], rng)
        weights, uniform = np.exp(-self.proposal.log_ratio(points)), rng.random(count)
        parts, done, short = [self.table], 0, False
        while done < count and not short:
            # Parts that the budget seems to allow keep a cheap level from using all of it up.
            whole = self.cascade.levels[0].level is None
            size = count if whole else max(int(min(model.remaining / self.price(model), count)), 16)
            rows = slice(done, done + size)
            part, short = self._solved(model, points[rows], weights[rows], uniform[rows], multiple)
            parts.append(part)
            done += part.shape[2]
            count = done if whole else count
        room = sum(kept.size for kept in self.points) < TUNING.kept_numbers
        table = np.concatenate(parts, axis=2)
        values, _, _, multipliers = table[:, 1:, len(self) :]
        further = multipliers.any(axis=0)
        return replace(
            self,
            weights=np.concatenate([self.weights, weights[:done]]),
            table=table,
            latest=(points[:done][further], np.where(multipliers, values, np.nan)[:, further]),
            points=(*self.points, points[:done]) if room else self.points,
            cut_short=short,
        )

    def _solved(
        self, model: Model, points: Array, weights: Array, uniform: Array, multiple: int
    ) -> tuple[Array, bool]:
        """The table of the leading draws that the budget allows, and whether it left some out."""
        levels, count, short = self.cascade.levels, len(points), False
        table = np.zeros((4, len(levels), count))
        table[:2] = np.inf
        inclusion = np.ones(count)
        for link, level in enumerate(levels):
            if link:
                own = self.cascade.inclusion(link - 1, weights, *table[1:3, link - 1])
                inclusion = np.minimum(inclusion, own)
            rows = np.flatnonzero((uniform < inclusion)[:count])
            values = np.full(len(rows), np.nan)
            if level.level is not None:
                allowed = len(rows)
                if link == 1 and levels[0].level is None and allowed > multiple:
                    allowed -= allowed % multiple
                affordable = model.remaining / model.costs[level.level] * (1 + 1e-12)
                if affordable < allowed:
                    allowed, short = int(affordable), True
                if allowed < len(rows):
                    count, rows = int(rows[allowed]), rows[:allowed]
                values = model.evaluate(level.level, points[rows])
            if len(rows):
                forecast = level.forecast(points[rows], values)
                table[:, link, rows] = values, *forecast, 1 / inclusion[rows]
        return table[:, :, :count], short

    def terms(self, threshold: float = 0.0, top: int = -1) -> Array:
        """The terms y (N,) for g ≤ threshold on level `top` of the cascade."""
        values, means, noises, multipliers = self.table[:, : top + 1 or None]
        bound = self.cascade.levels[top].offset + threshold
        verdicts = chance_below(means, noises, bound)
        if self.cascade.levels[top].level is not None:
            verdicts[-1] = values[-1] <= threshold
        changes = np.diff(verdicts, axis=0, prepend=0.0)
        return self.weights * (changes * multipliers).sum(axis=0)

    def kept(self, probability: float, cov: float) -> Draws:
        """The draws whose points were kept, for an estimate that states these figures."""
        points, terms = np.concatenate(self.points), self.terms()
        rows = np.arange(len(points))
        values, forecasts, _, multipliers = self.table[:, :, rows]
        reached = np.count_nonzero(multipliers, axis=0) - 1
        draws = Draws(
            points,
            self.weights[rows],
            np.where(multipliers[-1] > 0, values[-1], forecasts[reached, rows]),
            solved=self.weights[rows] * multipliers[-1],
            unseen=max(cov**2 - moments(terms)[1] ** 2, 0.0),
        )
        # If the kept corrections happen to outweigh the rest, the solved draws must do alone.
        if terms[rows].sum() > 0:
            draws = replace(draws, terms=terms[rows])
        return draws.scaled(probability)

    def finest(self) -> Draws:
        """The kept draws on the finest level, each weighted for those that stopped before it."""
        points = np.concatenate(self.points)
        values, _, _, multipliers = self.table[:, -1]
        rows = np.flatnonzero(multipliers[: len(points)])
        return Draws(points[rows], (self.weights * multipliers)[rows], values[rows])

    def by_level(self) -> Curve:
        meshes = {k: c.level for k, c in enumerate(self.cascade.levels) if c.level is not None}
        levels = np.array(list(meshes.values()), float)
        return curve_of(levels, [self.terms(top=k) for k in meshes], 0.5)

    def by_threshold(self, unseen: float) -> Curve:
        """`unseen` is the relative variance that the run adds to that of its terms."""
        seen = self.table[0, -1][np.isfinite(self.table[0, -1])]
        quantiles = np.quantile(seen, np.linspace(0.03, 0.97, 24)) if len(seen) else seen
        thresholds = np.unique([*quantiles, 0.0])
        curve = curve_of(thresholds, [self.terms(t) for t in thresholds], 0.25)
        centre = min(moments(self.terms())[0], 1.0)
        # The corrections' noise must not make the curve fall, or pass the estimate on either side.
        sides = np.where(curve.at < 0, np.minimum(curve.probability, centre), curve.probability)
        rising = np.maximum.accumulate(sides)
        # Far above the threshold, the draws no longer cover the event.
        kept = rising <= 30 * centre
        return Curve(curve.at[kept], rising[kept], np.sqrt(curve.cov[kept] ** 2 + unseen))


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
