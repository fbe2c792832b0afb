"""Exploration on one level: reach the failure domain, look for other parts, refine a proposal."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ...arrays import Array
from ...sampling.gaussians import Gaussian, Mixture
from ...sampling.modes import Mode, proposal
from ..interface import Step
from ..scouts import in_waves, unexpected
from . import search
from .guide import Finds, Guide
from .trust import falls_short

FREQUENT = 0.25
"""From this probability on, the inputs' own law is as good a proposal as any."""
_LARGEST_ROUND = 4096
_MOST_ROUNDS = 7
_MOST_SCOUTINGS = 8


@dataclass(frozen=True)
class Chart:
    """The failure domain as far as it is known."""

    proposal: Mixture
    probability: float
    modes: tuple[Mode, ...] = ()
    """Empty where the proposal is the inputs' own law."""
    variance: float = math.inf
    """The relative variance of one draw in the last round, before the proposal was refitted."""
    complete: bool = True
    """False where scouts never stopped finding new failure modes."""

    @property
    def index(self) -> float:
        """How far from the origin a mode lies that would matter."""
        distances = [np.linalg.norm(mode.close.mean) - 0.3 for mode in self.modes]
        masses = [mode.cloud.mass for mode in self.modes]
        usual = np.average(distances, weights=masses) if self.modes else 0.0
        return float(np.clip(max(-ndtri(min(self.probability, 0.5)), usual), 1.0, 15.0))


def _chart(guide: Guide, probability: float, variance: float = math.inf) -> Chart | None:
    modes = guide.modes()
    return Chart(proposal(modes), probability, tuple(modes), variance) if modes else None


def refit(guide: Guide, chart: Chart) -> Chart:
    return _chart(guide, chart.probability) or chart


def _try(guide: Guide, candidate: Mixture | None) -> Chart | None:
    """A chart from one round of a proposal, if that round straddles the limit state."""
    if candidate is None:
        return None
    probability, variance = guide.sample(candidate, guide.round)
    failing = guide.calibration.chance(guide.draws[-1].values).mean()
    if variance < 100 and 0.1 < failing < 0.9:
        return _chart(guide, probability, variance)
    guide.draws.pop()
    return None


def _prior(guide: Guide) -> tuple[Array, Array]:
    """Solved draws from the inputs' own law, enough of them to fit a plane."""
    count = in_waves(max(256, min(1.3 * guide.dim + 64, 3000)))
    points = guide.rng.standard_normal((count, guide.dim))
    return points, guide.solve(points)


def reach(guide: Guide, start: Mixture | None, scouts: int) -> Chart | None:
    """Find the failure domain, from a coarser level's proposal if that works here too."""
    if chart := _try(guide, start):
        return chart
    points, values = _prior(guide)
    failing = float(guide.calibration.chance(values).mean())
    guide.report(Step("explore", guide.level, probability=failing))
    if failing >= FREQUENT and guide.level == guide.model.finest:
        return Chart(Mixture.of((1.0, Gaussian.shifted(np.zeros(1)))), failing)
    if chart := _try(guide, search.jump(guide, points, values)):
        return chart
    guide.climbed = search.climb(guide, points, values)
    if guide.climbed:
        return _chart(guide, guide.climbed)
    # g may be flat around the origin, or have a dip there that never reaches 0.
    for index in (3.5, 5.0, 7.5) if scouts else ():
        points = search.scouts(guide, scouts, guide.dim, index)
        values = guide.model.evaluate(guide.level, points)
        if (failed := guide.calibration.predict(values) <= 0).any():
            search.descend(guide, points[failed], index)
            return _chart(guide, math.erfc(index / math.sqrt(2)) / 2)
    return None


def follow(guide: Guide, chart: Chart, points: Array) -> Chart:
    """Add to the chart the failure modes in which these far-out points lie."""
    search.descend(guide, points, chart.index)
    return refit(guide, chart)


def scout(guide: Guide, chart: Chart, count: int) -> Chart:
    """Look all around for failures that the known modes do not explain, until there are none."""
    if not (count and chart.modes):
        return chart
    for _ in range(_MOST_SCOUTINGS):
        # The more modes there are, the fewer scouts are outside all of them.
        width = count * math.ceil(len(chart.modes) / 6)
        points = search.scouts(guide, width, guide.dim, chart.index)
        failed = guide.calibration.predict(guide.model.evaluate(guide.level, points)) <= 0
        guide.report(Step("check", guide.level))
        if failed.mean() > 0.75 and guide.boldness > 0.1:
            guide.boldness *= 0.55
            continue
        centres = np.array([mode.close.mean for mode in chart.modes])
        distances = np.maximum(np.linalg.norm(centres, axis=1), 1e-9)
        gaps = np.min(distances - points @ centres.T / distances, axis=1)
        strays = unexpected(failed, gaps)
        if not strays.any():
            return chart
        before, chart = chart, follow(guide, chart, points[strays])
        if rare_weight(guide, before, guide.finds[-1:]) < _unreached(before):
            return chart
    return replace(chart, complete=False)


def _unreached(chart: Chart) -> float:
    """An importance weight that marks a point as outside every mode, not just in one's tail."""
    return max(chart.probability**0.4, 30 * chart.probability)


def rare_weight(guide: Guide, chart: Chart, among: list[Finds]) -> float:
    """An importance weight that a material share of the chains' failure points reach."""
    found = [0.0]
    for finds in among:
        weights = np.exp(-chart.proposal.log_ratio(finds.points))
        usual, high = np.quantile(weights * guide.calibration.chance(finds.values), [0.7, 0.96])
        found.append(float(high if finds.typical or high > _unreached(chart) else usual))
    return max(found)


def contradicts(guide: Guide, chart: Chart, probability: float) -> bool:
    """Whether the climb gave far more, and a second one ends outside the chart.

    The first alone proves little: one lucky early hit makes it far too high.
    """
    if not falls_short(probability, guide.climbed) or not search.climb(guide, *_prior(guide)):
        return False
    weights = np.exp(-chart.proposal.log_ratio(guide.finds[-1].points))
    return bool(np.mean(weights > _unreached(chart)) > 0.2)


def hopeless(chart: Chart) -> float:
    """The relative variance of a draw at which subset simulation is the safer buy."""
    return 20 + 0.6 * math.log(chart.probability) ** 2


def refine(guide: Guide, chart: Chart, cov: float) -> Chart:
    """Draw and refit in growing rounds, while they cost little beside the sampling to come."""
    model, begun = guide.model, guide.model.cost
    cost = model.costs[guide.level]
    # From a coarse level, about a fifth of the final draws go on to the finest.
    price = (cost + 0.2 * (guide.level < model.finest)) / cov**2
    count, variances = guide.round, [chart.variance]
    for _ in range(_MOST_ROUNDS if chart.modes else 0):
        # A round more often understates its variance than overstates it.
        to_come = price * max(variances[-1], 0.5 * max(variances[1:][-2:], default=0))
        if guide.draws and (
            to_come < max(2.5 * count * cost, 2 * (model.cost - begun))
            or count * cost > model.remaining / 3
        ):
            break
        probability, variance = guide.sample(chart.proposal, count)
        chart = _chart(guide, probability or chart.probability, variance) or chart
        variances.append(variance)
        count = min(2 * count, _LARGEST_ROUND)
    return chart
