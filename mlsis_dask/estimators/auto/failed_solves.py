"""Solves that fail under `on_failure="raise"`, and whether the estimate can do without them.

Exploration goes to extremes that a solver may not take. Such a solve counts as safe for the time
being. Before the run ends, the region in which solves fail must be shown to be negligible beside
the interval, or else the usual error is raised.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import chdtrc, gammaln

from ...arrays import Array, Indices
from ..interface import Ending, Estimate, Model, OutOfBudget, Request
from .tuning import TUNING

_WALKERS, _STEPS = 8, 12
"""These steps bring a chain from 9 standard deviations to the edge of a region."""
_MOST_WALKS = 4
"""Separate regions of failed solves that are followed up, at about 100 solves each."""
_UNBOUNDED = (
    "The budget ended before the region in which solves fail was shown to be negligible. Those "
    "solves were counted as safe."
)


@dataclass
class FailedSolves:
    strict: Model
    """The model as the run was given it."""
    points: dict[int, list[Array]] = field(default_factory=dict)
    """For each level, the points that failed and have not been shown to be negligible."""

    def tolerant_model(self) -> Model:
        """The model whose failed solves end no run at once, and whose values are never NaN."""
        wave = partial(self._wave, tolerant=math.isnan(self.strict.stand_in))
        return replace(self.strict, solve=wave, solve_tolerantly=partial(self._wave, tolerant=True))

    def _wave(self, requests: Sequence[Request], tolerant: bool) -> list[Array]:
        values, stand_in = self.strict.wave(requests, tolerant=tolerant), self.strict.stand_in
        if math.isnan(stand_in):
            stand_in = math.inf
            for (level, points), g in zip(requests, values, strict=True):
                self.points.setdefault(level, []).extend(points[np.isnan(g)])
                # If nearly all of a wave fails, the model is broken and the run ends at once.
                if np.isnan(g).mean() > 0.9 and len(g) >= TUNING.fewest_rows:
                    self.raise_if_likely(0.0)
        return [np.where(np.isnan(g), stand_in, g) for g in values]

    def raise_if_likely(self, probability: float) -> None:
        """Raise for a failed solve that lies too near the origin for a region this unlikely."""
        for level, points in self.points.items():
            for point in sorted(points, key=lambda point: float(point @ point)):
                if _tail_bound(point[None])[0] >= probability:
                    raise self.strict.failure(level, point)

    def settled(self, estimate: Estimate, rng: np.random.Generator) -> Estimate:
        """Show that the failed solves are negligible beside the interval, or raise their error."""
        if not any(self.points.values()):
            return estimate
        warning = _UNBOUNDED
        if estimate.ending is Ending.BUDGET_SPENT:
            if math.isfinite(estimate.cov):
                self.raise_if_likely(estimate.probability)
        else:
            try:
                negligible = TUNING.negligible * min(estimate.cov, 1.0) * estimate.probability
                warning = (
                    "Where solves fail lies a probability of at most about "
                    f"{self._bound(negligible, rng):.1g}, which is negligible beside the interval. "
                    "Those solves were counted as safe."
                )
            except OutOfBudget as error:
                estimate = replace(estimate, reason=str(error), ending=Ending.BUDGET_SPENT)
        return replace(estimate, warnings=(*estimate.warnings, warning))

    def _bound(self, negligible: float, rng: np.random.Generator) -> float:
        """A bound on the probability of all failed solves. Raises if it is not `negligible`."""
        self.raise_if_likely(negligible)
        total, walks = 0.0, 0
        for level, points in self.points.items():
            while points:
                seed = min(points, key=lambda point: float(point @ point))
                share, inputs, radius = _tail_bound(self._walk(level, seed, negligible, rng))
                total, walks = total + share, walks + 1
                if total >= negligible or walks > _MOST_WALKS:
                    raise self.strict.failure(level, seed)
                # What lies as far out along the same inputs belongs to the same region.
                points[:] = [u for u in points if u is not seed and u[inputs] @ u[inputs] < radius]
        return total

    def _walk(self, level: int, seed: Array, negligible: float, rng: np.random.Generator) -> Array:
        """Likely points of the region of failed solves in which `seed` lies, by Markov chains."""
        points, step, moves = np.tile(seed, (_WALKERS, 1)), 0.3, 0
        for _ in range(_STEPS):
            moved = math.sqrt(1 - step**2) * points + step * rng.standard_normal(points.shape)
            failed = np.isnan(self.strict.evaluate(level, moved, tolerant=True))
            if failed.any():
                points, moves = np.resize(moved[failed], points.shape), moves + 1
            if _tail_bound(points)[0] >= negligible:
                break
            step = min(step * math.exp(failed.mean() - 0.3), 0.9)
        # Where the neighbours of a failed solve succeed, solves fail at random, and so anywhere.
        return points if moves >= _STEPS / 2 else np.zeros_like(points)


def _tail_bound(points: Array) -> tuple[float, Indices, float]:
    """A bound on the probability of a region, from points (N, n) that are typical of it.

    If half of the region lies beyond some radius along k of the inputs, then it holds at most twice
    the chi-squared tail. The best k inputs are taken, at the price of the number of such choices.
    Also gives those inputs, and the squared radius at which they would give ten times the bound.
    """
    dim = points.shape[1]
    order = np.argsort(-np.mean(points**2, axis=0), kind="stable")
    radii, counts = (
        np.median(np.cumsum(points[:, order] ** 2, axis=1), axis=0),
        np.arange(1, dim + 1),
    )
    choices = gammaln(dim + 1) - gammaln(counts + 1) - gammaln(dim - counts + 1)
    logs = np.log(2 * chdtrc(counts, radii) + 1e-300) + choices
    best = int(np.argmin(logs))
    return math.exp(min(logs[best], 0.0)), order[: best + 1], radii[best] - 2 * math.log(10)
