"""Crude Monte Carlo on the finest level, streamed in waves so that memory does not grow with N."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import checks
from ..arrays import Array
from .draws import Draws
from .forecasts import Forecast
from .interface import Curve, Ending, Estimate, Method, Model, Report, Step

_WAVE_NUMBERS = 4_000_000  # 32 MB of points at a time.
_WAVE_SAMPLES = 200_000  # Enough to keep a large cluster busy.
_KEPT_FAILURES = 2_000  # Enough to describe the failure modes.
_REPORTS = 200  # Steps at most, which is enough for a smooth chart.


@dataclass(frozen=True)
class MonteCarlo(Method):
    """The share of independent draws that fail. Its interval is the exact binomial one.

    Args:
        samples: The number of draws, each of which is solved on the finest level.
    """

    uses_coarse_levels = False
    revisits_points = False
    follows_g = False

    samples: int = 100_000

    def __post_init__(self) -> None:
        count = checks.whole("samples", self.samples, high=checks.MAX_STREAMED_SAMPLES)
        object.__setattr__(self, "samples", count)

    def forecasts(self, dim: int, costs: Sequence[float]) -> Sequence[Forecast]:
        return [Forecast(self.samples, self.samples, "as there is one for each sample")]

    def run(self, model: Model, rng: np.random.Generator, report: Report) -> Estimate:
        level, dim = model.finest, model.dims[-1]
        affordable = model.remaining / model.costs[level] * (1 + 1e-13)
        total = int(min(self.samples, affordable))
        width = min(_WAVE_SAMPLES, _WAVE_NUMBERS // dim)
        room = min(_KEPT_FAILURES, width)
        kept, kept_values = np.empty((0, dim)), np.empty(0)
        thresholds, below = np.empty(0), np.empty(0)
        failures = trials = 0
        while trials < total:
            points = rng.standard_normal((min(width, total - trials), dim))
            values = model.evaluate(level, points)
            if not trials:
                thresholds = _thresholds(values)
                below = np.zeros(len(thresholds))
            below += np.searchsorted(np.sort(values), thresholds, side="right")
            failed = np.flatnonzero(values <= 0)
            # Draws are independent, so the first failures are a fair sample of them all.
            new = failed[: room - len(kept)]
            kept, kept_values = np.vstack([kept, points[new]]), np.append(kept_values, values[new])
            failures += len(failed)
            trials += len(values)
            if trials * _REPORTS // total > (trials - len(values)) * _REPORTS // total:
                share = failures / trials
                report(Step("sample", level, probability=share, cov=_cov(failures, trials)))

        reasons, ending = [], Ending.FINISHED
        if total < self.samples:
            ending = Ending.BUDGET_SPENT
            reasons.append(
                f"max_cost = {model.max_cost:g} was reached after {trials:,} "
                f"of {self.samples:,} samples"
            )
        if not trials:
            return Estimate(0.0, math.inf, level, reasons[0], ending=ending)
        if not failures:
            reasons.append(
                f"none of {trials:,} samples failed, which only bounds the probability from above; "
                "use more samples or a rare-event method"
            )
        probability, cov = failures / trials, _cov(failures, trials)
        seen = below > 0
        covs = np.array([_cov(count, trials) for count in below[seen]])
        weights = np.full(len(kept), probability / max(len(kept), 1))
        return Estimate(
            probability,
            cov,
            level,
            "; ".join(reasons),
            warnings=(f"Only {failures} of the samples failed, so the estimate is rough.",)
            if 0 < failures < min(10, trials)
            else (),
            binomial=(failures, trials),
            draws=Draws(kept, weights, kept_values) if failures else None,
            by_level=Curve(np.array([float(level)]), np.array([probability]), np.array([cov])),
            by_threshold=Curve(thresholds[seen], below[seen] / trials, covs),
            ending=ending,
        )


def _cov(failures: float, trials: int) -> float:
    return math.sqrt(1 / failures - 1 / trials) if failures else math.inf


def _thresholds(values: Array) -> Array:
    """Rising thresholds that include 0 and span the lower tail of the first wave's values."""
    ranks = np.geomspace(1, len(values), 32).astype(int) - 1
    tail = np.sort(values)[ranks]
    tail = tail[np.isfinite(tail)]
    return np.unique(np.concatenate([tail, np.linspace(0, tail[0] if len(tail) else 0, 5)]))
