"""What further inputs, so far held at 0, would do to a failure probability.

The inputs are the variance that truncated fields omit. A few failure samples are solved again with
a draw of them, and with its mirror image. The mean change of a pair is a shift of g, and half its
difference is added scatter. Both are measured as distances z in standard normal space, where
failure is z ≥ β. A shift μ and a scatter σ turn Φ(−β) into Φ((μ − β) / √(1 + σ²)).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri

from ..arrays import Array
from .draws import Draws
from .interface import Estimate, Unmeasurable

PAIRS = 24
"""They give the effect to within about a third, which is enough to tell whether it matters."""
ADVICE_PAIRS = 16
"""Pairs that try out a greater share. The advice has a margin for their error."""
_MARGIN = 3
"""The advised share aims at an effect this many times smaller than the tolerance."""
_KNOTS = np.array([0.75, 0.5, 0.25, 0.1])
"""Shares of the failure samples below the values of g that are tied to distances. More would
follow the noise of a few dozen samples."""


@dataclass(frozen=True)
class Effect:
    factor: float
    """The probability with the omitted variance, over that without."""
    matters: bool
    share: float = math.nan
    """If it matters, a share of the variance at which it no longer would."""


def tolerance(cov: float) -> float:
    """The greatest change of log P that is small beside the interval of an estimate.

    A bias of two thirds of a standard error lowers the coverage of a 95% interval to 90%. A bias
    of 1% matters to nobody, and one of 10% is worth knowing however wide the interval is.
    """
    return min(max(2 * cov / 3, 0.01), 0.1)


def measure_effect(
    solve: Callable[[Array], Array],
    estimate: Estimate,
    tails: Array,
    share: float,
    tolerated: float,
    rng: np.random.Generator,
    *,
    try_advice: bool,
) -> Effect:
    """The effect on `estimate` of inputs that hold the variance beyond `share`.

    `solve` takes a sample's coordinates followed by those inputs, and gives a value that is not
    finite where it fails. `tails` has the share of the variance that lies beyond each input.
    """
    failures = _finite_failures(estimate.draws)
    beta = -float(ndtri(min(estimate.probability, 1 - 1e-9)))
    distance = _distance(failures, beta)
    # One sample from each equal slice of the weight, in a random order.
    slices = (rng.permutation(PAIRS) + rng.random()) / PAIRS
    rows = np.cumsum(failures.weights[:-1]).searchsorted(slices)
    points, draws = failures.points[rows], rng.standard_normal((PAIRS, len(tails)))

    def distances(first: Array, second: Array) -> list[Array]:
        """The distances of the leading samples with each of two draws, solved in one wave."""
        u = np.vstack([np.hstack([points[: len(draw)], draw]) for draw in (first, second)])
        return np.split(distance(solve(u)), 2)

    drawn, mirrored = distances(draws, -draws)
    effect, size = _log_factor(distance(failures.values[rows]), drawn, mirrored, beta)
    factor = math.exp(effect)
    if abs(effect) <= tolerated:
        return Effect(factor, matters=False)

    # The effect falls in proportion to the omitted variance where g is smooth, and only as its
    # root at the extremes of a rough field. So the first rule is tried, and the second assumed.
    aim = tolerated / _MARGIN
    omitted = (1 - share) * aim / size
    left, power = math.sqrt(aim * size), 0.5
    if try_advice:
        kept, whole = (draws * (tails > omitted))[:ADVICE_PAIRS], draws[:ADVICE_PAIRS]
        middle, other = distances(kept, 2 * kept - whole)
        try:
            left = max(_log_factor(middle, drawn[:ADVICE_PAIRS], other, beta)[1], aim)
            power = max(math.log(size / left) / math.log(size / aim), power)
        except Unmeasurable:
            pass
    return Effect(factor, True, _round_share(omitted * (aim / left) ** (1 / power)))


def _finite_failures(samples: Draws | None) -> Draws:
    """The failure samples that have a value, by rising g and with weights that sum to 1."""
    if samples is not None:
        usable = (samples.values <= 0) & np.isfinite(samples.values) & (samples.weights > 0)
        rows = np.flatnonzero(usable)[np.argsort(samples.values[usable])]
        if len(rows):
            weights = samples.weights[rows]
            return Draws(samples.points[rows], weights / weights.sum(), samples.values[rows])
    raise Unmeasurable("the run has no failure sample with a value of g")


def _distance(failures: Draws, beta: float) -> Callable[[Array], Array]:
    """A map from g to z − β, read off the law of g among the failures.

    This makes the effect independent of the scale of g, even if that differs between failure
    modes. The safe side is taken as the mirror image of the failing one.
    """
    below = np.cumsum(failures.weights)
    depths = -failures.values[below[:-1].searchsorted(_KNOTS)]
    beyond = -ndtri(math.exp(log_ndtr(-beta)) * _KNOTS) - beta
    depths, first = np.unique(np.append(0.0, depths), return_index=True)
    beyond = np.append(0.0, beyond)[first]
    if len(depths) < 3:
        raise Unmeasurable(
            "the failure samples are too few, or too alike in g, to show how far beyond the limit "
            "state they lie"
        )

    def distance(values: Array) -> Array:
        size = np.where(np.isfinite(values), abs(values), np.nan)
        far = size * beyond[-1] / depths[-1]
        return -np.sign(values) * np.where(size < depths[-1], np.interp(size, depths, beyond), far)

    return distance


def _log_factor(middle: Array, drawn: Array, mirrored: Array, beta: float) -> tuple[float, float]:
    """The change of log P, and its size if shift and scatter did not cancel each other."""
    shifts, scatters = (drawn + mirrored) / 2 - middle, (drawn - mirrored) / 2
    solved = np.isfinite(shifts)
    if 2 * solved.sum() < len(solved):
        raise Unmeasurable("too many solves gave no value once that variance was added")
    shift = shifts[solved].mean()
    spread = math.sqrt(1 + shifts[solved].var() + np.mean(scatters[solved] ** 2))
    effect = float(log_ndtr((shift - beta) / spread) - log_ndtr(-beta))
    of_scatter = float(log_ndtr(-beta / spread) - log_ndtr(-beta))
    return effect, abs(of_scatter) + abs(effect - of_scatter)


def _round_share(omitted: float) -> float:
    """A share such as 0.998 that omits no more than `omitted`: one digit, rounded down."""
    unit = 10.0 ** math.floor(math.log10(max(omitted, 1e-12)))
    return round(1 - unit * math.floor(omitted / unit), 12)
