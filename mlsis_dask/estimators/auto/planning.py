"""Choosing a cascade's levels and inclusion probabilities for the least work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ...arrays import Array
from ..interface import Model
from .calibration import Calibration, chance_below, doubt
from .cascade import Cascade, CascadeLevel, Draws, checked_weights
from .learned import LearnedLevel
from .tuning import TUNING


def plan_meshes(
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
        doubtful = np.mean(relative * doubt(margins, line.cautious().noise))
        return float(doubtful * gain(line, finer) + TUNING.link_overhead) * math.sqrt(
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
    rates = tuple(
        max(gain(line, finer), TUNING.least_gain)
        * math.sqrt(costs[path[0].level] / costs[finer.level])
        for line, finer in pairwise(path)
    )
    return with_spread(Cascade(path, probability, rates), spread(path[0]), cov)


def with_spread(cascade: Cascade, spread: float, cov: float) -> Cascade:
    """A cascade of meshes, with its inclusion probabilities set for another spread of the terms."""
    rates = tuple(rate * cascade.spread / spread for rate in cascade.doubt_rates)
    # Draws without doubt go on too, so often that one wrong verdict among those of usual weight
    # moves the estimate by half of the requested error.
    check_rates = (min(2 * cov / max(spread**2, 1.0), 0.25),) * len(rates)
    return replace(cascade, doubt_rates=rates, check_rates=check_rates, spread=spread)


@dataclass(frozen=True)
class CheckPlan:
    """A cascade that begins with a learned level, and what it is expected to take."""

    cascade: Cascade
    draws: float
    solved_share: float
    """The share of the draws that goes on from the learned level."""
    cost: float
    doubt_costs: tuple[float, ...]
    """For each level but the finest, the part of the cost that its uncertainty causes."""
    doubt: float
    """The standard deviation of the learned level's verdicts, summed, over the probability."""


def plan_checks(
    model: Model, learned: LearnedLevel, draws: Draws, noise: Array, cov: float
) -> CheckPlan:
    """Share the allowed variance among the free draws, the doubtful ones and one unseen error.

    `draws`, with the learned level's forecasts as values, stand in for the draws to come.
    """
    mean, chance = draws.values, chance_below(draws.values, noise)
    probability = float(np.mean(draws.weights * chance))
    relative = draws.weights / probability
    spread = max(float(np.std(relative * chance)), TUNING.spreads[0] / 2)
    levels: tuple[CascadeLevel, ...] = (learned, Calibration(model.finest))
    noises, costs = [noise], np.ones(1)
    if mesh := learned.mesh:
        levels = (learned, mesh, levels[-1])
        noises.append(np.maximum(mesh.forecast(draws.points, mean)[1], learned.least_noise))
        costs = np.array([max(model.costs[mesh.level], TUNING.cheapest_check), 1.0])
    # With π = rate · weight · doubt, a link costs rate · `solves` and adds `variances` / rate.
    doubts = (
        np.array(
            [doubt(mean, level.caution * own) for level, own in zip(levels, noises, strict=False)]
        )
        + 1e-300
    )
    chances = np.array([chance_below(mean, own) for own in noises])
    solves = costs * np.mean(relative * doubts, axis=1)
    variances = TUNING.variance_margin * np.mean(
        relative * chances * (1 - chances) / doubts, axis=1
    )
    solves += 1e-300
    roots = np.sqrt(solves * variances)

    left = (1 - TUNING.free_share) * cov**2 * TUNING.plan_margin
    unseen = left * np.linspace(0.02, 0.95, 32)
    stakes = [
        checked_weights(c, relative, mean, own) for c, own in zip(levels, noises, strict=False)
    ]
    checks = np.sqrt(costs) @ np.mean(stakes, axis=1) / np.sqrt(unseen)
    in_doubt = roots.sum() ** 2 / (left - unseen)
    best = int(np.argmin(checks + in_doubt))
    cost = float(checks[best] + in_doubt[best])
    # Enough draws that few of them are certain to be solved.
    count = max(spread**2 / (TUNING.free_share * cov**2), 4 * cost / costs[0])
    rates = np.sqrt(variances / solves) * roots.sum() / (left - unseen[best]) / count
    # The cheaper a level, the more often it is asked without any doubt.
    check_rates = (unseen[best] * costs) ** -0.5 / count
    cascade = Cascade(levels, probability, tuple(rates), tuple(check_rates), spread)
    shares = tuple(roots / (roots.sum() + 1e-300) * (cost - checks[-1]))
    solved_share = float(cascade.inclusion(0, draws.weights, mean, noise).mean())
    total = float(np.mean(relative * np.sqrt(chance * (1 - chance))))
    return CheckPlan(cascade, count, solved_share, cost, shares, total)
