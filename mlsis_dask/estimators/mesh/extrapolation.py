"""The probability at size 0 and its interval, from the differences of each margin."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from ...arrays import Array
from ..interface import Unmeasurable
from .differences import Differences
from .response import Response

FEWEST_POINTS = 6
"""With fewer, the scatter between the points cannot be judged."""
_GAP_FACTOR = 1.5
"""It widens the gap between the extrapolations with one power of h and with two. If the error has
two, the interval then still holds in 93% of runs or more, whatever the sampling error."""
_UNRELATED = "one refinement's change of g at a point says little of the next one's"


@dataclass(frozen=True)
class Extrapolation:
    """A figure that could not be found is NaN."""

    coarser: tuple[float, float] = (math.nan, math.nan)
    """Rough probabilities on the coarsest and the middle mesh."""
    order: float = math.nan
    """That of the margin whose error matters most."""
    probability: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    irregular: str = ""
    """Why the meshes do not converge regularly, as a clause; empty if they do."""
    wants_points: bool = False
    """Whether the scatter between the points widens the interval more than all else does."""


@dataclass(frozen=True)
class MeshError:
    """What the check after the runs found."""

    levels: Sequence[int]
    sizes: Sequence[float]
    extrapolation: Extrapolation = Extrapolation()
    points: int = 0
    cost: float = 0.0
    left_out: str = ""
    """Why nothing was measured, as a clause."""


def extrapolate(
    margins: Sequence[Differences], names: Sequence[str], response: Response
) -> Extrapolation:
    """Each margin has its own order, since a stress converges more slowly than a deflection."""
    changes = np.array([x for one in margins for x in (one.first, one.last)])
    solved = np.flatnonzero(np.isfinite(changes).all(axis=0))
    if len(solved) < FEWEST_POINTS:
        raise Unmeasurable(f"only {len(solved)} points have a value of g on all three meshes")
    margins, scatter = _with_least_scatter([one[solved] for one in margins], response)
    law, none = response.law, np.zeros(len(margins))
    to_middle = _shifts(margins, lambda one: -one.last, response)
    to_coarsest = _shifts(margins, lambda one: -one.first - one.last, response)
    coarsest, middle = (math.exp(response.log_probability(t)) for t in (to_coarsest, to_middle))

    # Another limit can hide a shift towards safety, but not one towards failure.
    last_effects = response.effects(none, abs(to_middle))
    leading, *others = np.argsort(-last_effects, kind="stable")
    for k in [leading, *(k for k in others if last_effects[k] > law.cov)]:
        # An error that is mostly noise cannot be extrapolated, but a small one can be bounded.
        unrelated = margins[k].is_noisy and last_effects[k] > 2 * law.cov
        if irregular := margins[k].irregularity or (_UNRELATED if unrelated else ""):
            whose = f", for {names[k]}" if len(margins) > 1 else ""
            return Extrapolation(
                (coarsest, middle), _order(margins[k]), irregular=irregular + whose
            )

    to_zero = _shifts(margins, Differences.remainder, response)
    centre = response.log_probability(to_zero)
    # Three meshes cannot tell one power of h from the sum of two. The gap between the two readings
    # stands for that doubt. It is 0 where the observed order is a whole number.
    gaps = response.effects(to_zero, _shifts(margins, Differences.remainder_of_two_terms, response))
    bound = np.maximum(last_effects, 2 * response.effects(to_zero, none))
    gaps = np.maximum(gaps, bound * [one.is_noisy or bool(one.irregularity) for one in margins])
    rest = math.hypot(stdtrit(law.dof, 0.975) * response.log_error(to_zero), *_GAP_FACTOR * gaps)
    half = math.hypot(rest, scatter)
    order = _order(margins[response.effects(none, abs(to_zero)).argmax()])
    lower, probability, upper = np.exp(np.minimum(centre + np.array([-half, 0, half]), 0)).tolist()
    return Extrapolation(
        (coarsest, middle), order, probability, lower, upper, wants_points=scatter > rest
    )


def _order(one: Differences) -> float:
    return one.order if math.isfinite(one.order) else math.nan


def _shifts(
    margins: Sequence[Differences], change: Callable[[Differences], Array], response: Response
) -> Array:
    pairs = zip(margins, response.rates, strict=True)
    return np.array([one.shift(change(one), rate) for one, rate in pairs])


def _with_least_scatter(
    margins: list[Differences], response: Response
) -> tuple[list[Differences], float]:
    """Each margin in its less scattered form, and the 95% error that the scatter gives log P."""
    chosen, deviations, further = zip(*map(_least_scattered, margins, response.rates), strict=True)
    shifts = _shifts(chosen, Differences.remainder, response)
    errors = np.hypot(np.linalg.norm(deviations, axis=1), further)
    slopes = response.effects(shifts, shifts + errors) / (errors + 1e-300)
    return list(chosen), math.hypot(*slopes @ deviations, slopes @ further)


def _least_scattered(one: Differences, rate: float) -> tuple[Differences, Array, float]:
    """The margin with or without its population, and two parts of the 95% error of its shift.

    The first is the length of the jackknife's deviations (N,), which margins may have in common.
    With few inputs, a plane through the changes says what they would be at the mean of all the
    failure samples, which removes most of that error. With many it would only add noise.
    """
    count, inputs = one.points.shape
    effective = one.weights.sum() ** 2 / (one.weights @ one.weights)

    def deviations(some: Differences) -> Array:
        rests = [some[np.arange(count) != row] for row in range(count)]
        shifts = np.array([rest.shift(rest.remainder(), rate) for rest in rests])
        dof = max(effective - 2 - inputs * bool(some.population), 2)
        return stdtrit(dof, 0.975) * math.sqrt(1 - 1 / count) * (shifts - shifts.mean())

    plain = replace(one, population=None)
    choices = [(plain, deviations(plain), 0.0)]
    if one.population and 2 * inputs <= count:
        of_mean = math.hypot(*choices[0][1]) * math.sqrt(effective / one.population.size)
        choices.append((one, deviations(one), of_mean))
    return min(choices, key=lambda choice: math.hypot(*choice[1], choice[2]))
