"""Exploration on one level: reach the failure domain, look for other parts, refine a proposal."""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...sampling.gaussians import Gaussian, Mixture
from ...sampling.modes import Mode, proposal
from ..seam import Step
from . import search
from .guide import Guide, in_waves

FREQUENT = 0.25
"""From this probability on, the inputs' own law is as good a proposal as any."""
_LARGEST_ROUND = 4096


@dataclass(frozen=True)
class Chart:
    """The failure domain as far as it is known."""

    proposal: Mixture
    probability: float
    modes: tuple[Mode, ...] = ()
    """Empty where the proposal is the inputs' own law."""
    variance: float = math.inf
    """The relative variance of one draw in the last round, before the proposal was refitted."""

    @property
    def index(self) -> float:
        return search.reliability_index(self.probability)


def _chart(guide: Guide, probability: float, variance: float = math.inf) -> Chart | None:
    modes = guide.modes()
    return Chart(proposal(modes), probability, tuple(modes), variance) if modes else None


def refit(guide: Guide, chart: Chart) -> Chart:
    return _chart(guide, chart.probability) or chart


def _try(guide: Guide, candidate: Mixture | None) -> Chart | None:
    """A chart from one round of a proposal, if that round straddles the limit state."""
    if candidate is None:
        return None
    probability, variance = guide.sample(candidate, 192)
    failing = guide.calibration.chance(guide.draws[-1].values).mean()
    if variance < 40 and 0.1 < failing < 0.9:
        return _chart(guide, probability, variance)
    guide.draws.pop()
    return None


def reach(guide: Guide, start: Mixture | None, scouts: int) -> Chart | None:
    """Find the failure domain, from a coarser level's proposal if that works here too."""
    if chart := _try(guide, start):
        return chart
    count = in_waves(max(256, min(1.3 * guide.dim + 64, 3000)))
    points = guide.rng.standard_normal((count, guide.dim))
    values = guide.solve(points)
    failing = float(guide.calibration.chance(values).mean())
    guide.report(Step("explore", guide.level, probability=failing))
    if failing >= FREQUENT and guide.level == guide.model.finest:
        return Chart(Mixture.of((1.0, Gaussian.shifted(np.zeros(1)))), failing)
    if chart := _try(guide, search.jump(guide, points, values)):
        return chart
    if probability := search.climb(guide, points, values):
        return _chart(guide, probability)
    # g may be flat around the origin, or have a dip there that never reaches 0.
    for index in (3.5, 5.0, 7.5) if scouts else ():
        points = search.scouts(scouts, guide.dim, index, guide.rng)
        values = guide.model.evaluate(guide.level, points)
        if (failed := guide.calibration.predict(values) <= 0).any():
            search.descend(guide, points[failed], values[failed], index)
            return _chart(guide, math.erfc(index / math.sqrt(2)) / 2)
    return None


def follow(guide: Guide, chart: Chart, points: Array, values: Array) -> Chart:
    """Add to the chart the failure modes in which these far-out points lie."""
    search.descend(guide, points, values, chart.index)
    return refit(guide, chart)


def scout(guide: Guide, chart: Chart, count: int) -> Chart:
    """Look all around for failures that the known modes do not explain, while that finds modes."""
    for _ in range(3 if count and chart.modes else 0):
        points = search.scouts(count, guide.dim, chart.index, guide.rng)
        values = guide.model.evaluate(guide.level, points)
        guide.report(Step("check", guide.level))
        centres = np.array([mode.close.mean for mode in chart.modes])
        distances = np.maximum(np.linalg.norm(centres, axis=1), 1e-9)
        gaps = np.min(distances - points @ centres.T / distances, axis=1)
        strays = search.unexpected(guide.calibration.predict(values) <= 0, gaps)
        if not strays.any():
            break
        known, chart = len(chart.modes), follow(guide, chart, points[strays], values[strays])
        if len(chart.modes) <= known:
            break
    return chart


def refine(guide: Guide, chart: Chart, cov: float, count: int = 256) -> Chart:
    """Draw and refit in doubling rounds, while a round costs little beside what it may save."""
    model = guide.model
    cost = model.costs[guide.level]
    # On a coarse level, about a tenth of the final draws go on to the finest.
    price = (cost + 0.1 * (guide.level < model.finest)) / cov**2
    best, idle = math.inf, 0
    for _ in range(10 if chart.modes else 0):
        settled = chart.variance * price < 4 * count * cost or chart.variance < 1.5
        if guide.draws and (settled or count * cost > model.remaining / 3):
            break
        probability, variance = guide.sample(chart.proposal, count)
        chart = _chart(guide, probability or chart.probability, variance) or chart
        # A small round cannot show a variance much above its own size.
        if variance < count / 30:
            idle = idle + 1 if variance > 0.7 * best else 0
            best = min(best, variance)
        if idle or (count >= _LARGEST_ROUND and variance < count / 100):
            break
        count = min(2 * count, max(_LARGEST_ROUND, count))
    return chart
