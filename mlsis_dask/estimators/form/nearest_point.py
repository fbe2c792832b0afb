"""The search for a design point: the point nearest to the origin where some margins are 0.

It is sequential quadratic programming with BFGS updates. Its first step is that of Hasofer, Lind,
Rackwitz and Fiessler, and each step must lower the merit function of Zhang and Der Kiureghian.
SciPy's optimisers ask for one point at a time and tolerate neither noise nor failed solves.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from .gradients import (
    STEPS,
    Linearisation,
    hides_a_slope,
    is_bent,
    is_kinked,
    is_plane,
    linearise,
)
from .margins import Search
from .wedges import Wedge, multipliers, nearest_point, reach

FURTHEST = 20.0
"""A limit state that is further away than this has a probability below 1e-88."""
_TOLERANCES = (0.01, 0.02, 0.05)
"""The step that ends a search, for each of `STEPS`. The error of β is less than its square."""
_MOST_STEPS = 60
_LONGEST_STEP = 10.0
_SHORT_STEP = 0.1
"""Within this, the merit function is too flat to judge a step by a solver's printed digits."""
_HALVINGS = 7
_FEW_INPUTS = 3
"""With so few, a gradient is hardly dearer than a test of whether it has changed."""
_SPREAD = 2.0
"""Of the points that look for a slope: as far out as failures usually lie."""
_BIAS = 0.005
"""An error of β that changes the probability by about 2%."""
_BEHIND_BAND = 0.05
"""A band of failures counts as a half-space if less than this share of that lies behind it."""


@dataclass(frozen=True)
class SearchEnd:
    at: Linearisation | None
    """The last linearisation that had a slope."""
    trouble: str = ""
    """Why the search did not converge, as a clause."""


def other_starts(dim: int) -> Array:
    """Points all round the origin. They are the same in each run, so a store serves them again."""
    points = _SPREAD * np.random.default_rng(0).standard_normal((8, dim))
    return np.vstack([points, -points])


def find_design_point(columns: tuple[int, ...], start: Array, stage: int) -> Search[SearchEnd]:
    at = yield from _first_slope(columns, start, stage)
    if at is None:
        return SearchEnd(
            None, "no slope was found at the start of the search or at 16 points around"
        )

    inverse, shortest, idle = np.eye(len(start)), np.inf, 0
    crawling = False  # Whether the longest differences were tried, and did not help.
    for _ in range(_MOST_STEPS):
        normals, distances = at.planes(columns)
        target = nearest_point(normals, distances)
        length = float(np.linalg.norm(target - at.u))
        if length < _TOLERANCES[at.stage] and (normals @ target > distances - 1e-3).all():
            if at.stage + 1 < len(STEPS) and (yield from hides_a_slope(at, columns)):
                return (yield from find_design_point(columns, at.u, len(STEPS) - 1))
            if not crawling and (unbiased := (yield from _if_biased(at, columns))):
                at, crawling, inverse, shortest, idle = (
                    unbiased,
                    True,
                    np.eye(len(start)),
                    np.inf,
                    0,
                )
                continue
            return _unless_crossed(at, columns, (yield 0 * start[None])[0])
        if np.linalg.norm(at.u) > FURTHEST:
            return SearchEnd(at, f"the search went beyond {FURTHEST:g} standard deviations")
        # Short steps that get no shorter are led by the noise of the gradient.
        idle = idle + 1 if 0.8 * shortest < length < 3 * _SHORT_STEP else 0
        shortest = min(shortest, length)
        slack = distances - normals @ at.u
        pull = multipliers(normals @ inverse @ normals.T, slack + normals @ inverse @ at.u)
        step = inverse @ (pull @ normals - at.u)
        stage = at.stage
        u = None if idle >= 2 else (yield from _line_search(at, columns, step, pull))
        if u is None and not crawling:
            # If the longest differences do not help, noise was not to blame, and their bias harms.
            crawling = stage + 1 == len(STEPS)
            stage += -1 if crawling else 1
        elif u is None:
            # Steps also stay short where the limit state bends almost like the sphere around the
            # origin. There a long step in their direction gains.
            if idle >= 2:
                u = yield from _line_search(at, columns, step / np.linalg.norm(step), pull)
                shortest, idle = np.inf, 0
            if u is None:
                return SearchEnd(at, (yield from _why_stalled(at, columns)))
        if (
            u is not None
            and len(u) > _FEW_INPUTS
            and np.linalg.norm(u - target) < 1e-9 < length - 1
        ):
            arrived = yield from _on_plane(at, columns, u)
            if arrived:
                return SearchEnd(arrived)
        following = yield from linearise(at.u if u is None else u, columns, stage)
        if not following.has_slope(columns):
            lacks = "slope" if np.isfinite(following.norms(columns)).all() else "finite value"
            return SearchEnd(at, f"the search reached a place where g has no {lacks}")
        if following.stage == at.stage == stage:
            turn = (following.jacobian - at.jacobian)[list(columns)] / at.norms(columns)[:, None]
            inverse = _updated(inverse, following.u - at.u, following.u - at.u + pull @ turn)
        else:
            inverse, shortest, idle = np.eye(len(start)), np.inf, 0
        at = following
    return SearchEnd(at, f"{_MOST_STEPS} steps did not settle on one")


