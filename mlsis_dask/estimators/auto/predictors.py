"""What predicts the finest level's g at some cost, and how a coarse mesh becomes such a predictor.

Nothing here can bias an estimate: a wrong prediction only costs solves.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeVar

import numpy as np
from scipy.special import ndtr

from ...arrays import Array, Mask
from ...errors import InputError
from ...surrogates.selection import REACH, Surrogate, fit
from ..solver_and_limits import SolverAndLimits
from .tuning import TUNING

T = TypeVar("T")


class Predictor(Protocol):
    @property
    def level(self) -> int | None:
        """The level on which it solves each point, or None for a learned model."""

    @property
    def offset(self) -> float:
        """The finest level's g where this level's own is 0."""

    @property
    def noise(self) -> float:
        """The usual error of its predictions near the limit state."""

    def predict(self, points: Array, values: Array) -> tuple[Array, Array]:
        """The finest level's g (N,) and its standard deviation, given g on its own level."""


def chance_below(mean: Array, noise: Array | float, threshold: float = 0.0) -> Array:
    """The probability that a normal g is `threshold` or less. The noise may be 0."""
    exact = np.equal(noise, 0)
    with np.errstate(over="ignore"):
        smooth = ndtr((threshold - mean) / np.where(exact, 1.0, noise))
    return np.where(exact, mean <= threshold, smooth)


@dataclass(frozen=True)
class Mesh:
    """g on the finest level ≈ offset + slope · g on this level. By default it is the finest."""

    level: int
    offset: float = 0.0
    slope: float = 1.0
    noise: float = 0.0

    def margin(self, values: Array) -> Array:
        return self.offset + self.slope * values

    def predict(self, points: Array, values: Array) -> tuple[Array, Array]:
        return self.margin(values), np.full(len(values), self.noise)

    def chance(self, values: Array) -> Array:
        """The probability that the finest level fails, given g on this one."""
        return chance_below(self.margin(values), self.noise)

    def cautious(self) -> "Mesh":
        return replace(self, noise=TUNING.caution * self.noise)


def fit_mesh(
    level: int, pairs: tuple[Array, Array, Array], depth: float | None
) -> tuple[Mesh, float] | None:
    """A level as a predictor, and its *blur*: its noise over the depth of failure.

    `pairs` are points with g on this level and on the finest. `depth` is the mean of −g over the
    failure domain, if that is known.
    """
    finite = np.isfinite(pairs[1]) & np.isfinite(pairs[2])
    points, x, y = pairs[0][finite], rounded(pairs[1][finite]), rounded(pairs[2][finite])
    if (far := fit_line(level, x[:32], y[:32])) is None:
        return None
    if depth and (near := abs(y) < 4 * depth).sum() >= 2 * TUNING.fewest_rows:
        # The far pairs steady the slope, which the noise of the near ones would hide.
        if (line := fit_line(level, x, y, 1 / (1 + (y / (4 * depth)) ** 2) ** 2)) is None:
            return None
        noise = float(np.linalg.norm((line.margin(x) - y)[near])) / math.sqrt(near.sum() - 2)
        return replace(line, noise=max(noise, 0.01 * depth)), max(noise / depth, 0.01)
    x, y = x[:32], y[:32]
    # A skewed g has its large errors far from the limit state, which its logarithm allows for.
    low = min(x.min(), y.min()) - 0.03 * np.ptp(y)
    alike = max(np.corrcoef(x, y)[0, 1], np.corrcoef(np.log(x - low), np.log(y - low))[0, 1])
    # Failure beyond a plane at β has a depth of 1 / β standard deviations, and β is about 3.5.
    blur = 3.5 * float(np.std(points[:32])) * math.sqrt(max(1 - alike**2, 1e-6))
    # The line is extrapolated to g = 0, so its offset must be both certain and large to count.
    error = far.noise * math.sqrt((1 + (y.mean() / y.std()) ** 2) / len(y))
    mesh = far if abs(far.offset) > max(3 * error, 0.25 * y.std()) else Mesh(level)
    return replace(mesh, noise=blur * (depth or 0.0)), blur


