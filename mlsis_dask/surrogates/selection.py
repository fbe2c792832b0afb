"""Choosing among models of one output, by how well each predicts rows that it has not seen.

Three things are chosen: the kind of regression, whether positive inputs enter by their logarithm,
and a monotone transform of the output. With both logarithms a power law becomes a plane.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, Indices, Mask
from .gaussian_process import MOST_CURVED, GaussianProcess, RidgeProcess
from .regression import Regression
from .sparse_regression import DenseRegression, SparseRegression, relevance
from .stepwise import Stepwise

REACH = 2.0
"""A prediction's band ends this many standard deviations from its median."""
_FEWEST_SPARSE_INPUTS = 12
"""With fewer inputs the Gaussian process can do all that the sparse regression does."""
_ROWS_PER_INPUT = 6
"""With fewer, a process that learns directions across the inputs fits them to chance."""
_CHOOSING_ROWS = 140
"""With three more for each input, enough to tell which kind of regression suits an output."""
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
    linear: Mask | bool = False
    """For a vector, each entry has its own."""

    def __call__(self, y: Array) -> Array:
        scaled = (y - self.centre) / self.width
        return scaled if np.all(self.linear) else np.where(self.linear, scaled, np.arcsinh(scaled))

    def inverse(self, t: Array) -> Array:
        if np.all(self.linear):
            return self.centre + self.width * t
        # For a long vector this is most of a prediction's time, and np.sinh takes thrice as long.
        y = np.exp(np.clip(t, -200, 200))
        y -= 1 / y
        y *= 0.5
        if np.any(self.linear):
            np.copyto(y, t, where=self.linear)
        y *= self.width
        y += self.centre
        return y

    def log_slope(self, y: Array) -> Array:
        bend = np.where(self.linear, 0.0, np.log(np.hypot(1, (y - self.centre) / self.width)))
        return -np.log(self.width) - bend


