"""Gaussian and lognormal random fields, as inputs of a problem."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import checks
from ...arrays import Array
from ...errors import InputError
from . import covariances
from .covariances import Correlation
from .kl import ROUNDING, Expansion, digest
from .kl_box import Basis, GridSum, ProductBasis
from .sites import Grid, as_points, numbers, per_level, read_box, read_sites
from .trends import Moment, trend

DEFAULT_SHARE = 0.95


class RandomField:
    """A random field, as a truncated Karhunen-Loève expansion that all levels share.

    A limit state gets its values at the level's P points, as an array (N, P).

    Args:
        points: An array (P, d) with d from 1 to 3, or a list of them, one for each level.
        box: (low, high) for each axis: the domain of the modes. By default that is the finest
            points.
        cells: In place of `points`, the centres of this many equal cells along each axis of the
            box. A tuple has a count for each axis, and a list has an entry for each level.
        weights: The volume that each of the finest points stands for; by default all the same.
        distribution: "gaussian" or "lognormal".
        mean, std: Those of the field itself, in physical units. Each is a number, or a function
            that takes the points (P, d) and returns a value for each.
        covariance: "exponential", "separable-exponential", "squared-exponential" or "matern". For a
            lognormal field it is that of the logarithm.
        length: The correlation length, or one for each axis.
        smoothness: Matérn's ν.
        modes: How many modes to keep, or a list with a count for each level.
        share: In place of `modes`, the share of the variance to keep. By default 0.95, or what is
            within easy reach if that is not, and a run then checks what the omitted variance does.
    """

    _trends: tuple[Array, ...] = ()
    """Where the moments vary: for each set of points, what `_location` and `_scale` are there."""

    def __init__(
        self,
        points: ArrayLike | Sequence[ArrayLike] | None = None,
        *,
        box: ArrayLike | None = None,
        cells: int | Sequence[int | Sequence[int]] | None = None,
        weights: ArrayLike | None = None,
        distribution: str = "gaussian",
        mean: Moment = 0.0,
        std: Moment = 1.0,
        covariance: str = "exponential",
        length: float | Sequence[float],
        smoothness: float | None = None,
        modes: int | Sequence[int] | None = None,
        share: float | Sequence[float] | None = None,
    ) -> None:
        self._distribution = checks.choice("distribution", distribution, ("gaussian", "lognormal"))
        bounds = None if box is None else read_box(box)
        self._sites = read_sites(points, bounds, cells)
        if callable(mean) or callable(std):
            self._location, self._scale = 0.0, 1.0
            sets = map(as_points, self._sites)
            self._trends = tuple(trend(self._distribution, mean, std, each) for each in sets)
        else:
            self._location, self._scale = _normal_law(self._distribution, mean, std)
        domain = as_points(self._sites[-1]) if bounds is None else None
        axes = len(bounds) if bounds is not None else as_points(self._sites[-1]).shape[1]
        correlation = _correlation(covariance, length, smoothness, axes)
        expansion = Expansion(correlation, bounds, domain, _weights(weights, domain))
        self._by_default = modes is None and share is None
        self._expansion, self._modes = _truncate(expansion, modes, share)

        self._levels = max(len(self._sites), len(self._modes))
        if {len(self._sites), len(self._modes)} - {1, self._levels}:
            raise InputError(
                f"the field has points for {len(self._sites)} levels, but modes or shares for "
                f"{len(self._modes)}"
            )
        self._sums: dict[int, GridSum | Array] = {}
        if self._by_default:
            self._modes = (min(self._modes[0], self._most_modes()),)
        size = sum(self.modes[k] * points for k, points in self._tabled().items())
        checks.whole("the field's modes times points", size, low=0, high=checks.MAX_NUMBERS)

    def __repr__(self) -> str:
        shares = ", ".join(f"{share:.3g}" for share in self.shares)
        law = f"{self._distribution}, {self._expansion.correlation.name}"
        return f"RandomField({law}, modes={list(self.modes)}, shares=[{shares}])"

    def _in_words(self) -> str:
        return f"{self._distribution} field, {self._expansion.correlation.name} covariance"

    @property
    def modes(self) -> tuple[int, ...]:
        """The number of modes on each level; one entry if nothing differs between levels."""
        return self._modes * (self._levels // len(self._modes))

    @property
    def shares(self) -> tuple[float, ...]:
        """The share of the Gaussian field's variance that those modes hold, over the domain."""
        return tuple(min(float(self._basis.shares[:count].sum()), 1.0) for count in self.modes)

    def points(self, level: int = -1) -> Array:
        """The points (P, d) at which a level gets the field's values.

        Args:
            level: The level, as an index into a list from coarse to fine. By default the finest.
        """
        return as_points(_on(self._sites, self._index(level)))

    def realise(self, xi: ArrayLike, level: int = -1) -> Array:
        """The field's values (N, P) at a level's points.

        Args:
            xi: Standard normals (N, M), of which the level reads its leading modes.
            level: The level, as an index into a list from coarse to fine. By default the finest.
        """
        level = self._index(level)
        xi, count = np.asarray(xi, dtype=float), self.modes[level]
        if xi.ndim != 2 or not count <= xi.shape[1] <= self.modes[-1]:
            raise InputError(f"the field takes an array (N, {count}) on this level, not {xi.shape}")
        values = self._sum(self._scale * xi[:, :count], level)
        values += self._location
        if self._trends:
            location, scale = _on(self._trends, level)
            values = location + scale * values
        return np.exp(values, out=values) if self._distribution == "lognormal" else values

    def modes_on(self, level: int, levels: int) -> int:
        """The number of modes on one of a problem's `levels`."""
        if self._levels not in (1, levels):
            raise InputError(
                f"its points, cells, modes or share are listed for {self._levels} levels, but the "
                f"problem has {levels}"
            )
        return _on(self._modes, level)

    @cached_property
    def _basis(self) -> Basis:
        return self._expansion.basis()

    def _index(self, level: int) -> int:
        if self._levels == 1:
            checks.whole("level", level, low=-(2**31))
            return 0
        return checks.whole("level", level, -self._levels, self._levels - 1) % self._levels

    def _sum(self, xi: Array, level: int) -> Array:
        """The sum (N, P) of the modes at unit variance. `level` counts from 0."""
        if level not in self._sums:
            self._sums[level] = self._on_grid(level) or self._table(level)
        modes = self._sums[level]
        values = modes(xi) if isinstance(modes, GridSum) else xi @ modes
        return values.reshape(len(xi), len(_on(self._sites, level)))

    def _tabled(self) -> dict[int, int]:
        """The number of points on each level that keeps a table of modes times points."""
        levels = (k for k in range(self._levels) if self._on_grid(k) is None)
        return {k: len(_on(self._sites, k)) for k in levels}

    def _most_modes(self) -> int:
        """The most modes that every level's table has room for."""
        return checks.MAX_NUMBERS // max(sum(self._tabled().values()), 1)

    def _table(self, level: int) -> Array:
        return self._basis.table(self.points(level), self.modes[level])

    def _on_grid(self, level: int) -> GridSum | None:
        """The sum axis by axis, where it applies and needs at most four fields' memory."""
        sites, count = _on(self._sites, level), self.modes[level]
        if not isinstance(sites, Grid) or not self._expansion.separable:
            return None
        assert isinstance(self._basis, ProductBasis)
        used = (self._basis.index[:count].max(axis=0) + 1).tolist()
        partial_sums = math.prod(map(max, used, sites.cells))
        tables = sum(map(math.prod, zip(used, sites.cells, strict=True)))
        if partial_sums > 4 * len(sites) or tables > checks.MAX_NUMBERS or len(used) == 1:
            return None
        return self._basis.on_grid(sites.axes, count)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_basis"} | {"_sums": {}}

    def __mlsis_identity__(self) -> object:
        sites = [each.cells if isinstance(each, Grid) else digest(each) for each in self._sites]
        law = self._distribution, f"{self._location:.14g}", f"{self._scale:.14g}"
        # Rounding leaves out the last bits, which may depend on the machine.
        trends = [np.frexp(each) for each in self._trends]
        rounded = [(fraction.round(12), exponent) for fraction, exponent in trends]
        return law, repr(self._expansion), self._modes, sites, *rounded


