"""A field's mean and standard deviation where they vary in space."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ... import checks
from ...arrays import Array
from ...errors import InputError

Moment = float | Callable[[Array], Any]
"""One number, or a function from points (P, d) to values (P,)."""


def trend(distribution: str, mean: Moment, std: Moment, points: Array) -> Array:
    """(2, P): the mean and the standard deviation of the Gaussian field underneath."""
    means, stds = at_points("mean", mean, points), at_points("std", std, points)
    _require("std must not be negative", stds >= 0, stds, points)
    if not stds.any():
        raise InputError("std is 0 at every point, so the field is not random")
    if distribution == "gaussian":
        return np.array([means, stds])
    _require("the mean of a lognormal field must be positive", means > 0, means, points)
    variances = np.log1p((stds / means) ** 2)
    return np.array([np.log(means) - variances / 2, np.sqrt(variances)])


def at_points(name: str, moment: Moment, points: Array) -> Array:
    if not callable(moment):
        return np.full(len(points), checks.number(name, moment))
    task = f"It gets the points as an array {points.shape}, and must return a number for each."
    try:
        values = np.asarray(moment(points.copy()), dtype=float)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the function for {name} failed with {error!r}. {task}") from error
    if values.shape not in ((), (len(points),), (len(points), 1)):
        raise InputError(f"the function for {name} returned the shape {values.shape}. {task}")
    values = np.broadcast_to(values.ravel(), len(points))
    _require(f"{name} must be finite", np.isfinite(values), values, points)
    return values


def _require(rule: str, holds: Any, values: Array, points: Array) -> None:
    for row in np.flatnonzero(~holds)[:1]:
        raise InputError(f"{rule}, but it is {values[row]:g} at the point {points[row].tolist()}")
