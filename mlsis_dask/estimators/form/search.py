"""The search for a design point: the point nearest to the origin where some margins are 0.

It is sequential quadratic programming with BFGS updates. Its first step is that of Hasofer, Lind,
Rackwitz and Fiessler, and each step must lower the merit function of Zhang and Der Kiureghian.
SciPy's optimisers ask for one point at a time and tolerate neither noise nor failed solves.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from .differences import STEPS, Linearisation, hides_a_slope, is_plane, linearise
from .margins import Search
from .planes import multipliers, nearest_point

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


@dataclass(frozen=True)
class Found:
    at: Linearisation | None
    """The last linearisation that had a slope."""
    trouble: str = ""
    """Why the search did not converge, as a clause."""


def other_starts(dim: int) -> Array:
    """Points all round the origin. They are the same in each run, so a store serves them again."""
    points = _SPREAD * np.random.default_rng(0).standard_normal((8, dim))
    return np.vstack([points, -points])


def find_design_point(columns: tuple[int, ...], start: Array, stage: int) -> Search[Found]:
    first = (yield start[None])[0, list(columns)]
    at = (yield from linearise(start, columns, stage)) if np.isfinite(first).all() else None
    if at is None or not at.has_slope(columns):
        at = yield from _elsewhere(columns, first, len(start))
    if at is None:
        return Found(None, "it has no slope at the inputs' medians or at 16 points around them")

    inverse, shortest, idle = np.eye(len(start)), np.inf, 0
    for _ in range(_MOST_STEPS):
        normals, distances = at.planes(columns)
        target = nearest_point(normals, distances)
        length = float(np.linalg.norm(target - at.u))
        if length < _TOLERANCES[at.stage] and (normals @ target > distances - 1e-3).all():
            if at.stage + 1 < len(STEPS) and (yield from hides_a_slope(at, columns)):
                return (yield from find_design_point(columns, at.u, len(STEPS) - 1))
            return _unless_crossed(at, columns, (yield 0 * start[None])[0])
        if np.linalg.norm(at.u) > FURTHEST:
            return Found(at, f"it does not reach 0 within {FURTHEST:g} standard deviations")
        # Short steps that get no shorter are led by the noise of the gradient.
        idle = idle + 1 if 0.8 * shortest < length < 3 * _SHORT_STEP else 0
        shortest = min(shortest, length)
        slack = distances - normals @ at.u
        pull = multipliers(normals @ inverse @ normals.T, slack + normals @ inverse @ at.u)
        step = inverse @ (pull @ normals - at.u)
        u = None if idle >= 2 else (yield from _line_search(at, columns, step, pull))
        if u is None and at.stage + 1 == len(STEPS):
            return Found(
                at,
                "no step leads nearer to one, as happens at a kink, with noise, or if g is never 0",
            )
        if (
            u is not None
            and len(u) > _FEW_INPUTS
            and np.linalg.norm(u - target) < 1e-9 < length - 1
        ):
            arrived = yield from _on_plane(at, columns, u)
            if arrived:
                return Found(arrived)
        following = yield from (
            linearise(at.u, columns, at.stage + 1) if u is None else linearise(u, columns, at.stage)
        )
        if not following.has_slope(columns):
            return Found(at, "the search reached a point where g has no slope or no value")
        if following.stage == at.stage:
            turn = (following.jacobian - at.jacobian)[list(columns)] / at.norms(columns)[:, None]
            inverse = _updated(inverse, following.u - at.u, following.u - at.u + pull @ turn)
        else:
            inverse, shortest, idle = np.eye(len(start)), np.inf, 0
        at = following
    return Found(at, f"{_MOST_STEPS} steps did not settle on one")


def _unless_crossed(at: Linearisation, columns: tuple[int, ...], at_origin: Array) -> Found:
    """A plane must have the origin on its true side, which one on a band's far edge has not."""
    distance = at.planes(columns)[1][0]
    if len(columns) == 1 and abs(distance) > _SHORT_STEP and distance * at_origin[columns[0]] < 0:
        return Found(at, "the search stepped over a narrow band, such as that of a resonance")
    return Found(at)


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


def _elsewhere(columns: tuple[int, ...], first: Array, dim: int) -> Search[Linearisation | None]:
    """A start with a slope, where the first has none or cannot be solved."""
    points = other_starts(dim)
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
