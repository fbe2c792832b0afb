"""P by level and P by threshold, pieced together from the populations that a run passes through."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array
from .interface import Curve

_FEWEST_POINTS = 10
"""Distinct particles that a point on a curve must rest on."""
_QUANTILES = (0.1, 0.5)
_LAST_QUANTILES = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)

Point = tuple[float, float]
"""A probability and its coefficient of variation."""


@dataclass
class Curves:
    """Later populations lie nearer to failure, so their points replace earlier ones."""

    levels: dict[float, Point] = field(default_factory=dict)
    thresholds: dict[float, Point] = field(default_factory=dict)

    def add_level(self, level: int, distinct: Array, point: Point) -> None:
        """`distinct` holds g at the different points of the population."""
        if np.count_nonzero(distinct <= 0) >= _FEWEST_POINTS:
            self.levels[level] = point

    def add_thresholds(
        self, distinct: Array, reach: float, measure: Callable[[float], Point], *, last: bool
    ) -> None:
        ranks = (np.array(_LAST_QUANTILES if last else _QUANTILES) * len(distinct)).astype(int)
        at = np.sort(distinct)[ranks[ranks >= _FEWEST_POINTS]]
        new = {t: measure(t) for t in at[np.isfinite(at) & (at <= reach)].tolist()}
        if new:
            self.thresholds = {t: p for t, p in self.thresholds.items() if t > max(new)} | new

    def by_level(self, level: int, answer: Point) -> Curve | None:
        return _curve(sorted((self.levels | {level: answer}).items()))

    def by_threshold(self, answer: Point) -> Curve | None:
        # Each population has its own noise, which could make the curve fall or miss the answer.
        rising, highest = [], 0.0
        for threshold, (probability, cov) in sorted((self.thresholds | {0.0: answer}).items()):
            highest = max(highest, min(probability, answer[0]) if threshold < 0 else probability)
            rising.append((threshold, (highest, cov)))
        return _curve(rising)


def _curve(points: Sequence[tuple[float, Point]]) -> Curve | None:
    rows = [(at, probability, cov) for at, (probability, cov) in points if probability]
    return Curve(*np.array(rows, dtype=float).T) if rows else None
