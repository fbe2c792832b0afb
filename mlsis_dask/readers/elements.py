"""The centres and volumes of finite elements. A line's volume is its length, a face's its area."""

import re
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..arrays import Array, Indices
from ..errors import InputError


@dataclass(frozen=True)
class _Shape:
    corners: list[tuple[int, ...]]
    """On the reference element, in the order that the mesh formats share."""
    simplex_axes: int
    """How many of the leading axes span a triangle or a tetrahedron."""


_TRIANGLE, _SQUARE = [(0, 0), (1, 0), (0, 1)], [(0, 0), (1, 0), (1, 1), (0, 1)]
_SHAPES = {
    "line": _Shape([(0,), (1,)], 1),
    "triangle": _Shape([*_TRIANGLE], 2),
    "quad": _Shape([*_SQUARE], 1),
    "tetra": _Shape([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)], 3),
    "wedge": _Shape([(*corner, z) for z in (0, 1) for corner in _TRIANGLE], 2),
    "hexahedron": _Shape([(*corner, z) for z in (0, 1) for corner in _SQUARE], 1),
}
_VTK_NAMES = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}


def measure(kind: str, nodes: Array, elements: Indices) -> tuple[Array, Array]:
    """The means of the corners (E, 3) and the volumes (E,) of elements of one of meshio's kinds.

    Quadratic elements are integrated with their curved edges, and higher ones by their corners.
    """
    name = re.sub(r"^vtk_lagrange_|\d+$", "", kind.lower())
    name, x = _VTK_NAMES.get(name, name), nodes[elements]
    if name == "polygon":
        spokes = x - x[:, :1]
        normals = np.cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1)
        return x.mean(axis=1), np.linalg.norm(normals, axis=1) / 2
    if name == "pyramid":
        return x[:, :5].mean(axis=1), _volumes(_SHAPES["hexahedron"], _collapsed(x))
    if name not in _SHAPES:
        raise InputError(f"elements of the kind {kind} cannot be measured")
    shape = _SHAPES[name]
    return x[:, : len(shape.corners)].mean(axis=1), _volumes(shape, x)


def _collapsed(pyramids: Array) -> Array:
    """Pyramids as hexahedra whose top face has shrunk to the apex."""
    if pyramids.shape[1] not in (13, 14):
        return pyramids[:, [0, 1, 2, 3, 4, 4, 4, 4]]
    edges = [pair for pair in combinations(range(5), 2) if pair not in ((0, 2), (1, 3))]
    middles = _nearest(pyramids[:, 5:], pyramids[:, edges].mean(axis=2))
    return np.concatenate([pyramids[:, [0, 1, 2, 3, *[4] * 8]], middles], axis=1)


def _volumes(shape: _Shape, x: Array) -> Array:
    """The integral of the Jacobian of the map from the reference element to nodes (E, n, 3)."""
    x = x - x[:, :1]
    corners = np.array(shape.corners, dtype=float)
    linear, (reference, powers) = _basis(shape, len(corners))[1], _basis(shape, x.shape[1])
    straight = _monomials(reference, linear) @ np.linalg.inv(_monomials(corners, linear))
    placed = straight @ x[:, : len(corners)]
    if len(powers) > len(corners):
        placed = _nearest(x, placed)
    coefficients = np.linalg.inv(_monomials(reference, powers)) @ placed
    volumes = np.zeros(len(x))
    for point, weight in _quadrature(shape, 2 * powers.max()):
        lowered = [np.maximum(powers - step, 0) for step in np.eye(len(point), dtype=int)]
        slopes = powers.T * np.prod(point ** np.array(lowered), axis=2)
        tangents = slopes @ coefficients
        gram = np.linalg.det(tangents @ tangents.transpose(0, 2, 1))
        volumes += weight * np.sqrt(np.maximum(gram, 0))
    return volumes


def _basis(shape: _Shape, nodes: int) -> tuple[Array, Indices]:
    """The reference nodes and the exponents of a quadratic element, or else of the linear one."""
    every = np.array(list(product(range(3), repeat=len(shape.corners[0]))))
    split = shape.simplex_axes
    degrees = np.column_stack([every[:, :split].sum(axis=1), every[:, split:]])
    complete = degrees.max(axis=1) <= 2
    if nodes == complete.sum():
        return every[complete] / 2, every[complete]
    # A serendipity element has nodes on its corners and edges only.
    serendipity = complete & ((degrees == 2).sum(axis=1) <= 1)
    if nodes == serendipity.sum():
        odd = every % 2
        on_edge = odd[:, :split].any(axis=1) + odd[:, split:].sum(axis=1) <= 1
        return every[complete & on_edge] / 2, every[serendipity]
    return np.array(shape.corners, dtype=float), every[degrees.max(axis=1) <= 1]


def _monomials(points: Array, powers: Indices) -> Array:
    return np.prod(points[:, None] ** powers, axis=2)


def _nearest(x: Array, places: Array) -> Array:
    """The nodes (E, n, 3) that lie nearest to `places` (E, m, 3), in one order for all elements.

    Formats number the nodes between the corners differently, and meshio converts only some.
    """
    distances = [((x - places[:, [k]]) ** 2).sum(axis=(0, 2)) for k in range(places.shape[1])]
    return x[:, linear_sum_assignment(np.array(distances))[1]]


def _quadrature(shape: _Shape, count: int) -> list[tuple[Array, float]]:
    """Gauss's rule on a cube, with the simplex axes drawn together by Duffy's transformation."""
    abscissas, weights = np.polynomial.legendre.leggauss(count)
    rule = []
    for index in map(list, product(range(count), repeat=len(shape.corners[0]))):
        point, weight = (abscissas[index] + 1) / 2, np.prod(weights[index] / 2)
        for axis in range(1, shape.simplex_axes):
            left = 1 - point[:axis].sum()
            point[axis] *= left
            weight *= left
        rule.append((point, float(weight)))
    return rule
