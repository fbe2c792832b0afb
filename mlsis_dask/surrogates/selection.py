"""Choosing among models of one output, by how well each predicts rows that it has not seen.

Three things are chosen: the kind of regression, whether positive inputs enter by their logarithm,
and a monotone transform of the output. With both logarithms a power law becomes a plane.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Indices, Mask
from .gaussian_process import MOST_CURVED, GaussianProcess, RidgeProcess
from .regression import Regression
from .sparse_regression import DenseRegression, SparseRegression, relevance

_FEWEST_SPARSE_INPUTS = 12
"""With fewer inputs the Gaussian process can do all that the sparse regression does."""
_ROWS_PER_INPUT = 6
"""With fewer, a process that learns directions across the inputs fits them to chance."""
_RECONSIDER = 1.5
"""All choices are made anew once the rows have grown by this factor."""
_BLOCK_NUMBERS = 2**15
"""Predictions are made in blocks that stay in the processor's cache."""


@dataclass(frozen=True)
class Scaling:
    """From physical inputs to those of a regression."""

    columns: Indices
    logarithmic: Mask
    centre: Array
    spread: Array

    @classmethod
    def of(cls, x: Array, columns: Indices, logarithmic: Mask) -> "Scaling":
        plain = cls(columns, logarithmic[columns], np.zeros(1), np.ones(1))
        values = plain(x)
        return replace(
            plain,
            centre=values.mean(axis=0),
            spread=np.where(np.ptp(values, axis=0), values.std(axis=0), 1.0),
        )

    def __call__(self, x: Array) -> Array:
        x = x[:, self.columns]
        if self.logarithmic.any():
            np.log(np.maximum(x, 1e-300), out=x, where=self.logarithmic)
        # Heavy tails can put a point so far from all rows that its square would overflow.
        return np.clip((x - self.centre) / self.spread, -1e6, 1e6)


@dataclass(frozen=True)
class Warp:
    """asinh((y − centre) / width): linear near `centre`, and logarithmic far from it."""

    centre: Array | float
    width: Array | float
    linear: bool = False

    def __call__(self, y: Array) -> Array:
        scaled = (y - self.centre) / self.width
        return scaled if self.linear else np.arcsinh(scaled)

    def inverse(self, t: Array) -> Array:
        return self.centre + self.width * (t if self.linear else np.sinh(np.clip(t, -200, 200)))

    def log_slope(self, y: Array) -> Array:
        bend = 0.0 * y if self.linear else np.log(np.hypot(1, (y - self.centre) / self.width))
        return -np.log(self.width) - bend