def _on(entries: Sequence[Any], level: int) -> Any:
    return entries[level if len(entries) > 1 else 0]


def _normal_law(distribution: str, mean: float, std: float) -> tuple[float, float]:
    """Mean and standard deviation of the Gaussian field underneath."""
    std = checks.number("std", std, above=0)
    if distribution == "gaussian":
        return checks.number("mean", mean), std
    mean = checks.number("the mean of a lognormal field", mean, above=0)
    variance = math.log1p(checks.number("std / mean", std / mean, below=1e100) ** 2)
    return math.log(mean) - variance / 2, math.sqrt(variance)


def _correlation(covariance: str, length: Any, smoothness: float | None, axes: int) -> Correlation:
    spelt = covariance.lower().replace("é", "e") if isinstance(covariance, str) else covariance
    name = checks.choice("covariance", spelt, covariances.NAMES)
    lengths = [checks.number("length", x, above=0) for x in per_level("length", length)]
    if len(lengths) not in (1, axes):
        raise InputError(f"length has {len(lengths)} entries, but the field has {axes} axes")
    if name == "matern" and smoothness is None:
        raise InputError("the matern covariance needs a smoothness, such as 1.5")
    if smoothness is not None:
        if name != "matern":
            raise InputError(f"smoothness belongs to the matern covariance, not the {name} one")
        smoothness = checks.number("smoothness", smoothness, 0, covariances.MAX_SMOOTHNESS)
    return Correlation(name, tuple(lengths * (axes // len(lengths))), smoothness)


def _weights(given: ArrayLike | None, domain: Array | None) -> Array | None:
    if given is None:
        return None
    if domain is None:
        raise InputError("weights describe the domain, and so does box: give only one of them")
    weights = numbers("weights", given)
    if weights.shape != (len(domain),) or not (weights > 0).all():
        raise InputError(f"weights must be {len(domain)} positive numbers, one per finest point")
    return weights


def _truncate(expansion: Expansion, modes: Any, share: Any) -> tuple[Expansion, tuple[int, ...]]:
    """The expansion to build, and the number of its modes on each level."""
    if modes is not None and share is not None:
        raise InputError("give either modes or share, not both")
    if modes is not None:
        counts = _rising("modes", [checks.whole("modes", m) for m in per_level("modes", modes)])
        if counts[-1] > expansion.max_modes:
            few = expansion.points is not None and len(expansion.points) == expansion.max_modes
            raise InputError(
                f"modes is {counts[-1]:,}, above the limit of {expansion.max_modes:,}"
                + (", the number of points. With a box, there can be more." if few else "")
            )
        return replace(expansion, count=counts[-1]), tuple(counts)
    given = per_level("share", DEFAULT_SHARE if share is None else share)
    shares = _rising("share", [checks.number("share", s, above=0) for s in given])
    if shares[-1] > 1:
        raise InputError(f"share must be at most 1, not {shares[-1]:g}: write 95% as 0.95")
    expansion = expansion.reaching(shares[-1])
    held = np.cumsum(expansion.basis().shares)
    if share is not None and not expansion.holds(shares[-1]):
        raise InputError(
            f"share = {shares[-1]:g} is out of reach within this field's limit of "
            f"{expansion.max_modes:,} modes: {len(held):,} hold "
            f"{math.floor(held[-1] * 1e4) / 1e4:g} of the variance. Ask for less, leave share out, "
            "or take a smoother covariance or a greater length."
        )
    return expansion, tuple(int(held[:-1].searchsorted(s - ROUNDING)) + 1 for s in shares)


def _rising(name: str, values: list[Any]) -> list[Any]:
    if values != sorted(values):
        raise InputError(f"{name} must not fall from one level to the next, but it is {values}")
    return values


def log_table(field: RandomField) -> tuple[float, Array]:
    """c and T (modes, P) of a field without trends: the Gaussian one underneath is c + ξ T."""
    return field._location, field._scale * field._table(-1)


def separable_sum(field: RandomField, axes: Sequence[Array]) -> GridSum:
    """The sum of a separable field's modes, at unit variance, on any grid inside its box."""
    assert isinstance(field._basis, ProductBasis)
    return field._basis.on_grid(axes, field.modes[-1])