def fit_line(level: int, x: Array, y: Array, weights: Array | None = None) -> Mesh | None:
    """The rising line from one level's finite values to the finest's; None if there is none."""
    if len(x) < TUNING.fewest_rows or np.ptp(x) == 0 or np.ptp(y) == 0:
        return None
    x_unit, y_unit = float(abs(x).max()), float(abs(y).max())
    x, y, weights = x / x_unit, y / y_unit, np.ones(len(x)) if weights is None else weights
    weights = weights / weights.sum()
    x_mean, y_mean = weights @ x, weights @ y
    slope = weights @ ((x - x_mean) * (y - y_mean)) / (weights @ (x - x_mean) ** 2 + 1e-300)
    if not slope > 0:
        return None
    squares = weights @ (y - y_mean - slope * (x - x_mean)) ** 2
    # Two of the pairs went into the line.
    noise = np.sqrt(squares / max(1 - 2 * weights @ weights, 0.25))
    return Mesh(level, (y_mean - slope * x_mean) * y_unit, slope * y_unit / x_unit, noise * y_unit)


@dataclass(frozen=True)
class CorrectedMesh:
    """A coarse mesh with a learned model of its difference from the finest."""

    solver: SolverAndLimits
    level: int
    finest: int
    difference: Surrogate
    """Takes g on this mesh, followed by the finest level's inputs."""
    noise: float
    offset = 0.0

    def predict(self, points: Array, values: Array) -> tuple[Array, Array]:
        inputs = where_defined(partial(self.solver.inputs, self.finest), points)
        x = np.column_stack([np.where(np.isfinite(values), values, 0.0), inputs])
        middle, low, high = self.difference.predict(x)[..., 0]
        return values + middle, (high - low) / (2 * REACH)


def correct_mesh(
    solver: SolverAndLimits,
    level: int,
    finest: int,
    pairs: tuple[Array, Array, Array],
    previous: object,
) -> CorrectedMesh | None:
    """From points with g on both levels. None if too few of them are finite."""
    points, coarse, fine = pairs
    kept = np.flatnonzero(np.isfinite(coarse) & np.isfinite(fine))[-TUNING.most_rows :]
    if len(kept) < TUNING.fewest_rows or not np.ptp(fine[kept]):
        return None
    points, coarse, fine = points[kept], rounded(coarse[kept]), rounded(fine[kept])
    x = np.column_stack([coarse, solver.inputs(finest, points)])
    positive = np.r_[False, positive_inputs(partial(solver.inputs, finest), points.shape[1])]
    start = previous.difference if isinstance(previous, CorrectedMesh) else None
    far = remoteness(fine, np.quantile(abs(fine), 0.9) or np.ptp(fine))
    difference = fit(x, (fine - coarse)[:, None], positive, far, start)
    errors = coarse + difference.held_out[0, :, 0] - fine
    noise = float(np.sqrt(np.average(errors**2, weights=1 / (0.1 + far**2))))
    return CorrectedMesh(solver, level, finest, difference, noise)


def remoteness(margins: Array, scale: float) -> Array:
    """0 at the limit state, and about 1 for a usual point."""
    return np.minimum(abs(margins), 10 * scale) / scale


def positive_inputs(inputs: Callable[[Array], Array], dim: int) -> Mask:
    """The inputs that are positive even nine standard deviations out."""
    return where_defined(inputs, np.outer([-9.0, 9.0], np.ones(dim))).min(axis=0) > 0


def where_defined(function: Callable[[Array], T], points: Array) -> T:
    """`function(points)`, with the points drawn in as far as the inputs' laws need it.

    A conditional law may be undefined far out, where only free points go and no solve.
    """
    for reach in (np.inf, 7.0, 6.0, 5.0):
        with suppress(InputError), np.errstate(all="ignore"):
            return function(points.clip(-reach, reach))
    return function(points.clip(-4.0, 4.0))


def rounded(values: Array) -> Array:
    """To about eight digits of a small one among the values.

    A vectorised model's last bits may depend on how its points were batched, and an optimiser
    would blow such a difference up until the run asked for other points.
    """
    if not len(values):
        return values
    sizes = abs(np.where(np.isfinite(values), values, 0.0))
    exponents = np.frexp(np.maximum(sizes, np.quantile(sizes, 0.2, axis=0)))[1] - 26
    return np.ldexp(np.round(np.ldexp(values, -exponents)), exponents)
