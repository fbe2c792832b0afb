"""How well each level predicts the finest, from points solved on all of them.

Nothing here can bias an estimate: a wrong calibration only costs solves.
"""

import math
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
    caution = TUNING.noise_margin

    def predict(self, values: Array) -> Array:
        return self.offset + self.slope * values

    def forecast(self, points: Array, values: Array) -> tuple[Array, Array]:
        return self.predict(values), np.full(len(values), self.noise)

    def chance(self, values: Array) -> Array:
        """The probability that the finest level fails, given g on this one."""
        return chance_below(self.predict(values), self.noise)

    def cautious(self) -> "Calibration":
        return replace(self, noise=TUNING.noise_margin * self.noise)

    def unshifted(self) -> "Calibration":
        """This level's noise alone, for values that are predictions of the finest already."""
        return Calibration(self.level, noise=self.noise)


def chance_below(mean: Array, noise: Array | float, threshold: float = 0.0) -> Array:
    """The probability that a normal g is `threshold` or less. The noise may be 0."""
    exact = np.equal(noise, 0)
    with np.errstate(over="ignore"):
        smooth = ndtr((threshold - mean) / np.where(exact, 1.0, noise))
    return np.where(exact, mean <= threshold, smooth)


def doubt(mean: Array, noise: Array | float) -> Array:
    """The standard deviation of the finest level's verdict."""
    chance = chance_below(abs(mean), noise)
    return np.sqrt(chance * (1 - chance))


def typical_errors(values: Array, mean: Array, noise: Array) -> tuple[float, float]:
    """The usual size of the forecasts' errors, and that of their claimed `noise`.

    A few large errors, as at a kink, say nothing of the other forecasts, so quantiles are used.
    """
    kept = np.isfinite(values)
    if not kept.any():
        return 1e-300, 1e-300
    # Of a normal law's errors, this share lies within one standard deviation.
    seen, claimed = np.quantile([abs(values[kept] - mean[kept]), noise[kept]], 0.68, axis=1)
    return max(float(seen), 1e-300), max(float(claimed), 1e-300)


def corrected_noise(seen: float, claimed: float) -> tuple[float, float]:
    """A factor on the noise, and a noise to add, that turn `claimed` errors into the `seen` ones.

    An excess is added, since a factor would also blow up the noise far from all checks.
    """
    if seen <= claimed:
        return seen / claimed, 0.0
    return 1.0, seen * math.sqrt(1 - (claimed / seen) ** 2)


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
