"""How well each level predicts the finest, from points solved on all of them.

Nothing here can bias an estimate: a wrong calibration only costs solves.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from ...arrays import Array, Indices
from ...sampling.planes import normal_scores
from ..interface import Model

PAIRS = 32


@dataclass(frozen=True)
class Calibration:
    """g on the finest level ≈ offset + slope · g on this level, give or take `noise`."""

    level: int
    offset: float = 0.0
    slope: float = 1.0
    noise: float = 0.0

    def predict(self, values: Array) -> Array:
        return self.offset + self.slope * values

    def chance(self, values: Array, threshold: float = 0.0) -> Array:
        """The probability that g ≤ threshold on the finest level, given g on this one."""
        if self.noise == 0:
            return (self.predict(values) <= threshold).astype(float)
        return ndtr((threshold - self.predict(values)) / self.noise)

    def wary(self) -> "Calibration":
        """With more noise. Few pairs miss the large errors, which fall where weights are large."""
        return replace(self, noise=1.7 * self.noise)

    def doubt(self, values: Array) -> Array:
        """The standard deviation of the finest level's verdict, on the high side."""
        wrong = ndtr(-abs(self.predict(values)) / self.wary().noise)
        return np.sqrt(wrong * (1 - wrong))


def solve_on_all_levels(model: Model, points: Array) -> list[Array]:
    return model.wave([(level, points) for level in range(model.finest + 1)])


def across_the_limit(gaps: Array, rng: np.random.Generator) -> Indices:
    """Rows of draws to calibrate on. Most draws crowd at the limit state, where a level's noise
    hides its slope, so a quarter of the rows come from further out on both sides."""
    order = np.argsort(abs(gaps), kind="stable")
    near, further = np.split(order[: len(order) * 9 // 10], [len(order) * 7 // 10])
    counts = (near, PAIRS - PAIRS // 4), (further, PAIRS // 4)
    return np.concatenate([rng.choice(rows, count, replace=False) for rows, count in counts])


def likeness(coarse: Array, finest: Array) -> float:
    """The correlation of two levels' normal scores; 0 where either is mostly one value."""
    if min(len(np.unique(coarse)), len(np.unique(finest))) < 4:
        return 0.0
    return float(np.corrcoef(normal_scores(coarse), normal_scores(finest))[0, 1])


def calibrate(level: int, coarse: Array, finest: Array) -> Calibration | None:
    """The least-squares line from one level's values to the finest's; None if there is none."""
    finite = np.isfinite(coarse) & np.isfinite(finest)
    x, y = coarse[finite], finest[finite]
    if len(x) < 10 or np.ptp(x) == 0 or np.ptp(y) == 0:
        return None
    x_unit, y_unit = float(np.ptp(x)), float(np.ptp(y))
    x, y = x / x_unit, y / y_unit
    slope = float(np.cov(x, y)[0, 1] / np.var(x, ddof=1))
    offset = float(y.mean() - slope * x.mean())
    noise, spread = np.std(y - offset - slope * x, ddof=2), np.std(y, ddof=1)
    if not (slope > 0 and noise < 0.85 * spread):
        return None
    return Calibration(
        level, offset * y_unit, slope * y_unit / x_unit, float(max(noise, 0.01 * spread)) * y_unit
    )


def first_guess(level: int, coarse: Array, finest: Array) -> Calibration:
    """A calibration from points far from failure: none, unless the level is plainly shifted."""
    line = calibrate(level, coarse, finest)
    if line is None:
        return Calibration(level)
    seen = finest[np.isfinite(finest)] / line.noise
    error = np.sqrt((1 + (seen.mean() / seen.std()) ** 2) / len(seen))
    if abs(line.offset) / line.noise < max(3 * error, 0.5 * seen.std()):
        return Calibration(level)
    return Calibration(level, line.offset, line.slope)