def search_from_crossing(
    columns: tuple[int, ...], dim: int, stage: int
) -> Search[SearchEnd | None]:
    """A search that starts on the limit state, or None if a walk from the origin does not meet it.

    A step to where the slope predicts 0 can go far astray: a ratio is nearly level at the medians,
    and has a pole behind the limit state. A walk only compares values, so it is the same for a
    difference, a ratio, a logarithm or a power.
    """
    origin = np.zeros(dim)
    at = yield from _first_slope(columns, origin, stage)
    if at is None:
        return None

    def margin(u: Array) -> Search[float]:
        return float((yield u[None])[0, list(columns)].max())

    at_origin = yield from margin(origin)
    side = -1 if at_origin <= 0 else 1
    way = side * Wedge(*at.planes(columns)).bound[0]
    near, far, least, crossing = 0.0, np.inf, side * at_origin, None
    while far - near > _SHORT_STEP and near < FURTHEST:
        radius = min(near + 1, (near + far) / 2)
        value = side * (yield from margin(radius * way))
        if 0 < value <= least:
            near, least = radius, value
        else:
            # A margin that has risen again, or has no value, may have been 0 on the way too.
            far, crossing = radius, radius if value <= 0 else crossing
    if crossing is None:
        return None
    found = yield from find_design_point(columns, crossing * way, stage)
    if found.at and not found.trouble:
        normal, distance = Wedge(*found.at.planes(columns)).bound
        behind = side * reach(abs(distance), _BEHIND_BAND) * normal
        if side * (yield from margin(behind)) > 0:
            return SearchEnd(
                found.at, "g changes its sign only in a narrow band, which is no half-space"
            )
    return found


def _if_biased(at: Linearisation, columns: tuple[int, ...]) -> Search[Linearisation | None]:
    """One by shorter differences, if the longest misjudge a smooth margin that bends sharply."""
    if at.stage + 1 < len(STEPS) or not is_bent(at, columns) or (yield from is_kinked(at, columns)):
        return None
    shorter = yield from linearise(at.u, columns, at.stage - 1)
    moved = abs(shorter.planes(columns)[1] - at.planes(columns)[1]).max()
    return shorter if moved > _BIAS else None


def _why_stalled(at: Linearisation, columns: tuple[int, ...]) -> Search[str]:
    words = f"the search stalled {np.linalg.norm(at.u):.3g} standard deviations from the medians"
    if (yield from is_kinked(at, columns)):
        words += ", where the slope of g jumps, so it has a kink or noise there"
    return words


def _unless_crossed(at: Linearisation, columns: tuple[int, ...], at_origin: Array) -> SearchEnd:
    """A plane must have the origin on its true side, which one on a band's far edge has not."""
    distance = at.planes(columns)[1][0]
    if len(columns) == 1 and abs(distance) > _SHORT_STEP and distance * at_origin[columns[0]] < 0:
        return SearchEnd(at, "the search stepped over a change of sign, and ended on a second one")
    return SearchEnd(at)


def _on_plane(
    at: Linearisation, columns: tuple[int, ...], u: Array
) -> Search[Linearisation | None]:
    """The linearisation moved to `u`, if the margins prove to be planes. That saves a gradient."""
    values, own = (yield u[None])[0], list(columns)
    missed = (values - at.values - at.jacobian @ (u - at.u))[own] / at.norms(columns)
    if not (abs(missed).max() < 1e-4 and (yield from is_plane(at, columns, u, 2))):
        return None
    jacobian = np.full_like(at.jacobian, np.nan)
    jacobian[own] = at.jacobian[own]
    return replace(at, u=u, values=values, jacobian=jacobian)


def _first_slope(
    columns: tuple[int, ...], start: Array, stage: int
) -> Search[Linearisation | None]:
    """The linearisation at `start`, or at another point if that has no slope or no value."""
    first = (yield start[None])[0, list(columns)]
    if np.isfinite(first).all():
        at = yield from linearise(start, columns, stage)
        if at.has_slope(columns):
            return at
    points = other_starts(len(start))
    values = (yield points)[:, list(columns)]
    usable = np.flatnonzero(np.isfinite(values).all(axis=1) & (values != first).any(axis=1))
    for row in usable[np.argsort(abs(values[usable]).max(axis=1))][:2]:
        at = yield from linearise(points[row], columns)
        if at.has_slope(columns):
            return at
    return None


def _line_search(
    at: Linearisation, columns: tuple[int, ...], step: Array, pull: Array
) -> Search[Array | None]:
    """A point along the step with a lower merit, or None."""
    own, norms, normals = list(columns), at.norms(columns), at.planes(columns)[0]
    step = step * min(1.0, _LONGEST_STEP / np.linalg.norm(step))
    penalty = 2 * max(abs(pull).max(), np.linalg.norm(at.u), 1.0)

    def gaps(values: Array) -> Array:
        """How far each margin is from failing, or for a lone one from 0."""
        return np.where((len(own) == 1) | ~(values[own] < 0), values[own] / norms, 0.0)

    def merit(u: Array, values: Array) -> float:
        return float(u @ u / 2 + penalty * abs(gaps(values)).sum())

    before = merit(at.u, at.values)
    for halving in range(_HALVINGS):
        u = at.u + step / 2**halving
        values = (yield u[None])[0]
        if not np.isfinite(values[own]).all():
            continue
        if np.linalg.norm(step) < _SHORT_STEP or merit(u, values) < before:
            return u
        # A good step along a curved limit state leaves it, so it is judged after a step back.
        back = np.linalg.pinv(normals) @ gaps(values)
        if np.linalg.norm(back) < np.linalg.norm(u - at.u):
            u = u + back
            if merit(u, (yield u[None])[0]) < before:
                return u
    return None


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    """BFGS's inverse Hessian, unless the step shows none of the curvature of a minimum."""
    product = step @ change
    if not product > 0.1 * np.linalg.norm(step) * np.linalg.norm([step, change], axis=1).max():
        return inverse
    moved = inverse @ change
    mixed = np.outer(moved, step)
    return (
        inverse
        + ((1 + change @ moved / product) * np.outer(step, step) - mixed - mixed.T) / product
    )
