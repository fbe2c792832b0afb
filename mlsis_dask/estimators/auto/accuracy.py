"""Whether the error bar of an importance-sampling estimate can be believed.

The sample variance knows only the weights that were drawn. Three signs tell of ones that were
not: few effective draws, a heavy tail, and known failure points that the proposal seldom reaches.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from .calibration import chance_below, corrected_noise, typical_errors
from .cascade import CascadeDraws, moments
from .tuning import TUNING


@dataclass(frozen=True)
class Assessment:
    probability: float
    cov: float
    dof: float
    needed: float
    """Draws that the requested accuracy seems to need, in all."""
    warnings: tuple[str, ...] = ()


def tail_index(terms: Array) -> float:
    """Hill's estimate of the tail's shape k. The variance is finite for k < 0.5."""
    sizes = np.sort(abs(terms[terms != 0]))
    tail = sizes[-int(min(2 * math.sqrt(len(sizes)), len(sizes) / 5)) - 1 :]
    return float(np.log(tail[1:] / tail[0]).mean()) if len(tail) > 5 else math.inf


def falls_short(probability: float, rough: float) -> bool:
    """Whether an estimate lies three standard errors under a small subset simulation's."""
    return rough > 0 and math.log(rough / probability) > 0.3 + 0.45 * math.sqrt(-math.log(rough))


def assess(terms: Array, target: float, rare: float) -> Assessment:
    """`rare` is an importance weight that a material share of the known failure points reach."""
    count = len(terms)
    probability, cov = moments(terms)
    if probability == 0:
        return Assessment(0.0, math.inf, math.inf, math.inf)
    relative = terms / probability
    squares = (relative - 1) ** 2
    # This is the squared relative error of the sample variance.
    variance_error = float(squares @ squares / max(squares.sum() ** 2, 1e-300))
    # The variance is raised by its own standard error: a run that has missed its share of large
    # weights has both too low an estimate and too low a variance, and would stop early on them.
    cov *= math.sqrt(1 + math.sqrt(variance_error))
    needed = count * (cov / target) ** 2
    if cov > target:
        # The largest term may be a one-off, whose share of the variance falls as the count grows.
        # So count only on the others' variance, with a fifth on top, and solve for the count.
        others = np.delete(relative, np.argmax(squares))
        if (usual := others.mean()) > 0:
            half = 0.6 * others.var() / (usual * target) ** 2
            faded = half + math.sqrt(half**2 + squares.max() / (usual * target) ** 2)
            needed = min(needed, max(faded, 1.1 * count))
    needed = max(needed, TUNING.fewest_draws)
    warnings = []

    effective = count**2 / float(relative @ relative)
    if effective < TUNING.fewest_effective:
        needed = max(needed, 1.2 * count * TUNING.fewest_effective / effective)
        warnings.append(
            f"The estimate rests on about {effective:.0f} effective samples, too few for its "
            "interval to be reliable."
        )
    largest = float(abs(relative).max()) / count
    if largest > target / 3 and tail_index(terms) > TUNING.heavy_tail:
        needed = max(needed, 1.5 * count)
        warnings.append(
            f"The importance weights have a heavy tail: one sample carries {largest:.1%} of the "
            "estimate. The true probability may lie above the interval."
        )
    # A single draw among those points must not be able to move the estimate by its whole error.
    if rare / probability > count * target:
        needed = max(needed, 1.1 * rare / probability / target)
        warnings.append(
            "Exploration found failures in a region that the final sampling seldom reached. "
            "The true probability may lie above the interval."
        )
    return Assessment(
        probability, cov, min(2 / max(variance_error, 1e-300), count - 1), needed, tuple(warnings)
    )


def assess_checks(draws: CascadeDraws, target: float) -> Assessment:
    """For a cascade that begins with a learned level, where few draws are solved.

    Checks that all agree with the model show no variance at all. So the variance is the larger of
    the one seen and the one that the model's errors in g lead one to expect, and to it is added
    the square of the term that one more wrong verdict would have given.
    """
    terms, count = draws.terms(), len(draws)
    probability, cov = moments(terms) if count > 1 else (0.0, math.inf)
    if probability == 0:
        return Assessment(0.0, math.inf, math.inf, math.inf)
    squares = (terms / probability - 1) ** 2
    variance_error = float(squares @ squares / max(squares.sum() ** 2, 1e-300))
    seen = cov**2 * (1 + math.sqrt(variance_error))
    expected = (np.var(draws.terms(top=0)) + _expected_correction(draws)) / probability**2 / count
    rough = draws.cascade.probability
    unseen = (rough / probability / (draws.cascade.check_rates[-1] * count)) ** 2
    sampled = max(seen, float(expected))
    # The first part falls with the number of draws, and the second with its square.
    growth = (sampled + math.sqrt(sampled**2 + 4 * unseen * target**2)) / (2 * target**2)
    dof = 2 * (sampled + unseen) ** 2 / max(variance_error * cov**4, 1e-300)
    return Assessment(probability, math.sqrt(sampled + unseen), min(dof, count - 1), count * growth)


def _expected_correction(draws: CascadeDraws) -> float:
    """The variance of one term's corrections, if each level errs as much as the checks show."""
    _, means, noises, multipliers = draws.table
    solved, total = multipliers[-1] > 0, 0.0
    for link in range(len(means) - 1):
        errors = typical_errors(means[-1, solved], means[link, solved], noises[link, solved])
        factor, added = corrected_noise(*errors)
        rows = multipliers[link] > 0
        mean, noise, weights = means[link, rows], noises[link, rows], draws.weights[rows]
        claimed = chance_below(mean, noise)
        likely = chance_below(mean, np.hypot(factor * noise, added))
        squared = likely * (1 - likely) + (likely - claimed) ** 2
        inclusion = draws.cascade.inclusion(link, weights, mean, noise)
        # Errors seen near the limit state say little of the far heavier draws away from it.
        weights = np.minimum(weights, TUNING.heaviest_forecast * draws.cascade.probability)
        total += float((weights**2 * squared / inclusion) @ multipliers[link, rows])
    return total / len(draws)
