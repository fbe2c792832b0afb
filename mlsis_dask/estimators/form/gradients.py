"""Gradients and curvatures by finite differences that a solver's printed digits do not spoil.

Steps are in standard deviations, and far longer than is usual. An error in a gradient's direction
changes β only by its square, so a long step's bias does less harm than a short one's noise.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from .margins import Search

STEPS = (0.003, 0.04, 0.3)
"""A search begins with forward differences, and goes on to central ones if they do not serve."""
_ROUGH_STEP = 0.25
"""For curvatures. With six digits and a response that scatters by 5%, β·κ is good to 0.005."""
_SMOOTH_STEP = 0.02
"""For the curvatures of a solver that gives all its digits."""
_SIDEWAYS = 0.3
_OFF_PLANE = 0.0005
"""So far sideways in each input, a plane that tilts by 0.002 would mostly miss by more."""
_HIDDEN = 0.01
"""In standard deviations. Inputs that move a margin by less change β by under 0.001."""
_BENT = 0.3
"""A slope that changes by less than this share of the gradient within a difference is steady."""
_UNEVEN = 0.5
"""Of the greatest bend. An exponential that grows 50-fold in a standard deviation gives 0.25."""
_RESOLVED = 300
"""The units of the last printed digit that a step must change a margin by."""


@dataclass(frozen=True)
class Linearisation:
    """All K margins near one point."""

    u: Array
    values: Array
    """(K,)"""
    jacobian: Array
    """(K, dim)"""
    stage: int
    """The place of its step in `STEPS`."""
    bends: Array
    """(K,): the greatest change of slope within a central difference, over the gradient's norm."""

    def planes(self, columns: tuple[int, ...]) -> tuple[Array, Array]:
        """Unit normals (m, dim) and distances (m,). A margin fails where normal · u ≥ distance."""
        rows, norms = self.jacobian[list(columns)], self.norms(columns)
        return -rows / norms[:, None], (self.values[list(columns)] - rows @ self.u) / norms

    def norms(self, columns: tuple[int, ...]) -> Array:
        return np.hypot.reduce(self.jacobian[list(columns)], axis=1, initial=0.0)

    def has_slope(self, columns: tuple[int, ...]) -> bool:
        norms = self.norms(columns)
        return bool(np.all((norms > 0) & np.isfinite(norms)))


def linearise(u: Array, columns: tuple[int, ...], stage: int = 0) -> Search[Linearisation]:
    """With the shortest step, from `stage` on, that resolves the margins `columns`."""
    values, own = (yield u[None])[0], list(columns)
    lengths = STEPS[stage] * _unequal(len(u))
    steps = np.diag(lengths)
    if stage:
        ahead, behind = np.split((yield np.vstack([u + steps, u - steps])) - values, 2)
    else:
        ahead = (yield u + steps) - values
        behind = np.full_like(ahead, np.nan)
        if (lost := ~np.isfinite(ahead[:, own]).all(axis=1)).any():
            behind[lost] = (yield u - steps[lost]) - values
    ahead, behind = (np.where(np.isfinite(x), x, np.nan) for x in (ahead, behind))
    changes = (
        np.where(np.isnan(ahead), -behind, ahead) - np.where(np.isnan(behind), -ahead, behind)
    ) / 2
    if stage + 1 < len(STEPS) and not all(_is_resolved(x) for x in changes.T[own]):
        return (yield from linearise(u, columns, stage + 1))
    bends = np.nan_to_num(abs(ahead + behind)).max(axis=0) / np.hypot.reduce(
        changes, axis=0, initial=0.0
    )
    return Linearisation(u, values, (changes / lengths[:, None]).T, stage, bends)


def _is_resolved(changes: Array) -> bool:
    """False if they are unknown, all 0, or small multiples of one unit, as rounding leaves them."""
    sizes = abs(changes[changes != 0])
    if not (len(sizes) and np.isfinite(sizes).all()):
        return False
    if len(sizes) == 1:
        return True
    multiples = np.arange(1, _RESOLVED + 1)[:, None] * (sizes / sizes.max())
    whole = abs(multiples - multiples.round()) < 1e-5
    return not (whole & (multiples > 0.5)).all(axis=1).any()


