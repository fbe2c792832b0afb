"""One wave: importance sampling in which few draws reach the finest level.

Every draw meets the first predictor of a cascade, which gives the chance c₀ that it fails on the
finest level. It goes on to predictor k with a probability π_k > 0 that is high where the verdict is
in doubt and the weight w is large. With B_k = 1 if it went on,

    y = w · (c₀ + Σ_k B_k / π_k · (c_k − c_{k−1})),

and the last c is the finest level's own verdict. So E[y] is the failure probability on the finest
level whatever the predictors say. The draws in doubt are also those that teach the most.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, Indices
from ...sampling.gaussians import Proposal
from ..scouts import WAVE
from ..solves import Solves
from .context import Context
from .domain import Domain
from .exploration import Round, first_round
from .predictors import Predictor, chance_below
from .tuning import TUNING


@dataclass(frozen=True)
class Link:
    """Which draws go on from one predictor to the next."""

    learned: bool
    doubt_rate: float = 0.0
    """π for each unit of relative weight and of the verdict's standard deviation."""
    even_rate: float = 0.0
    """π of a draw of usual weight whose verdict is in no doubt."""

    def scaled(self, factor: float) -> "Link":
        return Link(self.learned, factor * self.doubt_rate, factor * self.even_rate)

    def stakes(self, relative: Array, mean: Array, noise: Array) -> tuple[Array, Array]:
        """What each draw's doubt is worth, and what is at stake if it is wrong without any doubt.

        `relative` is the importance weight over the probability.
        """
        cautious = chance_below(abs(mean), TUNING.caution * noise)
        heaviest: Array | float = TUNING.heaviest_check
        if self.learned:
            # A learned model's errors have heavy tails: at a kink or a jump it can be wrong by many
            # times its claimed uncertainty, and so lack a whole failure mode.
            nearness = 4 * noise / np.maximum(abs(mean), 4 * noise + 1e-300)
            heaviest += TUNING.heaviest_tail_check * nearness**3
        checked = np.maximum(np.minimum(relative, heaviest), relative * chance_below(mean, noise))
        doubt = np.sqrt(cautious * (1 - cautious))
        return np.minimum(relative, TUNING.heaviest_doubt) * doubt, checked

    def inclusion(self, relative: Array, mean: Array, noise: Array) -> Array:
        doubt, checked = self.stakes(relative, mean, noise)
        return np.clip(self.doubt_rate * doubt + self.even_rate * checked, 1e-6, 1.0)


def verdict_variance(relative: Array, chance: Array) -> Array:
    """Of each draw's term, over the squared probability, if it is not solved."""
    return np.minimum(relative, TUNING.heaviest_doubt) ** 2 * chance * (1 - chance)


@dataclass(frozen=True)
class Plan:
    predictors: tuple[Predictor, ...]
    proposal: Proposal
    probability: float
    """By the first predictor, as the scale of the weights."""
    links: tuple[Link, ...]
    draws: int
    remaining: float
    """What this wave and those after it would cost, if the predictors stayed as they are."""
    doubt_share: float
    """The share of that cost which exact predictors would save."""


