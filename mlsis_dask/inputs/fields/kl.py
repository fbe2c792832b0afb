"""The choice of a Karhunen-Loève basis for a covariance and a domain, built once per process."""

import hashlib
import math
import threading
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from ...arrays import Array
from ...errors import InputError
from .covariances import Correlation
from .kl_box import Basis, ExponentialAxis, ProductBasis
from .kl_points import PointBasis, points_in_box, share_of_nodes

MAX_SEPARABLE_MODES = 20_000  # Each mode is one more dimension for the methods to sample.
MAX_MODES = 4000  # A dense eigenproblem of this size takes tens of seconds.
ROUNDING = 1e-8
"""How far short of a share the modes may fall."""
_FEW_MODES = 500
"""A basis of this size takes about a second, and the largest some twenty times more."""
_SLACK = 1e-4
"""How far the quick figure for the greatest share may lie below that of the basis itself."""

_building = threading.Lock()


def digest(*arrays: Array | None) -> str:
    summary = hashlib.sha256()
    for array in arrays:
        summary.update(repr(() if array is None else np.shape(array)).encode())
        if array is not None:
            summary.update(np.ascontiguousarray(array).data)
    return summary.hexdigest()


@dataclass(frozen=True)
class Expansion:
    """All that decides a basis. The domain is the box if there is one, and else the points."""

    correlation: Correlation
    box: Array | None = field(compare=False, repr=False)
    points: Array | None = field(compare=False, repr=False)
    weights: Array | None = field(compare=False, repr=False)
    count: int = 0
    domain: str = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "domain", digest(self.box, self.points, self.weights))

    @property
    def separable(self) -> bool:
        return self.box is not None and self.correlation.separable

    @property
    def max_modes(self) -> int:
        if self.separable:
            return MAX_SEPARABLE_MODES
        return MAX_MODES if self.points is None else min(len(self.points), MAX_MODES)

    def basis(self) -> Basis:
        with _building:  # A worker's threads all ask at the same moment.
            return _build(self)

    def reaching(self, share: float) -> "Expansion":
        """An expansion that holds this share, or if there is none, the largest that is quick."""
        most = self.max_modes
        few = replace(self, count=min(_FEW_MODES, most))
        if few.holds(share):
            return few
        if self.separable or self._exact:
            return replace(self, count=most)
        shares = few.basis().shares
        # Later modes hold less each, which settles a hopeless case at no cost.
        if shares.sum() + 2 * (most - few.count) * shares[-50:].mean() < share:
            return few
        return replace(self, count=most) if _greatest_share(few) > share - _SLACK else few

    def holds(self, share: float) -> bool:
        return bool(self.basis().shares.sum() >= share - ROUNDING)

    def greatest_share(self, most: int) -> float:
        """The share that `most` modes would hold. Nyström's is that of all its nodes."""
        if self.separable:
            return float(replace(self, count=self.max_modes).basis().shares[:most].sum())
        return 1.0 if self._exact else _greatest_share(replace(self, count=_FEW_MODES))

    @property
    def _exact(self) -> bool:
        """Whether every point can be a node, so that any share is within reach."""
        return self.points is not None and len(self.points) <= MAX_MODES

    def weighted_points(self) -> tuple[Array, Array]:
        """Points that stand for the domain, and their weights."""
        points = self.points if self.box is None else points_in_box(self.box)
        assert points is not None
        return points, np.ones(len(points)) if self.weights is None else self.weights


@lru_cache(maxsize=8)
def _greatest_share(expansion: Expansion) -> float:
    return share_of_nodes(expansion.correlation, *expansion.weighted_points(), MAX_MODES)


@lru_cache(maxsize=8)
def _build(expansion: Expansion) -> Basis:
    correlation, box, count = expansion.correlation, expansion.box, expansion.count
    if box is not None and correlation.separable:
        spans = zip(box, correlation.lengths, strict=True)
        axes = [_axis(correlation.name, low, high, length, count) for (low, high), length in spans]
        return ProductBasis(axes, count)
    # With three nodes to a mode, the last modes are still resolved.
    nodes = min(3 * max(count, _FEW_MODES), MAX_MODES)
    return PointBasis(correlation, *expansion.weighted_points(), nodes, count)


def _axis(name: str, low: float, high: float, length: float, count: int) -> Basis:
    if name != "squared-exponential":
        return ExponentialAxis(low, high, length, count)
    from scipy.special import roots_legendre

    if high - low > 1000 * length:
        raise InputError(
            f"the box is {(high - low) / length:g} lengths wide, above the limit of 1,000 for a "
            "squared-exponential covariance"
        )
    # Four Gauss points to a length resolve this kernel to rounding.
    nodes = 40 + math.ceil(4 * (high - low) / length)
    x, weights = roots_legendre(nodes)
    points = low + (high - low) * (x[:, None] + 1) / 2
    return PointBasis(Correlation(name, (length,)), points, weights, nodes, count)