@dataclass(frozen=True)
class Surrogate:
    """A model of one output, which may be a vector."""

    scaling: Scaling
    warp: Warp
    offset: Array
    regression: "Regression | _EntryRegression"
    optimism: float
    """The factor by which the regression understates its errors."""
    score: float
    """The mean log density of held-out rows."""
    held_out: Array
    """(3, n, K): what `predict` would give for each row if it had seen only the others."""
    chosen_at: int
    """The number of rows when its rivals were last tried."""

    def predict(self, x: Array) -> Array:
        """(3, N, K): the median at inputs (N, D), and the values `REACH` deviations off."""
        rows = max(_BLOCK_NUMBERS // self.held_out.shape[1], 256)
        starts = range(0, len(x), rows)
        parts = [self.regression.predict(self.scaling(x[k : k + rows])) for k in starts]
        mean, spread = (np.concatenate(column) for column in zip(*parts, strict=True))
        return _band(self.warp, mean + self.offset, self.optimism * spread)


@dataclass(frozen=True)
class _EntryRegression:
    """A `Stepwise` fit as a regression, with the size of each entry's errors."""

    fitted: Stepwise
    spread: Array

    def predict(self, x: Array) -> tuple[Array, Array]:
        return self.fitted.predict(x), np.broadcast_to(self.spread, (len(x), len(self.spread)))


def _band(warp: Warp, mean: Array, spread: Array) -> Array:
    return warp.inverse(np.array([mean, mean - REACH * spread, mean + REACH * spread]))


@dataclass(frozen=True)
class _Data:
    x: Array
    y: Array
    remoteness: Array

    @cached_property
    def weights(self) -> Array:
        weights = 1 / (1 + self.remoteness**2)
        if self.y.shape[1] > 1:
            # A row that is far out in all inputs is remote for most entries, whatever g is there.
            # The squared error of a cubic grows with the eighth power of the distance, and faster.
            quartiles = np.subtract(*np.quantile(self.x, [0.75, 0.25], axis=0))
            offsets = (
                abs(self.x - np.median(self.x, axis=0))[:, quartiles > 0] / quartiles[quartiles > 0]
            )
            distances = offsets.mean(axis=1) if offsets.size else np.ones(len(weights))
            weights /= 1 + (distances / (1.5 * np.quantile(distances, 0.25) + 1e-9)) ** 12
        return weights / weights.sum()


def fit(
    x: Array,
    y: Array,
    positive: Mask,
    remoteness: Array,
    previous: Surrogate | None = None,
    derived: int = 0,
) -> Surrogate:
    """The best model of finite outputs (n, K) at inputs (n, D).

    positive: (D,), the inputs that never reach 0.
    remoteness: (n,), 0 for a row that lies where the model is needed, and about 1 for a usual one.
        Remote rows count less in the choice, and may be fitted less closely.
    previous: the model of most of these rows, from which the fit starts.
    derived: the number of last inputs that follow from the others, as a field's values do from its
        modes. Only the entries of a vector choose among them.
    """
    data, every = _Data(x, y, remoteness), np.flatnonzero(np.ptp(x, axis=0))
    varying = every[every < x.shape[1] - derived]
    varying = varying if len(varying) else np.arange(1)
    positive = positive & (x > 0).all(axis=0)
    scales = [np.zeros_like(positive), *([positive] if positive[every].any() else [])]
    rivals = []
    if previous and isinstance(previous.regression, _EntryRegression):
        rivals.append(_fit_entries(data, every, positive & previous.scaling.logarithmic.any()))
    elif previous and _has_all(previous, varying):
        rivals.append(_refit(data, previous))
    if previous and rivals and len(x) < _RECONSIDER * previous.chosen_at:
        return replace(rivals[0], chosen_at=previous.chosen_at)
    # A fit takes the cube of its rows in time, so the kinds compete on some of them.
    few = np.linspace(0, len(x) - 1, min(len(x), _CHOOSING_ROWS + 3 * len(varying))).astype(np.intp)
    part, fresh = _Data(x[few], y[few], remoteness[few]), []
    for logarithmic in scales:
        if logarithmic is scales[0] or logarithmic[varying].any():
            fresh += _fresh_fits(part, varying, logarithmic)
        if y.shape[1] > 1 and len(every) >= _FEWEST_SPARSE_INPUTS:
            rivals.append(_fit_entries(data, every, logarithmic))
    best = max(fresh, key=lambda rival: rival.score)
    rivals.append(best if len(few) == len(x) else _refit(data, best))
    return max(rivals, key=lambda rival: rival.score)


def _refit(data: _Data, model: Surrogate) -> Surrogate:
    """The same kind of model for other rows, from this one's hyperparameters."""
    regression = model.regression
    assert not isinstance(regression, _EntryRegression)
    return _fit(data, type(regression), model.scaling, model.warp, regression.parameters)


def _fit_entries(data: _Data, columns: Indices, logarithmic: Mask) -> Surrogate:
    """Each entry chooses its own inputs, and whether it enters by its logarithm."""
    scaling, weights, warps = Scaling.of(data.x, columns, logarithmic), data.weights, _warps(data)
    x = scaling(data.x)

    def scored(warp: Warp) -> tuple[_EntryRegression, Array]:
        fitted = Stepwise.fit(x, warp(data.y), weights * len(x))
        spread = np.sqrt(weights @ fitted.errors**2) + 1e-12
        return _EntryRegression(fitted, spread), _entry_scores(data, warp, fitted.errors)

    warp = _by_entry(warps, np.array([scored(warp)[1] for warp in warps]))
    entries, scores = scored(warp)
    held_out = _band(warp, warp(data.y) - entries.fitted.errors, entries.spread)
    return Surrogate(scaling, warp, np.zeros(1), entries, 1.0, scores.mean(), held_out, len(x))


def _entry_scores(data: _Data, warp: Warp, errors: Array) -> Array:
    """For a vector: minus the logarithm of each entry's held-out error (K,) in its own unit.

    A density would favour the logarithm of an entry that passes near 0, whose band then reaches
    far beyond any value that was seen. So a logarithm must cut the error by a fifth, and by
    more the wider its band is.
    """
    own = warp.inverse(warp(data.y) - errors) - data.y
    size = np.maximum(abs(data.y).max(axis=0), 1e-300)
    squares = data.weights @ np.clip(own / size, -1e9, 1e9) ** 2
    width = np.sqrt(data.weights @ errors**2)
    return -0.5 * np.log(squares + 1e-24) - np.where(warp.linear, 0.0, 0.2 + 2 * width)


def _by_entry(warps: list[Warp], scores: Array) -> Warp:
    """For each entry, the transform with the best of the `scores` (warps, K)."""
    best, entries = scores.argmax(axis=0), np.arange(scores.shape[1])
    parts = zip(*((warp.centre, warp.width, warp.linear) for warp in warps), strict=True)
    return Warp(
        *(np.array(np.broadcast_arrays(*part, entries)[:-1])[best, entries] for part in parts)
    )


def _fresh_fits(data: _Data, columns: Indices, logarithmic: Mask) -> list[Surrogate]:
    """One fit of each kind of regression that suits this many rows and inputs."""
    scaling, fits = Scaling.of(data.x, columns, logarithmic), []
    # Logarithms of the inputs are first tried with that of the output, as for a power law.
    linear = _warps(data)[0]
    first = (logarithmic.any() and _logarithm(data, linear)) or linear
    if len(columns) >= _FEWEST_SPARSE_INPUTS:
        fits += [_fit(data, kind, scaling, first) for kind in (DenseRegression, SparseRegression)]
    if len(columns) > MOST_CURVED:
        sparse = fits[-1].regression
        assert isinstance(sparse, SparseRegression)
        order = np.argsort(-relevance(sparse.parameters), kind="stable")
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
        scores, errors, spread = _scores(data, regression, warps)
        # A transform must gain more than chance would give the best of so many.
        if scores.max(axis=0).mean() < scores[0].mean() + 2 / len(x):
            break
        warp, start = _by_entry(warps, scores), regression.parameters
    optimism = _optimism(kind, x, warped - offset, data.remoteness) if kind.overfits else 1.0
    # Each hyperparameter of a direction flatters the held-out score by about one over the rows.
    flattery = getattr(kind, "directions", 0) * x.shape[1] / len(x)
    score = float(scores[0].mean()) - math.log(optimism) - flattery
    held_out = _band(warp, warped - optimism * errors, optimism * spread)
    return Surrogate(scaling, warp, offset, regression, optimism, score, held_out, len(x))


def _optimism(kind: type[Regression], x: Array, y: Array, remoteness: Array) -> float:
    """By how much a fit to three quarters of the rows understates its errors on the others."""
    unseen = np.arange(len(x)) % 4 == 0
    mean, spread = kind.fit(x[~unseen], y[~unseen], remoteness[~unseen], None).predict(x[unseen])
    return max(float(np.linalg.norm(y[unseen] - mean) / (np.linalg.norm(spread) + 1e-300)), 1.0)


def _warps(data: _Data) -> list[Warp]:
    """The transforms to try, the linear one first. A vector gets only that and logarithms."""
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
    return warps + list(filter(None, [_logarithm(data, warps[0])]))


def _logarithm(data: _Data, linear: Warp) -> Warp | None:
    """For each entry that has kept its sign: the logarithm, down to far below the smallest seen."""
    signed = (np.sign(data.y) == np.sign(data.y[0])).all(axis=0) & (data.y[0] != 0)
    width = np.where(signed, 0.01 * abs(data.y).min(axis=0), linear.width)
    return Warp(np.where(signed, 0.0, linear.centre), width, ~signed) if signed.any() else None


def _scores(data: _Data, regression: Regression, warps: list[Warp]) -> tuple[Array, Array, Array]:
    """The mean log density of held-out rows (warps, K) for each transform and entry.

    Also the first transform's errors (n, K), and their standard deviations.
    """
    weights, width = data.weights, data.y.shape[1]
    warped = np.hstack([warp(data.y) for warp in warps])
    errors, variances = regression.held_out(warped - weights @ warped)
    amplitudes = np.maximum(weights @ (errors**2 / variances[:, None]), 1e-30 / variances.min())
    slopes = np.hstack([weights @ warp.log_slope(data.y) for warp in warps])
    scores = slopes - 0.5 * (np.log(amplitudes) + weights @ np.log(variances))
    if width > 1:
        parts = zip(warps, np.hsplit(errors, len(warps)), strict=True)
        scores = np.array([_entry_scores(data, warp, own) for warp, own in parts])
    spread = np.sqrt(np.outer(variances, amplitudes[:width]))
    return scores.reshape(len(warps), width), errors[:, :width], spread
