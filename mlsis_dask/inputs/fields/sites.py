"""Where a random field is wanted: the points of a mesh, or the centres of a box's cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import checks
from ...arrays import Array
from ...errors import InputError

MAX_POINTS = 50_000_000  # One realisation then takes 400 MB.


@dataclass(frozen=True)
class Grid:
    """The centres of equal cells in a box (d, 2), with the last axis running fastest."""

    box: Array
    cells: tuple[int, ...]

    def __len__(self) -> int:
        return math.prod(self.cells)

    @property
    def axes(self) -> list[Array]:
        spans = zip(self.box, self.cells, strict=True)
        return [low + (high - low) * (np.arange(n) + 0.5) / n for (low, high), n in spans]


Sites = Grid | Array


def as_points(sites: Sites) -> Array:
    if isinstance(sites, Grid):
        return np.stack(np.meshgrid(*sites.axes, indexing="ij"), axis=-1).reshape(len(sites), -1)
    return sites


def numbers(name: str, given: object) -> Array:
    """A copy of `given` as finite floats that cannot be changed."""
    try:
        array = np.asarray(given)
    except ValueError:
        raise InputError(f"{name} must be an array, but its rows differ in length") from None
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite numbers only, not {given!r:.80}")
    array = np.array(array, dtype=float, order="C")
    array.flags.writeable = False
    return array


def read_box(given: object) -> Array:
    box = np.atleast_2d(numbers("box", given))
    if box.shape not in ((1, 2), (2, 2), (3, 2)) or not (box[:, 0] < box[:, 1]).all():
        raise InputError(
            "box must give (low, high), with low below high, for each of 1 to 3 axes, such as "
            f"[(0, 2), (0, 1)], not {given!r:.80}"
        )
    return box


def read_sites(points: Any, box: Array | None, cells: Any) -> tuple[Sites, ...]:
    """The sites of each level, or one set for all."""
    if (points is None) == (cells is None) or (points is None and box is None):
        raise InputError("say where the field is wanted: give either points, or a box and cells")
    if box is not None and points is None:
        per_axis = isinstance(cells, tuple) and len(cells) == len(box)
        listed = [cells] if per_axis else per_level("cells", cells)
        return tuple(_grid(box, entry) for entry in listed)
    sets = tuple(_point_set(entry) for entry in (points if _several_sets(points) else [points]))
    if len({entry.shape[1] for entry in sets} | ({len(box)} if box is not None else set())) > 1:
        raise InputError("the points of all levels, and the box, must have the same number of axes")
    if box is not None:
        for entry in sets:
            outside = (abs(entry - box.mean(axis=1)) > (0.5 + 1e-6) * np.ptp(box, axis=1)).any(1)
            if outside.any():
                raise InputError(f"the point {entry[outside][0].tolist()} is outside the box")
    return sets


def per_level(name: str, given: Any) -> list[Any]:
    """A setting as a list: of one entry for all levels, or of one for each."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    listed = list(given) if isinstance(given, list | tuple | range) else [given]
    if not listed:
        raise InputError(f"{name} is empty: give one value, or one for each level")
    return listed


def _grid(box: Array, cells: Any) -> Grid:
    counts = [checks.whole("cells", count) for count in per_level("cells", cells)]
    if len(counts) not in (1, len(box)):
        raise InputError(f"cells has {len(counts)} entries for a box with {len(box)} axes")
    counts *= len(box) // len(counts)
    checks.whole("the number of cells", math.prod(counts), high=MAX_POINTS)
    return Grid(box, tuple(counts))


def _several_sets(points: Any) -> bool:
    """Tell a list of levels from a list of points, whose rows all have the same 1 to 3 entries."""
    rows = Sequence | np.ndarray
    if not isinstance(points, list | tuple) or not points:
        return False
    if not all(isinstance(entry, rows) and len(entry) for entry in points):
        return False
    if isinstance(points[0][0], rows):
        return True
    sizes = set(map(len, points))
    return max(sizes) > 3 or (len(sizes) > 1 and isinstance(points[0], np.ndarray))


def _point_set(given: Any) -> Array:
    if isinstance(given, np.ndarray) and given.ndim:
        checks.whole("the number of points", len(given), high=MAX_POINTS)
    points = numbers("points", given)
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or not points.size or points.shape[1] > 3:
        hint = ". Transpose them" if points.ndim == 2 and 0 < len(points) <= 3 else ""
        raise InputError(
            f"points must have shape (P, d) with d from 1 to 3, not {np.shape(given)}{hint}"
        )
    return points
