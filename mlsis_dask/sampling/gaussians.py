"""Gaussian mixtures that depart from the standard normal law in a few directions only.

A full covariance has too many entries to learn in hundreds of dimensions, and each wrong entry
adds to the variance of importance weights. So a component has its own variances along a few
directions and one common variance across all others.

Densities are given relative to the standard normal one. Coordinates past a component's
dimension are standard normal, so a mixture fitted on a coarse level serves a finer one as it is.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Array


class Proposal(Protocol):
    """A law to draw from in importance sampling."""

    @property
    def dim(self) -> int: ...

    def draw(self, count: int, dim: int, rng: np.random.Generator) -> Array: ...

    def log_ratio(self, points: Array) -> Array: ...


@dataclass(frozen=True)
class Gaussian:
    mean: Array
    """(n,)"""
    axes: Array
    """(n, r), orthonormal columns."""
    variances: Array
    """(r,), along the axes."""
    rest: float = 1.0
    """The variance across the axes."""
    stretch: Array | None = None
    """(n,), a factor on each coordinate's offset from the mean, applied last."""

    @classmethod
    def shifted(cls, mean: Array) -> "Gaussian":
        return cls(mean, np.empty((len(mean), 0)), np.empty(0))

    def transform(self, normal: Array) -> Array:
        """Standard normal draws (N, n) turned into draws from this law."""
        spread = np.sqrt(self.rest)
        extra = (normal @ self.axes) * (np.sqrt(self.variances) - spread)
        offsets = spread * normal + extra @ self.axes.T
        return self.mean + (offsets if self.stretch is None else offsets * self.stretch)

    def log_ratio(self, points: Array, squares: Array) -> Array:
        """log(density / φ) at points (N, n) whose squared lengths are `squares` (N,)."""
        across = len(self.mean) - len(self.variances)
        log_volume = np.log(self.variances).sum() + across * np.log(self.rest)
        if self.stretch is None:
            distance = squares - 2 * (points @ self.mean) + self.mean @ self.mean
            along = points @ self.axes - self.mean @ self.axes
        else:
            offsets = (points - self.mean) / self.stretch
            distance, along = np.einsum("ij,ij->i", offsets, offsets), offsets @ self.axes
            log_volume += 2 * np.log(self.stretch).sum()
        form = distance / self.rest + along**2 @ (1 / self.variances - 1 / self.rest)
        return 0.5 * (squares - form - log_volume)


@dataclass(frozen=True)
class Mixture:
    components: tuple[Gaussian, ...]
    shares: Array
    """(K,), with sum 1."""

    @classmethod
    def of(cls, *parts: tuple[float, Gaussian]) -> "Mixture":
        shares = np.array([share for share, _ in parts])
        return cls(tuple(component for _, component in parts), shares / shares.sum())

    @property
    def dim(self) -> int:
        return len(self.components[0].mean)

    def draw(self, count: int, dim: int, rng: np.random.Generator) -> Array:
        """Independent points (count, dim), with `dim` at least the mixture's own."""
        points = rng.standard_normal((count, dim))
        labels = rng.choice(len(self.shares), count, p=self.shares)
        for label, component in enumerate(self.components):
            rows = labels == label
            points[rows, : self.dim] = component.transform(points[rows, : self.dim])
        return points

    def log_ratio(self, points: Array) -> Array:
        """log(density / φ) at points (N, dim): minus the log of the importance weight."""
        own = points[:, : self.dim]
        squares = np.einsum("ij,ij->i", own, own)
        parts = np.array([component.log_ratio(own, squares) for component in self.components])
        return np.logaddexp.reduce(parts + np.log(self.shares)[:, None], axis=0)
