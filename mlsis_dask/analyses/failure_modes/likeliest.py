"""The most likely failure point where inputs have steps, or a copula that is not Gaussian.

There the failing point nearest to the origin will not do. A smooth model of g puts a count between
two of its values, and under such a copula the nearest point is not the one of greatest density.
"""

import numpy as np

from ...arrays import Array, Indices, Mask
from ...estimators.draws import Draws
from ...inputs.inverse import preimage
from .scores import Scores
from .surface import Surface, fit_surface, unit

_FEWEST = 30
"""The samples that are kept at least, for a model of g."""
_MOST_SEARCHED = 20
"""With more dependent inputs than this, the search would take seconds."""


def likeliest(
    space: Scores, samples: Draws, importance: Array, point: Array, fitted: bool
) -> tuple[Array, bool]:
    """A mode's `point` mended, and whether it is from a model of g. All points are uncorrelated."""
    if space.gaussian and not space.stepped:
        return point, fitted
    z = space.from_uncorrelated(samples.points)
    held, alike = _commonest_steps(space, z, samples.weights, importance)
    if space.gaussian and not held:
        return point, fitted
    linked = {int(k) for block in space.blocks for k in block.coordinates}
    free = np.array(sorted(linked - held.keys()), dtype=np.intp)
    rest = np.setdiff1d(np.arange(len(point)), [*free, *held])

    # In many dimensions a sample's other coordinates are mostly noise, so the point's are kept.
    candidates = z[alike]
    if len(point) > 3:
        candidates[:, rest] = point[rest]
    candidates[:, list(held)] = list(held.values())
    start = candidates[np.argmin(space.unlikeliness(candidates))]

    w, values, weights = samples.points[alike], samples.values[alike], samples.weights[alike]
    surface = fit_surface(w, values, weights, importance)
    if surface is not None and len(free) <= _MOST_SEARCHED:
        found = _search(space, surface, start, free, rest)
        # A point far outside the samples' scatter rests on the model alone.
        if found is not None and abs(found - np.average(z[alike], 0, weights)).max() < 3:
            return space.to_uncorrelated(found[None])[0], True
    return space.to_uncorrelated(start[None])[0], False


def _commonest_steps(
    space: Scores, z: Array, weights: Array, importance: Array
) -> tuple[dict[int, float], Mask]:
    """By coordinate, the least extreme score on the step that most failures lie on, and those."""
    held, alike = {}, np.ones(len(z), dtype=bool)
    for k in sorted(space.stepped, key=lambda k: -importance[k]):
        x = space.stepped[k].physical(z[:, k])
        values, which = np.unique(x[alike], return_inverse=True)
        commonest = values[np.argmax(np.bincount(which, weights[alike]))]
        (low,), (high,), _ = preimage(space.stepped[k], np.array([commonest]), stepped=True)
        # A load that is present has a continuous law there. The margin keeps a score on its step.
        if high - low > 1e-5:
            held[k] = float(np.clip(0, low + 1e-6, high - 1e-6))
            if np.sum(alike & (x == commonest)) >= min(_FEWEST, alike.sum() / 4):
                alike &= x == commonest
    return held, alike


def _search(
    space: Scores, surface: Surface, start: Array, free: Indices, rest: Indices
) -> Array | None:
    """The densest failing scores, over the `free` ones and how far the `rest` go downhill."""
    from scipy.optimize import minimize

    downhill = unit(surface.descent(space.to_uncorrelated(start[None])[0])[rest])

    def scores(x: Array) -> Array:
        z = start.copy()
        z[free], z[rest] = x[1:], x[0] * downhill
        return z[None]

    def failing(x: Array) -> float:
        w = space.to_uncorrelated(scores(x))[0]
        return -float(surface.constant + (surface.slope + surface.gradient(w)) @ w / 2)

    found = minimize(
        lambda x: space.unlikeliness(scores(x))[0],
        np.r_[start[rest] @ downhill, start[free]],
        method="SLSQP",
        constraints={"type": "ineq", "fun": failing},
        options={"eps": 1e-5},
    )
    return scores(found.x)[0] if found.success else None