def plan_wave(
    context: Context,
    predictors: tuple[Predictor, ...],
    domain: Domain,
    lacking: float,
    spent: float,
) -> Plan:
    """The wave of least work. `lacking` is the precision, 1 / cov², that the estimate still needs.

    `spent` is what the cascade's first predictor has cost so far. Waves grow with it, since smaller
    ones would hardly change a predictor or a proposal.
    """
    model, first, probability = context.model, predictors[0], domain.probability
    relative, chances = domain.weights / probability, domain.chances
    # The domain's draws may be from an earlier proposal.
    own = np.exp(-domain.fit.proposal.log_ratio(domain.points)) / probability
    # A predictor that understates its errors must not lead to a long row of short waves.
    least = spent * TUNING.growth * (1 if lacking > 0.5 / context.cov**2 else TUNING.growth)
    spread = math.sqrt(max(np.mean(relative * own * chances**2) - 1, 0.25**2))
    links, root, floor = _links(context, predictors, domain, own)
    if first.level is None:
        left, price = 1 - TUNING.free_share, _price(context, predictors, 1)
        remaining, doubt_share = root**2 * lacking / left, max(1 - (floor / root) ** 2, 0.0)
        cost = max(2 * context.batch, TUNING.growth * spent)
        # A better model could save no more than the cost of its doubt.
        cost = remaining if doubt_share * remaining < cost else cost
        cost = max(cost, context.batch, least)
        draws = max(spread**2 * left / TUNING.free_share / root**2, 4 / price) * cost
        # Only a poor proposal would ask for more.
        most = 12 / (TUNING.free_share * context.cov**2) + 4 * cost / price
        draws, scale = np.clip(draws, TUNING.candidates / 2, most), cost / root
    else:
        price = model.costs[first.level]
        root += spread * math.sqrt(price)
        remaining, doubt_share = root**2 * lacking, 0.0
        per_draw = root * math.sqrt(price) / spread
        draws = min(remaining, max(spent / 3, price * first_round(model, first.level))) / per_draw
        draws = WAVE * math.ceil(max(draws, least / per_draw) / WAVE)
        scale = draws * per_draw / root
    count = max(min(int(draws), TUNING.wave_numbers // model.dims[-1]), WAVE)
    rates = tuple(link.scaled(scale / draws) for link in links)
    return Plan(predictors, domain.fit.proposal, probability, rates, count, remaining, doubt_share)


def _links(
    context: Context, predictors: tuple[Predictor, ...], domain: Domain, own: Array
) -> tuple[list[Link], float, float]:
    """The links in their best proportions, the root of their work, and that if none had doubt.

    `own` has the relative weights that the domain's draws would have in this wave.
    """
    share = domain.weights / domain.probability / np.maximum(own, 1e-300)
    links, root, even_price, exact_price = [], 0.0, 0.0, 0.0
    for k, predictor in enumerate(predictors[:-1]):
        noise = np.full(len(own), predictor.noise) if k else domain.noise
        link, price = Link(predictor.level is None), _price(context, predictors, k + 1)
        doubt, checked = link.stakes(own, domain.mean, noise)
        variances = verdict_variance(own, chance_below(domain.mean, noise))
        solves = float(np.mean(share * doubt)) + 1e-12
        variance = float(np.mean(share * variances / (doubt + 1e-300))) + 1e-12
        links.append(replace(link, doubt_rate=math.sqrt(variance / solves / price)))
        root += math.sqrt(variance * solves * price)
        even_price += price * float(np.mean(share * checked))
        exact_price += price * float(np.mean(share * link.stakes(own, domain.mean, 0 * noise)[1]))
    if not links:
        return [], 0.0, 0.0
    # n even checks leave a variance of 1 / n², which is planned as one of (1 / n at the end) / n.
    floor, unseen = math.sqrt(context.cov * even_price), context.cov
    for _ in range(3):
        unseen = context.cov * (floor / (root + math.sqrt(unseen * even_price))) ** (2 / 3)
    links = [replace(link, even_rate=math.sqrt(unseen / even_price)) for link in links]
    return links, root + math.sqrt(unseen * even_price), math.sqrt(context.cov * exact_price)


def _price(context: Context, predictors: tuple[Predictor, ...], k: int) -> float:
    """Behind a learned model, a mesh that cost next to nothing would call for millions of draws."""
    price = context.model.costs[predictors[k].level or 0]
    return max(price, 1 / 16) if predictors[0].level is None else price


@dataclass(frozen=True, eq=False)
class Wave:
    plan: Plan
    """With the rates as they were used."""
    points: Array
    weights: Array
    values: Array
    """(predictors, N): g on each one's own level, infinite where a draw did not get there."""
    means: Array
    noises: Array
    multipliers: Array
    """B / π."""
    cut_short: bool = False
    """Whether the budget ended within it."""

    def terms(self, threshold: float = 0.0, top: int = -1) -> Array:
        """The terms y (N,) for g ≤ threshold on the level of predictor `top`."""
        last, kept = self.plan.predictors[top], slice(top + 1 or None)
        chances = chance_below(self.means[kept], self.noises[kept], last.offset + threshold)
        if last.level is not None:
            chances[-1] = self.values[top] <= threshold
        changes = np.diff(chances, axis=0, prepend=0.0)
        return self.weights * (changes * self.multipliers[kept]).sum(axis=0)

    @property
    def checked(self) -> Indices:
        """The draws that were solved on the finest level."""
        return np.flatnonzero(self.multipliers[-1])

    @property
    def failed(self) -> bool:
        """Whether a draw failed on the finest level."""
        return bool((self.values[-1] <= 0).any())

    @property
    def first_round(self) -> Round:
        return Round(self.points, self.weights, self.values[0])

    @property
    def unseen(self) -> float:
        """What one wrong verdict without any doubt would have added to the wave's mean."""
        if not self.plan.links:
            return 0.0
        least = min(link.even_rate for link in self.plan.links)
        return self.plan.probability * max(1 / least - 1, 0.0) / len(self.weights)


def solve_wave(context: Context, solves: Solves, plan: Plan) -> Wave:
    """Draw the wave and solve it. A budget that ends on the finest level leaves a random part."""
    model, rng, first = context.model, context.rng, plan.predictors[0]
    points = plan.proposal.draw(plan.draws, model.dims[-1], rng)
    affordable = len(points)
    if first.level == model.finest and WAVE <= model.remaining < affordable:
        points = points[: int(model.remaining)]
    weights, short = np.exp(-plan.proposal.log_ratio(points)), len(points) < affordable
    values, means = np.full((2, len(plan.predictors), len(points)), np.inf)
    noises, multipliers = np.zeros((2, *values.shape))
    if first.level is not None:
        values[0] = model.evaluate(first.level, points)
    means[0], noises[0] = first.predict(points, values[0])
    multipliers[0], rows, links = 1.0, np.arange(len(points)), []
    for k, (link, predictor) in enumerate(zip(plan.links, plan.predictors[1:], strict=True), 1):
        assert predictor.level is not None
        known = weights[rows] / plan.probability, means[k - 1, rows], noises[k - 1, rows]
        wanted = np.minimum(link.inclusion(*known) * multipliers[k - 1, rows], 1.0)
        chances, factor = _filled(wanted, context.in_batches(wanted.sum() + 0.2 * context.batch))
        chosen = _systematic(chances, known[1] / (known[2] + 1e-100), rng)
        if predictor.level == model.finest and 1 <= model.remaining < len(chosen):
            part = int(model.remaining) / len(chosen)
            chosen, chances, factor = chosen[: int(model.remaining)], chances * part, factor * part
            short = True
        rows, ids = rows[chosen], solves.add(points[rows[chosen]])
        if k == 1 and first.level is not None:
            solves.note(first.level, ids, values[0, rows])
        solves.solve([(predictor.level, ids)])
        values[k, rows] = solves.g(predictor.level, ids)
        means[k, rows], noises[k, rows] = predictor.predict(points[rows], values[k, rows])
        multipliers[k, rows] = multipliers[k - 1, rows] / chances[chosen]
        links.append(link.scaled(factor))
    plan = replace(plan, links=tuple(links))
    return Wave(plan, points, weights, values, means, noises, multipliers, short)


def _filled(chances: Array, count: int) -> tuple[Array, float]:
    """The chances times the factor that makes them sum to `count`, with none above 1."""
    if count >= len(chances):
        return np.ones(len(chances)), 1 / float(chances.min())
    falling = np.sort(chances)[::-1]
    factors = (count - np.arange(count)) / np.cumsum(falling[::-1])[::-1][:count]
    factor = float(factors[np.argmax(factors * falling[:count] <= 1 + 1e-12)])
    return np.minimum(factor * chances, 1.0), factor


def _systematic(chances: Array, scores: Array, rng: np.random.Generator) -> Indices:
    """Rows in random order, each taken with its chance, and spread evenly over the scores."""
    order = np.argsort(scores, kind="stable")
    ticks = np.floor(np.cumsum(chances[order]) + rng.random())
    return rng.permutation(order[np.diff(ticks, prepend=0.0) > 0])
