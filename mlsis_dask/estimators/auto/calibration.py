"""How well each level predicts the finest, from points solved on all of them.

Nothing here can bias an estimate: a wrong calibration only costs solves.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from ...arrays import Array, Indices
from ...sampling.planes import normal_scores
from .tuning import TUNING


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

    def cautious(self) -> "Calibration":
        return replace(self, noise=TUNING.noise_margin * self.noise)

    def unshifted(self) -> "Calibration":
        """This level's noise alone, for values that are predictions of the finest already."""
        return Calibration(self.level, noise=self.noise)

    def doubt(self, values: Array) -> Array:
        """The standard deviation of the finest level's verdict, on the high side."""
        wrong = ndtr(-abs(self.predict(values)) / self.cautious().noise)
        return np.sqrt(wrong * (1 - wrong))


def across_the_limit(margins: Array, rng: np.random.Generator) -> Indices:
    """Rows of draws to calibrate on. Most draws crowd at the limit state, where a level's noise
    hides its slope, so a quarter of the rows come from further out on both sides."""
    order = np.argsort(abs(margins), kind="stable")
    near, further = np.split(order[: len(order) * 9 // 10], [len(order) * 7 // 10])
    counts = (near, TUNING.pairs - TUNING.pairs // 4), (further, TUNING.pairs // 4)
    return np.concatenate([rng.choice(rows, count, replace=False) for rows, count in counts])


def rank_correlation(coarse: Array, finest: Array) -> float:
    """The correlation of two levels' normal scores; 0 where either is mostly one value."""
    if min(len(np.unique(coarse)), len(np.unique(finest))) < 4:
        return 0.0
    return float(np.corrcoef(normal_scores(coarse), normal_scores(finest))[0, 1])


def fit_line(level: int, coarse: Array, finest: Array) -> Calibration | None:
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
    if not (slope > 0 and noise < TUNING.worst_residual * spread):
        return None
    kept = float(max(noise, TUNING.least_noise * spread))
    return Calibration(level, offset * y_unit, slope * y_unit / x_unit, kept * y_unit)


def first_guess(level: int, coarse: Array, finest: Array) -> Calibration:
    """A calibration from points far from failure: none, unless the level is plainly shifted."""
    line = fit_line(level, coarse, finest)
    if line is None:
        return Calibration(level)
    seen = finest[np.isfinite(finest)] / line.noise
    error = np.sqrt((1 + (seen.mean() / seen.std()) ** 2) / len(seen))
    # The line is extrapolated to g = 0, so its offset must be both certain and large to count.
    if abs(line.offset) / line.noise < max(3 * error, 0.5 * seen.std()):
        return Calibration(level)
    return Calibration(level, line.offset, line.slope)