def hides_a_slope(at: Linearisation, columns: tuple[int, ...]) -> Search[bool]:
    """Whether inputs without any slope act over a longer step, as those do that a deck rounds."""
    own = list(columns)
    flat = np.unique(at.jacobian[own] == 0, axis=0)
    if not (flat := flat[flat.any(axis=1)]).size:
        return False
    values = yield at.u + 2 * STEPS[-1] * _unequal(len(at.u)) * flat
    tested = (flat[:, None] == (at.jacobian[own] == 0)).all(axis=2)
    return bool((abs(values[:, own] - at.values[own]) > _HIDDEN * at.norms(columns))[tested].any())


def is_bent(at: Linearisation, columns: tuple[int, ...]) -> bool:
    """Whether the slope changes much within the differences of `at`, smoothly or not."""
    return bool(at.bends[list(columns)].max() > _BENT)


def is_kinked(at: Linearisation, columns: tuple[int, ...]) -> Search[bool]:
    """Whether the slope jumps within the differences of `at`, as at a kink or with noise."""
    own = list(columns)
    if not is_bent(at, columns):
        return False
    steps = np.diag(STEPS[at.stage] * _unequal(len(at.u)))
    points = at.u + np.vstack([share * steps for share in (-1, -0.5, 0, 0.5, 1)])
    values = (yield points)[:, own].reshape(5, len(steps), -1)
    # The slope of a smooth margin, however steep, changes about as much in each part of a step.
    bends = np.diff(values, 2, axis=0)
    uneven = abs(np.diff(bends, 2, axis=0)[0]).max(axis=0)
    return bool((uneven > _UNEVEN * abs(bends).max(axis=(0, 1))).any())


def _unequal(dim: int) -> Array:
    """Unequal steps keep the changes of an exact plane from looking like rounded numbers'."""
    return 1 + 0.2 * np.sin(np.arange(1.0, dim + 1))


def is_plane(at: Linearisation, columns: tuple[int, ...], u: Array, count: int) -> Search[bool]:
    """Whether `count` solves around the distant point `u` agree with the linearisation."""
    normals, distances = at.planes(columns)
    points = u + _SIDEWAYS * np.random.default_rng(columns).standard_normal((count, len(u)))
    gaps = (yield points)[:, list(columns)] / at.norms(columns) - (distances - points @ normals.T)
    return bool(abs(gaps).max() < _OFF_PLANE)


def curvatures(at: Linearisation, column: int) -> Search[tuple[Array, float]]:
    """The dim - 1 principal curvatures, or NaN where a solve failed, and the noise in their sum.

    One is positive where the limit state bends into the failure domain, and so makes it smaller.
    """
    from scipy.linalg import null_space

    normal = at.planes((column,))[0]
    tangents = null_space(normal).T
    if not (count := len(tangents)):
        return np.empty(0), 0.0

    def differences(steps: Array) -> Search[tuple[Array, Array]]:
        """The first and the second derivative along each step."""
        ahead, behind = np.split((yield np.vstack([at.u + steps, at.u - steps]))[:, column], 2)
        lengths = np.linalg.norm(steps, axis=1)
        return (ahead - behind) / (2 * lengths), (
            ahead + behind - 2 * at.values[column]
        ) / lengths**2

    # Two very short steps give the same curvature only if no digits are lost.
    _, trial = yield from differences(np.outer([1, np.exp(-1)], _SMOOTH_STEP * tangents[0]))
    trial /= at.norms((column,))
    step = _SMOOTH_STEP if np.ptp(trial) < 1e-3 and abs(trial).min() > 1e-9 else _ROUGH_STEP
    first, second = np.triu_indices(count, 1)
    # Along the normal only a slope is needed, which a shorter step gives with less bias.
    directions = [normal / 3, tangents, (tangents[first] + tangents[second]) / np.sqrt(2)]
    slopes, bends = yield from differences(step * np.vstack(directions))
    along = bends[1:] / -slopes[0]
    if not (np.isfinite(along).all() and slopes[0] < 0):
        return np.full(count, np.nan), 0.0
    noise = 0.0
    if at.stage and step == _ROUGH_STEP:
        # The search met noise. True curvatures are the same over a longer step, and noise is less.
        _, again = yield from differences(1.5 * step * tangents)
        noise = float(np.linalg.norm(again / -slopes[0] - along[:count]))
    hessian = np.diag(along[:count])
    hessian[second, first] = along[count:] - (along[first] + along[second]) / 2
    return np.linalg.eigvalsh(hessian).astype(float), noise