@dataclass(frozen=True)
class Surrogate:
    """A model of one output, which may be a vector."""

    scaling: Scaling
    warp: Warp
    offset: Array
    regression: Regression
    optimism: float
    """The factor by which the regression understates its errors."""
    score: float
    """The mean log density of held-out rows."""
    held_out: Array
    """(n, K): each row as predicted from the others."""
    chosen_at: int
    """The number of rows when its rivals were last tried."""

    def predict(self, x: Array, reach: float) -> tuple[Array, Array, Array]:
        """The median (N, K) at inputs (N, D), and the values `reach` standard deviations off."""
        rows = max(_BLOCK_NUMBERS // len(self.held_out), 256)
        starts = range(0, len(x), rows)
        parts = [self.regression.predict(self.scaling(x[k : k + rows])) for k in starts]
        mean, spread = (np.concatenate(column) for column in zip(*parts, strict=True))
        mean += self.offset
        spread *= self.optimism
        inverse = self.warp.inverse
        return inverse(mean), inverse(mean - reach * spread), inverse(mean + reach * spread)


@dataclass(frozen=True)
class _Data:
    x: Array
    y: Array
    remoteness: Array

    @property
    def weights(self) -> Array:
        weights = 1 / (1 + self.remoteness**2)
        return weights / weights.sum()


def fit(
    x: Array, y: Array, positive: Mask, remoteness: Array, previous: Surrogate | None = None
) -> Surrogate:
    """The best model of finite outputs (n, K) at inputs (n, D).

    positive: (D,), the inputs that never reach 0.
    remoteness: (n,), 0 for a row that lies where the model is needed, and about 1 for a usual one.
        Remote rows count less in the choice, and may be fitted less closely.
    previous: the model of most of these rows, from which the fit starts.
    """
    data = _Data(x, y, remoteness)
    varying = np.flatnonzero(np.ptp(x, axis=0))
    varying = varying if len(varying) else np.arange(1)
    rivals = []
    if previous and _has_all(previous, varying):
        kind, start = type(previous.regression), previous.regression.parameters
        rivals.append(_fit(data, kind, previous.scaling, previous.warp, start))
        if len(x) < _RECONSIDER * previous.chosen_at:
            return replace(rivals[0], chosen_at=previous.chosen_at)
    positive = positive & (x > 0).all(axis=0)
    for logarithmic in [np.zeros_like(positive), *([positive] if positive[varying].any() else [])]:
        rivals += _fresh_fits(data, varying, logarithmic)
    return max(rivals, key=lambda rival: rival.score)


def _fresh_fits(data: _Data, columns: Indices, logarithmic: Mask) -> list[Surrogate]:
    """One fit of each kind of regression that suits this many rows and inputs."""
    scaling, fits = Scaling.of(data.x, columns, logarithmic), []
    # Logarithms of the inputs are first tried with that of the output, as for a power law.
    first = (logarithmic.any() and _logarithm(data.y)) or _warps(data)[0]
    if len(columns) >= _FEWEST_SPARSE_INPUTS:
        fits += [_fit(data, kind, scaling, first) for kind in (DenseRegression, SparseRegression)]
    if len(columns) > MOST_CURVED:
        order = np.argsort(-relevance(fits[-1].regression.parameters), kind="stable")
        scaling = Scaling.of(data.x, columns[order], logarithmic)
    fits.append(process := _fit(data, GaussianProcess, scaling, fits[-1].warp if fits else first))
    if 2 <= len(columns) <= min(MOST_CURVED, (len(data.x) - 16) / _ROWS_PER_INPUT):
        fits.append(_fit(data, RidgeProcess, scaling, process.warp))
    return fits


def _has_all(previous: Surrogate, varying: Indices) -> bool:
    """False where a constant has begun to vary, as it does once rows with another value join."""
    return len(previous.scaling.columns) == len(varying)


def _fit(
    data: _Data, kind: type[Regression], scaling: Scaling, warp: Warp, start: Array | None = None
) -> Surrogate:
    """Fit the regression, then choose the output's transform, and fit again if that changed."""
    x = scaling(data.x)
    for last in (False, True):
        warped = warp(data.y)
        offset = data.weights @ warped
        regression = kind.fit(x, warped - offset, data.remoteness, start)
        warps = [warp] if last else [warp, *_warps(data)]
        scores, errors = _scores(data, regression, warps)
        # A transform must gain more than chance would give the best of so many.
        if scores.max() < scores[0] + 2 / len(x):
            break
        warp, start = warps[int(scores.argmax())], regression.parameters
    optimism = _optimism(kind, x, warped - offset, data.remoteness) if kind.overfits else 1.0
    # Each hyperparameter of a direction flatters the held-out score by about one over the rows.
    flattery = getattr(kind, "directions", 0) * x.shape[1] / len(x)
    score = float(scores[0]) - math.log(optimism) - flattery
    held_out = warp.inverse(warped - optimism * errors)
    return Surrogate(scaling, warp, offset, regression, optimism, score, held_out, len(x))


def _optimism(kind: type[Regression], x: Array, y: Array, remoteness: Array) -> float:
    """By how much a fit to three quarters of the rows understates its errors on the others."""
    unseen = np.arange(len(x)) % 4 == 0
    mean, spread = kind.fit(x[~unseen], y[~unseen], remoteness[~unseen], None).predict(x[unseen])
    return max(float(np.linalg.norm(y[unseen] - mean) / (np.linalg.norm(spread) + 1e-300)), 1.0)


def _warps(data: _Data) -> list[Warp]:
    """The transforms to try, the linear one first. The entries of a vector get only that."""
    y = data.y
    spread = np.quantile(abs(y - np.median(y, axis=0)), 0.75, axis=0)
    spread = np.where(spread > 0, spread, np.where(np.ptp(y, axis=0) > 0, np.ptp(y, axis=0), 1.0))
    warps = [Warp(np.median(y, axis=0), spread, linear=True)]
    if y.shape[1] == 1:
        low, high, size = float(y.min()), float(y.max()), float(spread[0])
        needed = float(y[data.remoteness.argmin(), 0])
        warps += [Warp(needed, size * width) for width in (0.3, 1.0, 3.0)]
        for gap in (0.05, 0.15, 0.4, 1.0, 2.5, 6.0):
            warps += [Warp(end, 0.5 * gap * size) for end in (low - gap * size, high + gap * size)]
        warps += filter(None, [_logarithm(y)])
    return warps


def _logarithm(y: Array) -> Warp | None:
    """For a number that has kept its sign: the logarithm, down to far below the smallest seen."""
    if y.shape[1] > 1 or not (np.sign(y) == np.sign(y[0])).all() or not y[0]:
        return None
    return Warp(0.0, 0.01 * float(abs(y).min()))


def _scores(data: _Data, regression: Regression, warps: list[Warp]) -> tuple[Array, Array]:
    """Each transform's mean log density of held-out rows, and the first one's errors (n, K)."""
    weights, width = data.weights, data.y.shape[1]
    warped = np.hstack([warp(data.y) for warp in warps])
    errors, variances = regression.held_out(warped - weights @ warped)
    amplitudes = np.maximum(weights @ (errors**2 / variances[:, None]), 1e-30 / variances.min())
    slopes = np.hstack([weights @ warp.log_slope(data.y) for warp in warps])
    scores = slopes - 0.5 * (np.log(amplitudes) + weights @ np.log(variances))
    return scores.reshape(len(warps), width).mean(axis=1), errors[:, :width]
